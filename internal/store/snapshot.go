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
	return s.ScanPart(Part{bucket: g}, visit)
}

// Split cuts the rows of g into parts of some megabytes, for several goroutines to scan. There may be
// none if g has no rows.
func (s *Snapshot) Split(g Bucket) []Part { return s.view.split(g) }

// ScanPart calls visit for each row of a part, as Scan does for a bucket.
func (s *Snapshot) ScanPart(p Part, visit func(Row) error) error {
	// To count each row at once would have the cores wait for each other.
	const countedAtOnce = 1024
	var read int64
	defer func() { s.counters.rowsRead.Add(read) }()
	return s.view.scanPart(p, func(key []byte, it *runIterator) error {
		if it.deleted() {
			return nil
		}
		return it.withValue(func(value []byte) error {
			row, err := decodeRow(key, value)
			if err != nil {
				return fmt.Errorf("row %q is damaged: %w", key, err)
			}
			read++
			if read == countedAtOnce {
				s.counters.rowsRead.Add(read)
				read = 0
			}
			return visit(row)
		})
	})
}
