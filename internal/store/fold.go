package store

import (
	"errors"
	"fmt"
	"time"
)

const (
	// A fold starts when this much is waiting, when nothing has been added for
	// foldQuiet, or at the latest after foldInterval. The longer it waits, the more
	// changes cancel out, and the more a restart must fold.
	foldSize     = 32 << 20
	foldQuiet    = 2 * time.Second
	foldInterval = 30 * time.Second
	// maxBacklog is the size at which the committer waits for the folder, and with it the writers.
	maxBacklog = 2 * foldSize
)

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
		case <-s.journal.ripe:
			err = s.foldBacklog()
		case <-folds.C:
			if s.journal.due() || s.budget.short || err != nil {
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
	s.noteManifest()
	_, err := s.review(0)
	if s.foldFailed != nil && s.journal.full() && !s.budget.patient.Load() {
		s.committer.fail(s.foldFailed)
	}
	return err
}

// foldBacklog folds all that is synced. Without room it leaves that in the journal.
func (s *Store) foldBacklog() error {
	// Finding that out is much of the work.
	if s.foldFailed != nil && time.Now().Before(s.foldDue) {
		return s.foldFailed
	}
	// What an earlier try has sealed goes first, so that tries leave no heap of segments.
	start, err := time.Now(), s.foldSealed()
	if err == nil {
		err = s.journal.seal()
	}
	if err == nil {
		err = s.foldSealed()
	}
	if s.foldFailed = err; errors.Is(err, ErrNoRoom) {
		s.foldDue = time.Now().Add(8 * time.Since(start))
	}
	return err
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

// foldSealed turns the journal's sealed segments into rows.
func (s *Store) foldSealed() error {
	for len(s.journal.sealed) > 0 {
		start, oldest := time.Now(), s.journal.sealed[0]
		s.log.Debug("fold started", "entries", oldest.entries())
		err := s.journal.consume(func(entries []entry) error {
			if err := s.rows.fold(entries); err != nil {
				return err
			}
			return s.progress.note(func(m *marks) { m.Folded = s.rows.folded })
		})
		if err != nil {
			return fmt.Errorf("fold: %w", err)
		}
		s.counters.folded(oldest, time.Since(start))
		s.log.Debug("fold finished", "took", time.Since(start))
	}
	return nil
}
