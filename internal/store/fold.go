package store

import (
	"context"
	"fmt"
	"time"

	"github.com/moonsett/moonsett/internal/cron"
)

const (
	// A segment that is not yet full is folded after foldInterval. One that weighs at least
	// minQuietFold is folded as soon as nothing has been added for foldQuiet.
	foldInterval = 30 * time.Second
	foldQuiet    = 2 * time.Second
	minQuietFold = 256 << 10
)

// foldLoop folds the journal and reviews the free space, until ctx is done. To fold is to flush, or
// checkpoint, a segment of the journal into a sorted run. What a shortage of room or descriptors
// prevents is tried again later.
func (s *Store) foldLoop(ctx context.Context) error {
	folds, reviews := time.NewTimer(cron.UntilNext(foldQuiet/2)), time.NewTimer(reviewInterval)
	defer folds.Stop()
	defer reviews.Stop()
	for {
		var err error
		select {
		case <-s.journal.segmentSealed:
			err = s.tryFolding(s.foldOldest)
		case <-s.journal.spareWanted:
			if err := s.journal.prepareSpare(); err != nil {
				s.log.Warn("cannot prepare the next file of the journal", "error", err)
			}
		case <-folds.C:
			if s.journal.due() || s.budget.short || s.foldFailed != nil {
				err = s.foldBacklog()
			}
			folds.Reset(cron.UntilNext(foldQuiet / 2))
		case reply := <-s.foldRequests:
			err = s.foldBacklog()
			reply <- err
		case <-reviews.C:
			err = s.routineReview(ctx)
			reviews.Reset(cron.UntilNext(s.nextReviewInterval()))
		case request := <-s.budget.requests:
			var allowance int64
			allowance, err = s.review(ctx, request.wanted)
			request.allowance <- allowance
		case <-s.Failed():
			return nil
		case <-ctx.Done():
			return unlessShortage(s.foldBacklog()) // the journal has it all
		}
		if unlessShortage(err) != nil {
			return err
		}
	}
}

func (s *Store) routineReview(ctx context.Context) error {
	if !s.budget.short && time.Now().Before(s.budget.reviewDue) {
		return nil
	}
	_, err := s.review(ctx, 0)
	if s.foldFailed != nil && s.journal.full() && !s.budget.waitsForRoom.Load() {
		s.committer.fail(s.foldFailed)
	}
	return err
}

// nextReviewInterval is longer while nothing is written, if no other program is likely to take
// all the room meanwhile.
func (s *Store) nextReviewInterval() time.Duration {
	latest := s.Latest()
	idle := latest == s.budget.reviewedAt
	s.budget.reviewedAt = latest
	if idle && s.budget.allowance.Load() > 4*plenty {
		return cron.IdleInterval
	}
	return reviewInterval
}

// foldAll has the fold loop fold every Append so far, and waits for that.
func (s *Store) foldAll(ctx context.Context) error {
	if s.budget.stalled.Load() {
		return ErrNoRoom
	}
	if err := s.WaitSynced(s.Latest()); err != nil {
		return err
	}
	reply := make(chan error, 1)
	select {
	case s.foldRequests <- reply:
	case <-ctx.Done():
		return ctx.Err()
	case <-s.Failed():
		return s.Err()
	}
	err := <-reply
	if unlessShortage(err) != nil {
		<-s.Failed()
	}
	return err
}

// foldBacklog folds all that is synced, and leaves the journal no file.
func (s *Store) foldBacklog() error {
	s.journal.spare.drop()
	return s.tryFolding(func() error {
		// What an earlier try has sealed goes first, so that tries leave no heap of segments.
		if err := s.foldSealed(); err != nil {
			return err
		}
		s.journal.seal()
		return s.foldSealed()
	})
}

// tryFolding calls fold, unless that has only just met a shortage: to find that out is much of the work.
func (s *Store) tryFolding(fold func() error) error {
	start := time.Now()
	if s.foldFailed != nil && start.Before(s.foldDue) {
		return s.foldFailed
	}
	err := fold()
	if isShortage(err) {
		if s.foldFailed == nil {
			s.log.Warn("writes stay in the journal for now", "error", err)
		}
		s.foldDue = time.Now().Add(8 * time.Since(start))
		_ = s.rows.removeRetired() // the compactor tries again, and reports a failure
	}
	s.foldFailed = err
	return err
}

// foldSealed folds the segments that are sealed by now.
func (s *Store) foldSealed() error {
	for range s.journal.sealedCount() {
		if err := s.foldOldest(); err != nil {
			return err
		}
	}
	return nil
}

// foldOldest turns the oldest sealed segment, if there is one, into a run.
func (s *Store) foldOldest() error {
	oldest, ok := s.journal.oldest()
	if !ok {
		return nil
	}
	if oldest.entries() > 0 {
		start := time.Now()
		s.log.Debug("fold started", "entries", oldest.entries())
		if err := s.journal.read(oldest, s.fold); err != nil {
			return fmt.Errorf("fold: %w", err)
		}
		_ = s.progress.note(func(m *watermarks) { m.Folded = oldest.last }) // the watermark may lag
		s.counters.folded(oldest, time.Since(start))
		s.log.Debug("fold finished", "took", time.Since(start))
	}
	if err := s.journal.removeOldest(); err != nil {
		s.log.Warn("a folded file of the journal stays until the next start", "error", err)
	}
	return nil
}

// fold adds a run with entries, which follow the last that was folded.
func (s *Store) fold(entries []entry) error {
	set, err := coalesce(entries)
	if err != nil {
		return err
	}
	plan, err := set.plan()
	if err != nil {
		return err
	}
	last := entries[len(entries)-1]
	if err := s.rows.add(plan, last.seq, last.nextBucket); err != nil {
		return err
	}
	s.disk.written.Add(plan.size)
	return nil
}
