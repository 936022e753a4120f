package keyspace

import (
	"math/rand/v2"

	"github.com/tidwall/btree"
)

// A deadline is when a key expires.
type deadline struct {
	at  int64
	key string
}

func (a deadline) before(b deadline) bool { return a.at < b.at || a.at == b.at && a.key < b.key }

// maxUnscheduled is the most keys that are searched for their deadlines. Keeping those in
// order would cost each write more than the search costs each expiry.
const maxUnscheduled = 128

// reschedule updates the slot's index of deadlines after a change to a key, whose expiry time may
// have changed.
func (sh *slotKeys) reschedule(key string, from, to int64) {
	if from != to {
		sh.expiryTicks += expiryTicks(to) - expiryTicks(from)
		if from != 0 {
			sh.volatile--
			if sh.deadlines != nil {
				sh.deadlines.Delete(deadline{from, key})
			}
		}
		if to != 0 {
			sh.volatile++
			if sh.deadlines != nil {
				sh.deadlines.Set(deadline{to, key})
			}
		}
	}
	switch n := sh.keys.len(); {
	case n <= maxUnscheduled/2:
		sh.deadlines = nil
	case n > maxUnscheduled && sh.deadlines == nil:
		sh.deadlines = btree.NewBTreeGOptions(deadline.before, btree.Options{NoLocks: true})
		for d := range sh.searchDeadlines {
			sh.deadlines.Set(d)
		}
	}
}

func (sh *slotKeys) searchDeadlines(yield func(deadline) bool) {
	for i := range sh.keys.items {
		if it := &sh.keys.items[i]; it.value.expireAt != 0 && !yield(deadline{it.value.expireAt, it.key}) {
			return
		}
	}
}

// soonest returns the first deadline. There must be one.
func (sh *slotKeys) soonest() (first deadline) {
	if sh.deadlines != nil {
		first, _ = sh.deadlines.Min()
		return first
	}
	for d := range sh.searchDeadlines {
		if first.at == 0 || d.before(first) {
			first = d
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
	for some = range sh.searchDeadlines {
		rank--
		if rank < 0 {
			break
		}
	}
	return some
}
