package store

import (
	"errors"
	"fmt"
	"sync"
	"time"
)

const (
	// A fold starts when this much is waiting, when nothing has been added for
	// foldQuiet, or at the latest after foldInterval. The longer it waits, the more
	// changes cancel out, and the more a restart must fold.
	foldSize     = 32 << 20
	foldQuiet    = 2 * time.Second
	foldInterval = 30 * time.Second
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
	// first and last are when entries were added.
	first, last time.Time
}

func newBacklog() *backlog {
	return &backlog{ripe: make(chan struct{}, 1), room: make(chan struct{}, 1)}
}

func (b *backlog) add(e entry) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.last = time.Now(); len(b.entries) == 0 {
		b.first = b.last
	}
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

// putBack returns what take gave.
func (b *backlog) putBack(entries []entry) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.entries = append(entries, b.entries...)
	b.size += int(sizeOf(entries))
}

func (b *backlog) due() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return time.Since(b.last) >= foldQuiet || time.Since(b.first) >= foldInterval
}

func (b *backlog) full() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.size >= maxBacklog
}

// runFolder folds the backlog, sweeps dropped groups, takes snapshots and reviews
// the free space, until stop is closed. Doing all these in turn means that none
// ever meets half a fold. What the disk has no room for is tried again later.
func (s *Store) runFolder(stop <-chan struct{}) error {
	folds, reviews := time.NewTicker(foldQuiet/2), time.NewTicker(reviewInterval)
	defer folds.Stop()
	defer reviews.Stop()
	sweep := make(chan struct{}, 1)
	for err := error(nil); ; {
		if len(s.rows.dropped) > 0 && err == nil {
			signal(sweep)
		}
		select {
		case <-s.backlog.ripe:
			err = s.foldBacklog()
		case <-folds.C:
			if s.backlog.due() || s.budget.short || err != nil {
				err = s.foldBacklog()
			}
		case reply := <-s.snapshots:
			err = s.foldBacklog()
			reply <- s.newSnapshot(err)
		case <-sweep:
			err = s.sweep()
		case <-reviews.C:
			err = s.routineReview()
		case request := <-s.budget.requests:
			var allowance int64
			allowance, err = s.review(request.wanted)
			request.allowance <- allowance
		case <-s.Failed():
			return nil
		case <-stop:
			return unlessNoRoom(s.foldBacklog()) // the journal has it all
		}
		if unlessNoRoom(err) != nil {
			return err
		}
	}
}

func (s *Store) routineReview() error {
	if !s.budget.short && time.Now().Before(s.budget.reviewDue) {
		return nil
	}
	s.noteManifests()
	_, err := s.review(0)
	if s.foldFailed != nil && s.backlog.full() && !s.budget.patient.Load() {
		s.committer.fail(s.foldFailed)
	}
	return err
}

// foldBacklog leaves the backlog as it is if there is no room.
func (s *Store) foldBacklog() error {
	// Finding that out is much of the work.
	if s.foldFailed != nil && time.Now().Before(s.foldDue) {
		return s.foldFailed
	}
	start, entries := time.Now(), s.backlog.take()
	if s.foldFailed = s.fold(entries); errors.Is(s.foldFailed, ErrNoRoom) {
		s.backlog.putBack(entries)
		s.foldDue = time.Now().Add(8 * time.Since(start))
	}
	return s.foldFailed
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
	if err := s.progress.note(func(m *marks) { m.Folded = s.rows.folded }); err != nil {
		return err
	}
	if err := s.journal.trim(s.trimmed, s.rows.folded); err == nil {
		s.trimmed = s.rows.folded
	} else if !errors.Is(err, ErrNoRoom) {
		return err
	}
	s.counters.folded(entries, time.Since(start))
	s.log.Debug("fold finished", "took", time.Since(start))
	return nil
}
