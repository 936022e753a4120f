package cluster

import (
	"bytes"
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

// A home is the folder that makes a server a member. It lies within store-dir, so that a
// server which has lost its data has lost its identity too. It holds:
//
//	member.json                a record
//	raft-<group>-<generation>  Raft's log and snapshots, as JSON of topology.Entry and Topology
type home struct {
	dir string
	// saved is the record, with no Topology before the first is written. It is replaced under mu.
	saved atomic.Pointer[record]

	mu   sync.Mutex
	lock *os.File // nil until the folder is used
}

// A record is who a node is, and the topology as it last wrote it down. That may be a
// little old, so it is trusted only for finding the others.
type record struct {
	Format   int
	Self     string
	Topology *topology.Topology

	// Format 1 has none of the rest.
	PrivateKey ed25519.PrivateKey
	// Unfit is set while the store may lack writes that it once had.
	Unfit bool `json:",omitempty"`
	// CopyOf is the address of the member that the node has been found to be a copy of.
	CopyOf string `json:",omitempty"`
	Pledge pledge `json:",omitzero"`
}

const (
	recordFormat = 2
	recordFile   = "member.json"
	raftPrefix   = "raft-"
)

func homeDir(cfg *config.Config) string {
	name := "cluster"
	if !cfg.ClusterEnabled && cfg.Diskless() {
		name += "-" + strconv.Itoa(cfg.Port) // sentinels often share a dir
	}
	return filepath.Join(cfg.Path(cfg.StoreDir), name)
}

// load returns nil if the node has never been a member.
func (h *home) load() (*record, error) {
	h.saved.Store(&record{PrivateKey: ed25519.NewKeyFromSeed(newKey())})
	path := filepath.Join(h.dir, recordFile)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var r record
	switch err := json.Unmarshal(text, &r); {
	case r.Format > recordFormat:
		return nil, fmt.Errorf("%s has format %d, and this Moonsett reads up to %d: use a newer release", path, r.Format, recordFormat)
	case err != nil:
		return nil, fmt.Errorf("%s is damaged: %w", path, err)
	case r.Self == "" || r.Topology == nil:
		return nil, fmt.Errorf("%s is damaged: it names no node", path)
	case r.Format == recordFormat && len(r.PrivateKey) != ed25519.PrivateKeySize:
		return nil, fmt.Errorf("%s is damaged: it has no key", path)
	case r.CopyOf != "":
		return nil, h.copyError(r.CopyOf)
	case r.Format < recordFormat:
		r.PrivateKey = h.privateKey()
		h.saved.Store(&r)
		return &r, h.change(func(*record) {}) // no other node may learn a key that a crash could take back
	}
	h.saved.Store(&r)
	return &r, h.claim()
}

func (h *home) read() *record { return h.saved.Load() }

func (h *home) privateKey() ed25519.PrivateKey { return h.read().PrivateKey }

func (h *home) publicKey() []byte { return h.privateKey()[ed25519.SeedSize:] }

// claim locks the folder, and makes what it holds durable: an earlier run may not have.
func (h *home) claim() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.claimLocked()
}

func (h *home) claimLocked() error {
	if h.lock != nil {
		return nil
	}
	if err := safefile.MakeDir(h.dir); err != nil {
		return err
	}
	dir, err := os.Open(h.dir)
	if err != nil {
		return err
	}
	switch err = syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); {
	case errors.Is(err, syscall.EWOULDBLOCK):
		err = fmt.Errorf("%s is in use by another server; give this one another store-dir", h.dir)
	case err != nil:
		err = fmt.Errorf("lock %s: %w", h.dir, err)
	default:
		isDraft := func(name string) bool { return strings.HasPrefix(name, recordFile+".new-") }
		err = errors.Join(removeFrom(h.dir, isDraft), dir.Sync())
	}
	if err != nil {
		return errors.Join(err, dir.Close())
	}
	h.lock = dir
	return nil
}

func (h *home) save(self string, t *topology.Topology) error {
	return h.change(func(r *record) { r.Self, r.Topology = self, t })
}

// change edits the record, on disk and then in memory.
func (h *home) change(edit func(*record)) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err := h.claimLocked(); err != nil {
		return err
	}
	r := *h.read()
	edit(&r)
	r.Format = recordFormat
	err := safefile.Write(filepath.Join(h.dir, recordFile), func(w io.Writer) error { return json.NewEncoder(w).Encode(r) })
	if err == nil {
		h.saved.Store(&r)
	}
	return err
}

// raftDir returns the folder for a group's Raft, and removes those of any before it.
func (h *home) raftDir(t *topology.Topology) (string, error) {
	name := fmt.Sprintf("%s%s-%d", raftPrefix, t.ID, t.Generation)
	if err := removeFrom(h.dir, func(other string) bool { return strings.HasPrefix(other, raftPrefix) && other != name }); err != nil {
		return "", err
	}
	dir := filepath.Join(h.dir, name)
	return dir, safefile.MakeDir(dir)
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

func (h *home) close() error {
	if h.lock == nil {
		return nil
	}
	return h.lock.Close()
}

const nodesFileHeading = "# Moonsett writes this file for people to read. To edit it has no effect.\n"

// checkNodesFile fails if writing cluster-config-file would destroy one of Redis's.
func (n *Node) checkNodesFile() error {
	cfg := n.host.Settings()
	path := cfg.Path(cfg.ClusterConfigFile)
	if text, _ := os.ReadFile(path); cfg.ClusterEnabled && len(text) > 0 && !bytes.HasPrefix(text, []byte(nodesFileHeading)) {
		return fmt.Errorf("cluster-config-file %s is not Moonsett's, which cannot join a cluster of Redis; move it away", path)
	}
	return nil
}

// writeDown brings the files up to date with a view.
func (n *Node) writeDown(v *view) error {
	if err := n.home.save(v.self.ID, v.Topology); err != nil || v.Sentinel {
		return err
	}
	cfg := n.host.Settings()
	return safefile.Write(cfg.Path(cfg.ClusterConfigFile), func(w io.Writer) error {
		_, err := fmt.Fprintf(w, "%s%svars currentEpoch %d voters %s\n",
			nodesFileHeading, n.describeNodes(v), v.Epoch, strings.Join(v.Voters, ","))
		return err
	})
}
