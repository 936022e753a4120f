package keyspace

import (
	"math"
	"math/rand/v2"

	"github.com/tidwall/btree"
)

// A deadline is when a key expires.
type deadline struct {
	at   int64
	held *record
}

func (a deadline) before(b deadline) bool {
	return a.at < b.at || a.at == b.at && a.held.key() < b.held.key()
}

// dueSecond makes an expiry time short. It is zero only for never, and no greater for an earlier time.
func dueSecond(at int64) uint32 {
	if at == 0 {
		return 0
	}
	return uint32(min(max(at/1000, 1), math.MaxUint32))
}

// maxUnscheduled is the most keys that are searched for their deadlines. Keeping those in
// order would cost each write more than the search costs each expiry.
const maxUnscheduled = 128

// reschedule updates the slot's index of deadlines after a key's record has been replaced. A
// deadline at zero is none.
func (sh *slotKeys) reschedule(from, to deadline) {
	if from.at != 0 {
		sh.volatile--
		sh.pending.Volatile--
		sh.pending.expiryTicks -= expiryTicks(from.at)
		if sh.deadlines != nil && from.at != to.at {
			sh.deadlines.Delete(from)
		}
	}
	if to.at != 0 {
		sh.volatile++
		sh.pending.Volatile++
		sh.pending.expiryTicks += expiryTicks(to.at)
		if sh.deadlines != nil {
			sh.deadlines.Set(to)
		}
	}
	switch n := sh.keys.len(); {
	case n <= maxUnscheduled/2 && sh.deadlines != nil:
		sh.deadlines = nil
	case n > maxUnscheduled && sh.deadlines == nil:
		sh.deadlines = btree.NewBTreeGOptions(deadline.before, btree.Options{NoLocks: true})
		for _, c := range sh.keys.cells() {
			if c.due != 0 {
				sh.deadlines.Set(c.deadline())
			}
		}
	}
}

func (c keyCell) deadline() deadline { return deadline{c.held.expiry(), c.held} }

// soonest returns the first deadline. There must be one.
func (sh *slotKeys) soonest() (first deadline) {
	if sh.deadlines != nil {
		first, _ = sh.deadlines.Min()
		return first
	}
	cells, before := sh.keys.cells(), uint32(math.MaxUint32)
	for i := range cells {
		before = min(before, cells[i].due-1) // never becomes the greatest
	}
	for _, c := range cells {
		if c.due == before+1 && (first.at == 0 || c.deadline().before(first)) {
			first = c.deadline()
		}
	}
	return first
}

// anyDeadline returns a random one. There must be one.
func (sh *slotKeys) anyDeadline() (some deadline) {
	rank := rand.IntN(sh.volatile)
	if sh.deadlines != nil {
		some, _ = sh.deadlines.GetAt(rank)
		return some
	}
	for _, c := range sh.keys.cells() {
		if c.due == 0 {
			continue
		}
		if rank == 0 {
			return c.deadline()
		}
		rank--
	}
	return some
}
