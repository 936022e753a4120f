package store

import (
	"errors"
	"io/fs"
	"os"
	"sync"
)

// A spare is a file of zeros that becomes the next segment, so that no commit of a busy journal
// waits for zeros to be written. The fold loop makes it.
//
// To reuse a folded file would save writing them. But old bytes that a client chose could then
// pass for an entry after a crash.
type spare struct {
	path string

	// mu is held while the file is made, moved or removed, so that no zeros ever go to a segment.
	mu     sync.Mutex
	length int64 // zero unless the file is whole and synced
}

// prepare makes the file, of at least length bytes, unless it is there.
func (s *spare) prepare(length int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.length > 0 {
		return nil
	}
	length = (length + maxZeros - 1) / maxZeros * maxZeros
	if err := writeZeros(s.path, length); err != nil {
		return errors.Join(err, s.removeLocked())
	}
	s.length = length
	return nil
}

// writeZeros makes a new file. It syncs piece by piece, since a commit's sync may have to wait
// for all that the drive has been given.
func writeZeros(path string, length int64) error {
	f, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, privateFile)
	if err != nil {
		return err
	}
	if err := errors.Join(allocate(f, 0, length), f.Close()); err != nil {
		return err
	}
	if f, _, err = openForDirectWrites(path); err != nil {
		return err
	}
	for at := int64(0); at < length && err == nil; at += maxZeros {
		err = writeAllAt(f, at, zeros)
	}
	return errors.Join(err, f.Close())
}

// moveTo renames the file and returns its length, or zero if it is not ready. It never waits for it.
func (s *spare) moveTo(path string) (length int64) {
	if !s.mu.TryLock() {
		return 0
	}
	defer s.mu.Unlock()
	if s.length == 0 || os.Rename(s.path, path) != nil {
		return 0
	}
	length, s.length = s.length, 0
	return length
}

// drop removes the file, if it is ready.
func (s *spare) drop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.length > 0 {
		_ = s.removeLocked() // the next start does, if this fails
	}
}

func (s *spare) removeLocked() error {
	s.length = 0
	if err := os.Remove(s.path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
