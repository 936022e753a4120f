// Package memberdir keeps the folder that makes a server a member of a cluster or Sentinel group.
// It lies within store-dir, so that a server which has lost its data has lost its identity too.
// It holds:
//
//	member.json                a Record
//	raft-<group>-<generation>  Raft's log and snapshots; see package consensus
//	sentinel.json              a sentinel's options; see package options
package memberdir

import (
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/safefile"
)

// A Dir is a member's folder. It is made and locked only when it is first needed. It is safe for
// concurrent use, except for Close.
type Dir struct {
	path string
	// saved is the record, with no Topology before the first is written. It is replaced under mu.
	saved atomic.Pointer[Record]

	mu   sync.Mutex
	lock *os.File // nil until the folder is used
}

// A Record is a node's identity, and the topology as it last saved it. That may be a little old, so it
// is trusted only for finding the other members.
type Record struct {
	Format   int
	Self     string
	Topology *topology.Topology

	// Format 1 has none of the rest.
	PrivateKey ed25519.PrivateKey
	// Unfit is set while the store may lack writes that it once had.
	Unfit bool `json:",omitempty"`
	// DuplicateOf is the address of the member whose store-dir this one has been found to be a copy of.
	DuplicateOf  string       `json:"CopyOf,omitempty"`
	RecoveryVote RecoveryVote `json:"Pledge,omitzero"`
}

// A RecoveryVote is a server's promise to follow no leader of a generation again, and to let only
// Founder begin the next.
type RecoveryVote struct {
	Group      string
	Generation uint64
	Founder    string
}

const (
	recordFormat = 2
	recordFile   = "member.json"
	raftPrefix   = "raft-"
)

// New returns the folder that the settings name. It touches no file, and Load must be called next.
func New(cfg *config.Config) *Dir {
	name := "cluster"
	if !cfg.ClusterEnabled && cfg.Diskless() {
		name += "-" + strconv.Itoa(cfg.Port) // sentinels often share a dir
	}
	return &Dir{path: filepath.Join(cfg.Path(cfg.StoreDir), name)}
}

// Path returns where the folder is.
func (d *Dir) Path() string { return d.path }

// Load reads the record, and locks the folder if there is one. It returns nil if the node has never
// been a member, and then gives it a new key.
func (d *Dir) Load() (*Record, error) {
	_, key, _ := ed25519.GenerateKey(nil) // the system's source of randomness never fails
	d.saved.Store(&Record{PrivateKey: key})
	path := filepath.Join(d.path, recordFile)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var r Record
	switch err := json.Unmarshal(text, &r); {
	case r.Format > recordFormat:
		return nil, fmt.Errorf("%s has format %d, and this Moonsett reads up to %d: use a newer release", path, r.Format, recordFormat)
	case err != nil:
		return nil, fmt.Errorf("%s is damaged: %w", path, err)
	case r.Self == "" || r.Topology == nil:
		return nil, fmt.Errorf("%s is damaged: it names no node", path)
	case r.Format == recordFormat && len(r.PrivateKey) != ed25519.PrivateKeySize:
		return nil, fmt.Errorf("%s is damaged: it has no key", path)
	case r.DuplicateOf != "":
		return nil, d.DuplicateError(r.DuplicateOf)
	case r.Format < recordFormat:
		r.PrivateKey = d.PrivateKey()
		d.saved.Store(&r)
		return &r, d.Update(func(*Record) {}) // no other node may learn a key that a crash could take back
	}
	d.saved.Store(&r)
	return &r, d.Lock()
}

// Record returns the record as last saved. The caller must not change it.
func (d *Dir) Record() *Record { return d.saved.Load() }

// PrivateKey returns the key with which the node signs its handshakes.
func (d *Dir) PrivateKey() ed25519.PrivateKey { return d.Record().PrivateKey }

// PublicKey returns the key with which other members verify them.
func (d *Dir) PublicKey() []byte { return d.PrivateKey()[ed25519.SeedSize:] }

// Lock makes the folder, keeps other processes out of it, and syncs it, which an earlier run may not have done.
func (d *Dir) Lock() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.acquireLocked()
}

func (d *Dir) acquireLocked() error {
	if d.lock != nil {
		return nil
	}
	if err := safefile.MakeDir(d.path); err != nil {
		return err
	}
	dir, err := os.Open(d.path)
	if err != nil {
		return err
	}
	switch err = syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); {
	case errors.Is(err, syscall.EWOULDBLOCK):
		err = fmt.Errorf("%s is in use by another server; give this one another store-dir", d.path)
	case err != nil:
		err = fmt.Errorf("lock %s: %w", d.path, err)
	default:
		err = errors.Join(d.RemoveDrafts(recordFile), dir.Sync())
	}
	if err != nil {
		return errors.Join(err, dir.Close())
	}
	d.lock = dir
	return nil
}

// Save records the node's id and the topology.
func (d *Dir) Save(self string, t *topology.Topology) error {
	return d.Update(func(r *Record) { r.Self, r.Topology = self, t })
}

// Update edits the record, on disk and then in memory. After a failure, Record returns what it did before.
func (d *Dir) Update(edit func(*Record)) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.acquireLocked(); err != nil {
		return err
	}
	r := *d.Record()
	edit(&r)
	r.Format = recordFormat
	err := safefile.Write(filepath.Join(d.path, recordFile), func(w io.Writer) error { return json.NewEncoder(w).Encode(r) })
	if err == nil {
		d.saved.Store(&r)
	}
	return err
}

// RaftDir returns the folder for a group's Raft, and removes those of any before it.
func (d *Dir) RaftDir(t *topology.Topology) (string, error) {
	name := fmt.Sprintf("%s%s-%d", raftPrefix, t.ID, t.Generation)
	if err := removeFrom(d.path, func(other string) bool { return strings.HasPrefix(other, raftPrefix) && other != name }); err != nil {
		return "", err
	}
	dir := filepath.Join(d.path, name)
	return dir, safefile.MakeDir(dir)
}

// RemoveDrafts removes what a crash has left of attempts to replace one of the folder's files.
func (d *Dir) RemoveDrafts(file string) error {
	return removeFrom(d.path, func(name string) bool { return strings.HasPrefix(name, file+".new-") })
}

// removeFrom removes the files and folders in dir that are unwanted.
func removeFrom(dir string, unwanted func(name string) bool) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if unwanted(entry.Name()) {
			err = errors.Join(err, os.RemoveAll(filepath.Join(dir, entry.Name())))
		}
	}
	return err
}

// Close unlocks the folder.
func (d *Dir) Close() error {
	if d.lock == nil {
		return nil
	}
	return safefile.Unlock(d.lock)
}

// DuplicateError returns the error that refuses this folder, as a copy of that of the member at the
// address original.
func (d *Dir) DuplicateError(original string) error {
	return fmt.Errorf("this store-dir is a copy of that of a member which ran beside it, at %s, or the other way round. It is refused. "+
		"To move a member, stop it before you copy it. To use the data as a new server, remove %s", original, d.path)
}
