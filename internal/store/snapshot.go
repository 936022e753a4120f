package store

import (
	"context"
	"fmt"
	"sync"
)

// A Snapshot is the rows as they stood after one commit, whatever is written later. Several
// goroutines may scan it at once. It must be closed after that, and before the store is.
type Snapshot struct {
	view     *view
	counters *counters
	closing  sync.Once
}

// Snapshot returns a snapshot that includes every Append made before the call.
func (s *Store) Snapshot() (*Snapshot, error) {
	if err := s.foldAll(context.Background()); err != nil {
		return nil, err
	}
	v, err := s.rows.view(0)
	if err != nil {
		return nil, err
	}
	s.counters.openSnapshots.Add(1)
	return &Snapshot{view: v, counters: &s.counters}, nil
}

// Close releases the snapshot.
func (s *Snapshot) Close() {
	s.closing.Do(func() {
		s.view.close()
		s.counters.openSnapshots.Add(-1)
	})
}

// Scan calls visit for each row of g. Rows with names of up to 512 bytes come
// in the order of their names. The row's Value is valid until visit returns.
// visit may call Scan.
func (s *Snapshot) Scan(g Bucket, visit func(Row) error) error {
	return s.view.scanLive(g, func(key []byte, it *runIterator) error {
		return it.withValue(func(value []byte) error {
			row, err := decodeRow(key, value)
			if err != nil {
				return fmt.Errorf("row %q is damaged: %w", key, err)
			}
			s.counters.rowsRead.Add(1)
			return visit(row)
		})
	})
}
