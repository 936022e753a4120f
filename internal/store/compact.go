package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/dgraph-io/badger/v4"
)

// Compact folds the journal, waits until dropped rows are swept, and merges the
// tables of the rows, which gives their space back. Commits go on meanwhile.
// ctx can end only the wait. Calls must not overlap.
func (s *Store) Compact(ctx context.Context) error {
	snapshot, err := s.Snapshot()
	if err != nil {
		return err
	}
	snapshot.Close()
	if err := s.awaitSweep(ctx); err != nil {
		return err
	}
	d := s.rows.db
	d.merging.Lock()
	defer d.merging.Unlock()
	// A snapshot may come and keep any row alive, so it takes room for all.
	f, err := surveyFiles(d.dir)
	if err != nil {
		return err
	}
	return d.whenFree(f.all, func(f files) int64 { return f.all }, d.merge)
}

func (s *Store) awaitSweep(ctx context.Context) error {
	const interval = 20 * time.Millisecond
	for {
		sweeping := false
		err := s.rows.db.View(func(txn *badger.Txn) error {
			return eachItem(txn, []byte{droppedPrefix}, nil, func(*badger.Item) (bool, error) {
				sweeping = true
				return false, nil
			})
		})
		if err != nil || !sweeping {
			return err
		}
		if s.Room() == Exhausted {
			return ErrNoRoom
		}
		select {
		case <-time.After(interval):
		case <-ctx.Done():
			return ctx.Err()
		case <-s.Failed():
			return s.Err()
		}
	}
}

// reclaimIsDue reports whether to give back the space of what is dead. Badger does
// that only as more is written, and keeps a hundred megabytes or two in any case.
func (s *Store) reclaimIsDue(b balance, wanted int64) bool {
	spare, written := b.spare-wanted, s.disk.written.Load()
	switch {
	case s.budget.reclaimed && written == 0 || spare >= b.used:
		return false
	case written >= max(spare, b.margin/4):
		return true // even deletes take room until then
	}
	return b.spare < 0 && s.Room() == Ample || spare < comeback && time.Now().After(s.budget.reclaimDue)
}

// reclaim shrinks the journal and the rows, as far as there is room to.
func (s *Store) reclaim() error {
	start := time.Now()
	s.log.Debug("reclaim started")
	// Whoever has filled the disk may have stopped by now.
	const grace = 5 * time.Second
	if !s.budget.reclaimed && s.budget.short && start.Sub(s.budget.shortSince) > grace {
		s.disk.dropBallast()
	}
	folding := s.foldBacklog()
	if err := unlessNoRoom(folding); err != nil {
		return err
	}
	rows := ErrNoRoom
	// A snapshot would keep what is dead.
	if s.counters.openSnapshots.Load() == 0 {
		rows = s.rows.db.shrink()
	}
	if err := unlessNoRoom(rows); err != nil {
		return fmt.Errorf("reclaim space: %w", err)
	}
	took := time.Since(start)
	s.disk.written.Store(0)
	s.budget.reclaimed = errors.Join(folding, rows) == nil && s.counters.unfoldedBatches.Load() == 0
	s.budget.reclaimDue = time.Now().Add(max(8*took, 2*reviewInterval))
	s.log.Debug("reclaim finished", "took", took)
	return nil
}

func unlessNoRoom(err error) error {
	if errors.Is(err, ErrNoRoom) {
		return nil
	}
	return err
}

// shrink calls merge, if enough is dead to be worth writing the rest anew.
func (d *database) shrink() error {
	if !d.merging.TryLock() {
		return nil
	}
	defer d.merging.Unlock()
	all, live, newest := d.weigh()
	if all-live < max(all/32, slack) {
		return nil
	}
	return d.whenFree(all, func(f files) int64 { return max(f.logs, min(f.all, newest+newest/16)) }, d.merge)
}

// weigh estimates the size of all items, of those that can be read, and of those
// that a merge may write, which includes the marks of deletion.
func (d *database) weigh() (all, live, newest int64) {
	_ = d.View(func(txn *badger.Txn) error { // the function cannot fail
		it := txn.NewIterator(badger.IteratorOptions{AllVersions: true})
		defer it.Close()
		var last []byte
		for it.Rewind(); it.Valid(); it.Next() {
			item := it.Item()
			size := item.EstimatedSize() + itemOverhead
			if all += size; bytes.Equal(item.Key(), last) {
				continue
			}
			last = item.KeyCopy(last)
			if newest += size; !item.IsDeletedOrExpired() {
				live += size
			}
		}
		return nil
	})
	return all, live, newest
}

// merge rewrites the database without what is dead. Any goroutine may call it.
//
// Flatten merges levels, but neither flushes the memtable nor touches a level that
// stands alone. DropPrefix does flush, and empties level zero, if it has a key to
// drop. Deleting the least and the greatest key makes the new table reach across
// all others.
func (d *database) merge() error {
	scrap := []byte(scrapKey)
	d.writing.Lock()
	err := d.Update(func(txn *badger.Txn) error {
		return errors.Join(txn.Delete([]byte{0}), txn.Delete([]byte{0xff}), txn.Set(scrap, nil))
	})
	if err == nil {
		err = d.DropPrefix(scrap)
	}
	d.writing.Unlock()
	if err != nil {
		return err
	}
	return d.Flatten(1)
}
