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
	most  int // how many rows there would be if none were changed twice

	// Changes are added in groups, so that their cache misses overlap.
	group     []pendingChange
	groupKeys []byte
	touched   byte // keeps the compiler from dropping the loads of prefetch
}

const groupSize = 32

type pendingChange struct {
	key, change []byte
	hash        uint64
}

type changedRow struct {
	keyStart, keyEnd int
	change           []byte // encoded
}

// coalesce returns the outcome of entries.
func coalesce(entries []entry) (*changeSet, error) {
	set := &changeSet{dropped: map[Bucket]bool{}, seed: maphash.MakeSeed()}
	for _, e := range entries {
		set.most += int(e.changes.count())
	}
	set.makeRoom(set.most/16 + 1)
	for _, e := range entries {
		for _, part := range e.changes {
			if err := set.addAll(part); err != nil {
				return nil, fmt.Errorf("the journal is damaged: entry %d: %w", e.seq, err)
			}
		}
	}
	set.addGroup()
	return set, nil
}

// makeRoom sizes the set for so many rows. To size it for all changes at once would spread a few
// rows over much memory, and to let append do it would leave several times as much garbage.
func (s *changeSet) makeRoom(rows int) {
	const usualKey = 32
	s.rows = slices.Grow(s.rows, rows-len(s.rows))
	s.keys = slices.Grow(s.keys, usualKey*(cap(s.rows)-len(s.rows)))
	s.slots = make([]uint32, 1<<bits.Len(uint(cap(s.rows)+cap(s.rows)/2)))
	mask := uint64(len(s.slots) - 1)
	for i, row := range s.rows {
		at := maphash.Bytes(s.seed, s.key(row)) & mask
		for s.slots[at] != 0 {
			at = (at + 1) & mask
		}
		s.slots[at] = uint32(i + 1)
	}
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
		start := len(s.groupKeys)
		s.groupKeys = appendRowKey(s.groupKeys, c.bucket, c.name)
		key := s.groupKeys[start:]
		s.group = append(s.group, pendingChange{key, data[:len(data)-len(rest)], maphash.Bytes(s.seed, key)})
		if len(s.group) == groupSize {
			s.addGroup()
		}
		data = rest
	}
	return nil
}

func (s *changeSet) addGroup() {
	s.prefetch()
	for _, c := range s.group {
		s.add(c)
	}
	s.group, s.groupKeys = s.group[:0], s.groupKeys[:0]
}

// prefetch loads what add is likely to: a slot, then its row, and then that row's key. It takes
// each step for the whole group, so that no load waits for the one before.
func (s *changeSet) prefetch() {
	if len(s.rows) == 0 {
		return
	}
	var found [groupSize]int
	mask := uint64(len(s.slots) - 1)
	for i, c := range s.group {
		found[i] = int(s.slots[c.hash&mask])
	}
	for i := range s.group {
		found[i] = s.rows[max(found[i]-1, 0)].keyEnd
	}
	for i := range s.group {
		s.touched += s.keys[found[i]-1]
	}
}

func (s *changeSet) add(c pendingChange) {
	if len(s.rows) == cap(s.rows) {
		s.makeRoom(min(4*len(s.rows), s.most))
	}
	mask := uint64(len(s.slots) - 1)
	at := c.hash & mask
	for ; s.slots[at] != 0; at = (at + 1) & mask {
		if known := &s.rows[s.slots[at]-1]; bytes.Equal(s.key(*known), c.key) {
			known.change = c.change
			return
		}
	}
	s.rows = append(s.rows, changedRow{len(s.keys), len(s.keys) + len(c.key), c.change})
	s.keys = append(s.keys, c.key...)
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
