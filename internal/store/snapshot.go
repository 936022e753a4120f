package store

import (
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
)

// A Snapshot is the rows as they stood after one commit, whatever is written
// later. It must be closed before the store is.
type Snapshot struct {
	txn      *badger.Txn
	counters *counters
	closed   atomic.Bool
}

// An offer is the folder's answer to a request for a snapshot.
type offer struct {
	snapshot *Snapshot
	err      error
}

// newSnapshot follows a fold, and is given its outcome.
func (s *Store) newSnapshot(err error) offer {
	if err != nil {
		return offer{err: err}
	}
	s.counters.openSnapshots.Add(1)
	return offer{snapshot: &Snapshot{txn: s.rows.db.NewTransaction(false), counters: &s.counters}}
}

// Close releases the snapshot.
func (s *Snapshot) Close() {
	if !s.closed.Swap(true) {
		s.txn.Discard()
		s.counters.openSnapshots.Add(-1)
	}
}

// Scan calls visit for each row of g. Rows with names of up to 512 bytes come
// in the order of their names. The row's Value is valid until visit returns.
// visit may call Scan.
func (s *Snapshot) Scan(g Group, visit func(Row) error) error {
	return eachItem(s.txn, groupKey(rowPrefix, g), nil, func(item *badger.Item) (bool, error) {
		return true, item.Value(func(value []byte) error {
			row, err := s.decodeRow(item.Key(), value)
			if err != nil {
				return fmt.Errorf("row %q is damaged: %w", item.Key(), err)
			}
			s.counters.rowsRead.Add(1)
			return visit(row)
		})
	})
}

func (s *Snapshot) decodeRow(key, value []byte) (Row, error) {
	if len(key) <= groupKeySize {
		return Row{}, errMalformed
	}
	d := decoder{data: value}
	owns, more := Group(d.uvarint()), d.uvarint()
	d.data = slices.Clip(d.data) // the bytes beyond are Badger's
	for i := range more {
		item, err := s.txn.Get(rowPieceKey(key, int(i+1)))
		if err == nil {
			err = item.Value(func(piece []byte) error {
				d.data = append(d.data, piece...)
				return nil
			})
		}
		if err != nil {
			return Row{}, err
		}
	}
	name := key[groupKeySize+1:]
	if key[groupKeySize] == hashedName {
		name = d.sized()
	}
	return Row{Name: string(name), Value: d.data, Owns: owns}, d.err
}
