package keyspace

import (
	"iter"
	"math/bits"
	"slices"

	"github.com/moonsett/moonsett/internal/slot"
)

// This file holds the reads that range over a database. A transaction that
// holds every slot gets an exact view. Any other locks only the slots whose
// keys it is shown, and so is not held up by a slow script elsewhere.

// forScan returns the database for reading its totals and occupied slots.
func (db DB) forScan() *database {
	db.e.locks.ScansKeyspace()
	if db.e.locks.HoldsAll() {
		return db.e.ks.dbs[db.index]
	}
	return db.e.ks.committed[db.index].Load()
}

// keysOf locks a slot and returns its keys, which may be nil.
func (db DB) keysOf(s slot.Slot) *slotKeys {
	db.e.locks.Lock(s)
	return db.e.ks.dbs[db.index].keysOf(s)
}

// Len returns the number of keys, including expired ones that are yet to go.
func (db DB) Len() int64 {
	db.e.locks.ScansKeyspace()
	if db.e.locks.HoldsAll() {
		return db.e.ks.dbs[db.index].count().Keys
	}
	db.e.ks.counting.Lock()
	defer db.e.ks.counting.Unlock()
	return db.e.ks.Totals(db.index).Keys
}

// Totals describes every database, as of one commit or of this transaction.
func (e *Editor) Totals() []Totals {
	all := make([]Totals, len(e.ks.committed))
	if e.locks.HoldsAll() {
		for index, d := range e.ks.dbs {
			all[index] = d.count()
		}
		return all
	}
	e.ks.counting.Lock()
	defer e.ks.counting.Unlock()
	for index := range all {
		all[index] = e.ks.Totals(index)
	}
	return all
}

// count returns the totals with what is yet to be committed. All slots must be held.
func (d *database) count() Totals {
	sum := d.totals()
	for s, ok := d.nextOccupied(0); ok; s, ok = d.nextOccupied(int(s) + 1) {
		sum.add(d.keysOf(s).pending)
	}
	return sum
}

// Scan returns about count keys, starting at cursor, and the cursor to go on
// from, which is zero at the end. A key that exists from the first call to the
// last is returned at least once.
func (db DB) Scan(cursor uint64, count int) (keys []string, next uint64) {
	// A cursor is a slot, and a cursor into that slot's table.
	first, hash := int(cursor>>32%slot.Count), uint32(cursor)
	d := db.forScan()
	var visited []slot.Slot
	// A slot that was passed over as empty may have been given keys since.
	confirm := func(end int) {
		for s, ok := d.nextOccupied(first); ok && int(s) < end; s, ok = d.nextOccupied(int(s) + 1) {
			if _, found := slices.BinarySearch(visited, s); !found {
				db.e.locks.Lock(s)
				db.e.locks.Restart()
			}
		}
		if d != db.forScan() {
			db.e.locks.Restart()
		}
	}
	seen := 0
	for s, ok := d.nextOccupied(first); ok; s, ok = d.nextOccupied(int(s) + 1) {
		if int(s) != first {
			hash = 0
		}
		// A short page is better than waiting with slots held.
		if seen >= count || seen > 0 && !db.e.locks.TryLock(s) {
			confirm(int(s))
			return keys, uint64(s) << 32
		}
		visited = append(visited, s)
		sh := db.keysOf(s)
		if sh == nil {
			continue
		}
		var expired []string
		hash = sh.keys.scan(hash, count-seen, func(held *record) {
			seen++
			if db.e.expired(held) {
				expired = append(expired, held.key())
			} else {
				keys = append(keys, held.key())
			}
		})
		db.expire(expired)
		if hash != 0 {
			confirm(int(s))
			return keys, uint64(s)<<32 | uint64(hash)
		}
	}
	confirm(slot.Count)
	return keys, 0
}

// Keys returns the keys that keep accepts. It locks every slot.
func (db DB) Keys(keep func(key string) bool) (keys []string) {
	db.e.locks.LockAll()
	d := db.forScan()
	for s, ok := d.nextOccupied(0); ok; s, ok = d.nextOccupied(int(s) + 1) {
		for held := range d.keysOf(s).keys.all {
			if !held.expired(db.e.now) && keep(held.key()) {
				keys = append(keys, held.key())
			}
		}
	}
	return keys
}

// CountIn returns the number of keys in a slot, including expired ones that are yet to go.
func (db DB) CountIn(s slot.Slot) int {
	if sh := db.keysOf(s); sh != nil {
		return sh.keys.len()
	}
	return 0
}

// KeysIn returns up to limit keys of a slot.
func (db DB) KeysIn(s slot.Slot, limit int) (keys []string) {
	sh := db.keysOf(s)
	if sh == nil {
		return nil
	}
	var expired []string
	for held := range sh.keys.some {
		if len(keys) >= limit {
			break
		}
		if db.e.expired(held) {
			expired = append(expired, held.key())
		} else {
			keys = append(keys, held.key())
		}
	}
	db.expire(expired)
	return keys
}

// expire deletes keys that have been found expired, unless expiry is held.
func (db DB) expire(keys []string) {
	for _, key := range keys {
		db.ref(key).live()
	}
}

// RandomKey returns a random key, unless there is no key.
func (db DB) RandomKey() (key string, ok bool) {
	for s := range db.forScan().occupiedAround(false) {
		// Expired keys go as they are met. If they must stay, any other key will do.
		for left := db.CountIn(s); left > 0; left-- {
			if key := db.keysOf(s).keys.random().key(); db.Exists(key) {
				return key, true
			}
		}
		if keys := db.KeysIn(s, 1); len(keys) > 0 {
			return keys[0], true
		}
	}
	// Keys may have moved to slots that were passed over.
	if db.Len() > 0 {
		db.e.locks.LockAll()
	}
	return "", false
}

// occupiedAround yields each slot that may hold keys, starting at that of a random
// key, or of a random volatile one.
func (d *database) occupiedAround(volatile bool) iter.Seq[slot.Slot] {
	return func(yield func(slot.Slot) bool) {
		among, total := &d.keysBySlot, d.keys.Load()
		if volatile {
			among, total = &d.volatileBySlot, d.volatile.Load()
		}
		start := int(among.pick(total))
		for _, span := range [][2]int{{start, slot.Count}, {0, start}} {
			for s, ok := d.nextOccupied(span[0]); ok && int(s) < span[1]; s, ok = d.nextOccupied(int(s) + 1) {
				if !yield(s) {
					return
				}
			}
		}
	}
}

// nextOccupied returns the first slot from start on that may hold keys.
func (d *database) nextOccupied(start int) (slot.Slot, bool) {
	for ; start < slot.Count; start = (start/64 + 1) * 64 {
		if word := d.occupied[start/64].Load() >> (start % 64); word != 0 {
			return slot.Slot(start + bits.TrailingZeros64(word)), true
		}
	}
	return 0, false
}
