package store

import (
	"context"
	"errors"
	"time"
)

// reclaimIsDue reports whether to give back the space of what is dead, since room runs short.
// The compactor would wait until that is half of the store.
func (s *Store) reclaimIsDue(b diskUsage, wanted int64) bool {
	spare, written := b.spare-wanted, s.disk.written.Load()
	switch {
	case s.budget.reclaimed && written == 0 || spare >= b.used:
		return false
	case written >= max(spare, b.margin/4):
		return true // even deletes take room until then
	}
	return b.spare < 0 && s.Room() == Ample || spare < hysteresis && time.Now().After(s.budget.reclaimDue)
}

// reclaim shrinks the journal and the rows, as far as there is room to.
func (s *Store) reclaim(ctx context.Context) error {
	start := time.Now()
	s.log.Debug("reclaim started")
	// Whoever has filled the disk may have stopped by now.
	const grace = 5 * time.Second
	if !s.budget.reclaimed && s.budget.short && start.Sub(s.budget.shortSince) > grace {
		s.disk.dropBallast()
	}
	folding := s.foldBacklog()
	if err := unlessShortage(folding); err != nil {
		return err
	}
	waited, shrinking := s.shrinkRows(ctx)
	if unlessShortage(shrinking) != nil && ctx.Err() == nil {
		s.log.Error("cannot compact the store", "error", shrinking)
	}
	took := time.Since(start) - waited
	s.disk.written.Store(0)
	s.budget.reclaimed = errors.Join(folding, shrinking) == nil && s.counters.unfoldedBatches.Load() == 0
	s.budget.reclaimDue = time.Now().Add(max(8*took, 2*reviewInterval))
	s.log.Debug("reclaim finished", "took", took)
	return nil
}

// shrinkRows merges all runs if that frees enough, and returns how long it has waited for another
// compaction.
func (s *Store) shrinkRows(ctx context.Context) (waited time.Duration, err error) {
	// A snapshot would keep the old runs on disk, beside the new one.
	if s.counters.openSnapshots.Load() > 0 {
		return 0, ErrNoRoom
	}
	start := time.Now()
	s.compactor.mu.Lock()
	defer s.compactor.mu.Unlock()
	waited = time.Since(start)
	if err = s.rows.removeRetired(); err == nil {
		_, err = s.mergeAllLocked(ctx, 1.0/32, slack)
	}
	return waited, err
}
