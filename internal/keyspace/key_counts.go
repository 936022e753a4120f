package keyspace

import (
	"math/rand/v2"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/slot"
)

// keyCounts counts keys by slot, so that a random key can be found without a lock. Were all slots
// equally likely, keys that share a hash tag would hardly be met.
type keyCounts struct {
	blocks [slot.Count / countsBlock]atomic.Int64 // each is the sum of countsBlock slots
	slots  [slot.Count]atomic.Int64
}

const countsBlock = 128

func (c *keyCounts) add(s slot.Slot, keys int64) {
	if keys != 0 {
		c.blocks[s/countsBlock].Add(keys)
		c.slots[s].Add(keys)
	}
}

// pick returns the slot of a random one of total keys. While the counts change, it
// may return an empty slot near that.
func (c *keyCounts) pick(total int64) slot.Slot {
	block, rank := locate(c.blocks[:], rand.Int64N(max(total, 1)))
	first := block * countsBlock
	offset, _ := locate(c.slots[first:first+countsBlock], rank)
	return slot.Slot(first + offset)
}

// locate returns which of the counts holds the item of a rank, and its rank there.
func locate(counts []atomic.Int64, rank int64) (index int, within int64) {
	for ; index < len(counts)-1; index++ {
		n := counts[index].Load()
		if rank < n {
			break
		}
		rank -= n
	}
	return index, rank
}
