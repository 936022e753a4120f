package store

import (
	"encoding/binary"
	"math"
)

// A sizer adds up what items take in a table, as Badger lays them out: in blocks, where a key
// leaves out what it shares with the block's first. For short values with long keys that is
// most of it, so the sum of their lengths would ask for several times too much room.
type sizer struct {
	total      int64
	first, key []byte // with their versions
	end, items int    // of the block
}

// add takes the items in order.
func (s *sizer) add(key []byte, version uint64, length int) {
	const keyHeader, valueHeader, offset, blockTail, blockEntry = 4, 3, 4, 26, 64
	s.key = binary.BigEndian.AppendUint64(append(s.key[:0], key...), math.MaxUint64-version)
	shared := 0
	if s.items == 0 || s.end+offset*s.items+len(s.key)+valueHeader+length+blockTail > tableBlockSize {
		s.first = append(s.first[:0], s.key...)
		s.end, s.items = 0, 0
		s.total += int64(blockEntry + len(s.key))
	} else {
		for most := min(len(s.key), len(s.first)); shared < most && s.key[shared] == s.first[shared]; {
			shared++
		}
	}
	size := keyHeader + len(s.key) - shared + valueHeader + length
	s.end += size
	s.items++
	s.total += int64(size + offset)
}

// planRun calls fill once without writing anything, for the size of its run.
func planRun(fill func(*runWriter) error) (runPlan, error) {
	var dry runWriter
	err := fill(&dry)
	return runPlan{dry.table.total, fill}, err
}
