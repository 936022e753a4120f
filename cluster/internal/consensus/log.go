package consensus

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"runtime"
	"sync"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"

	"github.com/moonsett/moonsett/internal/safefile"
)

// A logStore keeps Raft's log, term and vote in a bbolt file. It is safe for concurrent use.
//
// Invariants:
//  1. A read never fails, since Raft panics if it cannot read a committed entry. Reads go to
//     a copy in memory, which holds only what has been synced. Snapshots keep it short.
//  2. A write returns only if it was synced. One that fails is reported, and ends the goroutine
//     that made it, whose deferred calls then refuse whatever it was asked for.
//  3. No write follows a failed one, which leaves it unknown what the file holds.
//
// To return the error would be simpler. But Raft panics if it cannot save a term, in goroutines
// of its own, and after other errors it tries again.
type logStore struct {
	*raft.InmemStore
	fail func(error)

	mu   sync.Mutex
	file *raftboltdb.BoltStore
	// ended is set by a failure, and by close.
	ended bool
	// voteTerm waits for the candidate, which Raft sets next.
	voteTerm uint64
}

// These are all the keys that Raft sets.
const (
	termKey      = "CurrentTerm"
	voteTermKey  = "LastVoteTerm"
	candidateKey = "LastVoteCand"
)

// openLogStore makes the file if there is none. The caller must sync its folder.
func openLogStore(path string, fail func(error)) (*logStore, error) {
	err := resyncBolt(path)
	if errors.Is(err, fs.ErrNotExist) {
		err = createBolt(path)
	}
	if err != nil {
		return nil, err
	}
	l := &logStore{InmemStore: raft.NewInmemStore(), fail: fail}
	if l.file, err = openBolt(path); err != nil {
		return nil, err
	}
	if err := errors.Join(l.loadEntries(), l.loadVote()); err != nil {
		return nil, errors.Join(err, l.close())
	}
	return l, nil
}

func openBolt(path string) (*raftboltdb.BoltStore, error) {
	return raftboltdb.New(raftboltdb.Options{Path: path, BoltOptions: &bbolt.Options{Timeout: time.Second, NoFreelistSync: true}})
}

// createBolt uses another name until the file is whole. bbolt cannot open one that it has half made.
func createBolt(path string) error {
	draft := path + ".new"
	if err := os.RemoveAll(draft); err != nil {
		return err
	}
	file, err := openBolt(draft)
	if err != nil {
		return err
	}
	if err := errors.Join(file.Close(), safefile.Sync(draft)); err != nil {
		return err
	}
	return os.Rename(draft, path)
}

// resyncBolt makes the last commit durable, before bbolt reuses the pages of the one before.
// The two pages that name the commits are written again: after a failed sync, the system
// may show what it will never write.
func resyncBolt(path string) error {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	head, err := io.ReadAll(io.LimitReader(file, 2*int64(os.Getpagesize())))
	if err == nil {
		_, err = file.WriteAt(head, 0)
	}
	return errors.Join(err, file.Sync(), file.Close())
}

func (l *logStore) loadEntries() error {
	first, firstErr := l.file.FirstIndex()
	last, lastErr := l.file.LastIndex()
	err := errors.Join(firstErr, lastErr)
	for index := first; index <= last && err == nil; index++ {
		entry := new(raft.Log)
		switch err = l.file.GetLog(index, entry); {
		case err == nil:
			err = l.InmemStore.StoreLog(entry)
		case errors.Is(err, raft.ErrLogNotFound):
			err = nil // a snapshot from the leader leaves a gap
		}
	}
	return err
}

func (l *logStore) loadVote() error {
	term, termErr := l.file.GetUint64([]byte(termKey))
	voteTerm, voteErr := l.file.GetUint64([]byte(voteTermKey))
	candidate, candidateErr := l.file.Get([]byte(candidateKey))
	for _, err := range []error{termErr, voteErr, candidateErr} {
		if err != nil && !errors.Is(err, raftboltdb.ErrKeyNotFound) {
			return err
		}
	}
	return errors.Join(l.InmemStore.SetUint64([]byte(termKey), term),
		l.InmemStore.SetUint64([]byte(voteTermKey), voteTerm), l.InmemStore.Set([]byte(candidateKey), candidate))
}

// A raftStore is the file, or its copy in memory.
type raftStore interface {
	raft.LogStore
	raft.StableStore
}

// write makes a change to the file, and then to the copy.
func (l *logStore) write(change func(raftStore) error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ended {
		runtime.Goexit()
	}
	if err := change(l.file); err != nil {
		l.ended = true
		l.fail(err)
		runtime.Goexit()
	}
	return change(l.InmemStore)
}

func (l *logStore) StoreLog(entry *raft.Log) error { return l.StoreLogs([]*raft.Log{entry}) }

func (l *logStore) StoreLogs(entries []*raft.Log) error {
	return l.write(func(s raftStore) error { return s.StoreLogs(entries) })
}

func (l *logStore) DeleteRange(first, last uint64) error {
	return l.write(func(s raftStore) error { return s.DeleteRange(first, last) })
}

func (l *logStore) SetUint64(key []byte, value uint64) error {
	if string(key) != voteTermKey {
		return l.write(func(s raftStore) error { return s.SetUint64(key, value) })
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.voteTerm = value
	return nil
}

// Set saves a vote, its term last. In Raft's own order, a crash between the two would
// leave a vote in the new term for the candidate of an old one.
func (l *logStore) Set(key, candidate []byte) error {
	return l.write(func(s raftStore) error {
		if err := s.Set(key, candidate); err != nil {
			return err
		}
		return s.SetUint64([]byte(voteTermKey), l.voteTerm)
	})
}

func (l *logStore) close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ended = true
	return l.file.Close()
}
