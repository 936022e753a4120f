package store

import (
	"context"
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
	return s.rows.db.Flatten(1)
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
		select {
		case <-time.After(interval):
		case <-ctx.Done():
			return ctx.Err()
		case <-s.Failed():
			return s.Err()
		}
	}
}
