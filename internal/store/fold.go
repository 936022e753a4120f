package store

import (
	"fmt"
	"sync"
	"time"
)

const (
	// A fold starts when this much is waiting, or at this interval. The longer
	// it waits, the more changes cancel out, and the more a restart must fold.
	foldSize     = 32 << 20
	foldInterval = 5 * time.Second
	// maxBacklog is the size at which the committer waits for the folder.
	maxBacklog = 2 * foldSize
)

// The backlog passes synced entries from the committer to the folder, which
// thus never has to read the journal. When it is full the committer waits, and
// with it the writers.
type backlog struct {
	ripe chan struct{} // foldSize is waiting
	room chan struct{} // the folder has taken the entries

	mu      sync.Mutex
	entries []entry
	size    int
}

func newBacklog() *backlog {
	return &backlog{ripe: make(chan struct{}, 1), room: make(chan struct{}, 1)}
}

func (b *backlog) add(e entry) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.entries = append(b.entries, e)
	if b.size += len(e.changes); b.size >= foldSize {
		signal(b.ripe)
	}
}

func (b *backlog) take() []entry {
	b.mu.Lock()
	defer b.mu.Unlock()
	entries := b.entries
	b.entries, b.size = nil, 0
	signal(b.room)
	return entries
}

func (b *backlog) full() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.size >= maxBacklog
}

// runFolder folds the backlog, sweeps dropped groups and takes snapshots, until
// stop is closed. Doing all three in turn means that neither a sweep nor a
// snapshot ever meets half a fold.
func (s *Store) runFolder(stop <-chan struct{}) error {
	ticker := time.NewTicker(foldInterval)
	defer ticker.Stop()
	sweep := make(chan struct{}, 1)
	for {
		if len(s.rows.dropped) > 0 {
			signal(sweep)
		}
		var err error
		select {
		case <-s.backlog.ripe:
			err = s.fold(s.backlog.take())
		case <-ticker.C:
			err = s.fold(s.backlog.take())
		case reply := <-s.snapshots:
			if err = s.fold(s.backlog.take()); err == nil {
				reply <- &Snapshot{txn: s.rows.db.NewTransaction(false)}
			}
		case <-sweep:
			err = s.sweep()
		case <-s.Failed():
			return nil
		case <-stop:
			return s.fold(s.backlog.take())
		}
		if err != nil {
			return err
		}
	}
}

func (s *Store) sweep() error {
	if s.rows.swept == nil {
		s.log.Debug("sweep started", "groups", len(s.rows.dropped))
	}
	if err := s.rows.sweep(); err != nil {
		return fmt.Errorf("sweep dropped rows: %w", err)
	}
	if len(s.rows.dropped) == 0 {
		s.log.Debug("sweep finished")
	}
	return nil
}

// fold turns entries into rows, and then trims the journal.
func (s *Store) fold(entries []entry) error {
	if len(entries) == 0 {
		return nil
	}
	start := time.Now()
	s.log.Debug("fold started", "entries", len(entries))
	if err := s.rows.fold(entries); err != nil {
		return fmt.Errorf("fold: %w", err)
	}
	if err := s.journal.trim(s.trimmed, s.rows.folded); err != nil {
		return err
	}
	s.trimmed = s.rows.folded
	s.counters.folded(entries, time.Since(start))
	s.log.Debug("fold finished", "took", time.Since(start))
	return nil
}
