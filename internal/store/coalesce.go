package store

import (
	"bytes"
	"fmt"
	"hash/maphash"
	"math/bits"
	"slices"
)

// A changeSet keeps the last change to each row. The changes stay where they are, in the
// journal's mapping, and only their keys are copied.
type changeSet struct {
	keys    []byte
	rows    []changedRow
	dropped map[Bucket]bool

	// slots is a hash table of positions in rows, counted from 1. A map would need a string
	// for each key, and twice the time.
	slots []uint32
	seed  maphash.Seed
}

type changedRow struct {
	keyStart, keyEnd int
	change           []byte // encoded
}

// coalesce returns the outcome of entries.
func coalesce(entries []entry) (*changeSet, error) {
	var count uint64
	for _, e := range entries {
		count += uint64(e.changes.count())
	}
	set := &changeSet{dropped: map[Bucket]bool{}, slots: make([]uint32, 1<<bits.Len64(count+count/2)), seed: maphash.MakeSeed()}
	// To let these grow would leave several times as much garbage.
	const usualKey = 32
	set.rows, set.keys = make([]changedRow, 0, count), make([]byte, 0, count*usualKey)
	for _, e := range entries {
		for _, part := range e.changes {
			if err := set.addAll(part); err != nil {
				return nil, fmt.Errorf("the journal is damaged: entry %d: %w", e.seq, err)
			}
		}
	}
	return set, nil
}

// plan ends the set, and returns the plan of its run.
func (s *changeSet) plan() (runPlan, error) {
	s.slots = nil
	slices.SortFunc(s.rows, func(a, b changedRow) int { return bytes.Compare(s.key(a), s.key(b)) })
	return planRun(s.write)
}

func (s *changeSet) key(row changedRow) []byte { return s.keys[row.keyStart:row.keyEnd] }

func (s *changeSet) addAll(data []byte) error {
	for len(data) > 0 {
		c, rest, err := nextChange(data)
		if err != nil {
			return err
		}
		if c.bucket == droppedBuckets || c.bucket == directory || c.op == opDrop && c.bucket.fixed() {
			return errMalformed
		}
		if c.op == opDrop {
			s.dropped[c.bucket] = true
			c.bucket, c.name = droppedBuckets, appendBucket(nil, c.bucket)
		}
		s.add(c.bucket, c.name, data[:len(data)-len(rest)])
		data = rest
	}
	return nil
}

func (s *changeSet) add(g Bucket, name, change []byte) {
	start := len(s.keys)
	s.keys = appendRowKey(s.keys, g, name)
	key, mask := s.keys[start:], uint64(len(s.slots)-1)
	at := maphash.Bytes(s.seed, key) & mask
	for ; s.slots[at] != 0; at = (at + 1) & mask {
		if known := &s.rows[s.slots[at]-1]; bytes.Equal(s.key(*known), key) {
			known.change, s.keys = change, s.keys[:start]
			return
		}
	}
	s.rows = append(s.rows, changedRow{start, len(s.keys), change})
	s.slots[at] = uint32(len(s.rows))
}

func (s *changeSet) write(w *runWriter) error {
	for _, row := range s.rows {
		c, _, err := nextChange(row.change)
		switch {
		case err != nil:
		case c.op == opDrop:
			err = w.putRow(s.key(row), 0, nil, nil)
		// In a dropped bucket, all that still matters of a row is what it owns.
		case c.op == opDelete || c.owns == 0 && s.dropped[c.bucket]:
			err = w.deleteRow(s.key(row))
		default:
			err = w.putRow(s.key(row), c.owns, c.name, c.value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
