package keyspace

import "github.com/moonsett/moonsett/internal/slot"

// MaxPrefetch is the most keys that Prefetch looks at.
const MaxPrefetch = 32

// Prefetch brings some keys into the processor's cache, given their slots. It needs no lock, and
// keeps none of the strings.
//
// A search waits for memory up to four times in turn: for the slot, the cell, the record's head and
// its rest. Here each stage does one of those for all the keys, in a loop so short that the
// processor has their reads under way at once.
func (e *Editor) Prefetch(db int, keys []string, slots []slot.Slot) {
	var (
		hashes [MaxPrefetch]uint32
		tables [MaxPrefetch][]keyCell
		found  [MaxPrefetch]*record
		sum    uint32
	)
	keys = keys[:min(len(keys), MaxPrefetch)]
	d := e.ks.committed[db].Load()
	for i := range keys {
		if sh := d.keysOf(slots[i]); sh != nil {
			tables[i] = sh.keys.shared()
		}
	}
	for i, key := range keys {
		hashes[i] = hashOf(key)
	}
	for i, cells := range tables[:len(keys)] {
		if len(cells) > 0 {
			_, hash := cells[layout(len(cells)).home(hashes[i])].peek()
			sum += hash
		}
	}
	n := 0
	for i, cells := range tables[:len(keys)] {
		if held := guess(cells, hashes[i]); held != nil {
			sum += uint32(held.keyLen)
			found[n] = held
			n++
		}
	}
	for _, held := range found[:n] {
		sum += uint32(held.touchRest())
	}
	e.prefetched = sum
}

// Expect starts to fetch the head of a slot's table, in the database that was last used. It needs
// no lock. Called just before the slot is locked, it makes one cache miss of the two.
func (e *Editor) Expect(s slot.Slot) {
	if sh := e.ks.committed[e.lastDB].Load().keysOf(s); sh != nil {
		sh.keys.size.Load()
	}
}

// guess returns the record that probably has the key of a hash, or nil. It needs no lock.
func guess(cells []keyCell, hash uint32) *record {
	l := layout(len(cells))
	i := l.home(hash)
	for range cells {
		if held, its := cells[i].peek(); held == nil || its == hash {
			return held
		}
		i = l.next(i)
	}
	return nil
}
