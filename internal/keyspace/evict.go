package keyspace

import (
	"iter"
	"math"
	"math/rand/v2"
	"time"

	"github.com/moonsett/moonsett/internal/slot"
)

// usage is what eviction knows of a key. It is not stored.
type usage struct {
	last      uint32 // when it was last used, in ticks; it wraps after 13 years
	frequency uint8  // grows with the logarithm of the uses, and decays
}

const (
	tickMillis = 100
	// firstFrequency gives a new key the chance to be used before it is evicted.
	firstFrequency = 5
)

// LFU tunes the counting of uses, as lfu-log-factor and lfu-decay-time do.
type LFU struct {
	LogFactor    int
	DecayMinutes int
}

// CountUses starts to count how often keys are used, or stops if lfu is nil.
func (ks *Keyspace) CountUses(lfu *LFU) { ks.lfu.Store(lfu) }

func newUsage(now int64) usage { return usage{uint32(now / tickMillis), firstFrequency} }

func (u usage) idle(now int64) time.Duration {
	ticks := max(int32(uint32(now/tickMillis)-u.last), 0) // the clock may have been set back
	return time.Duration(ticks) * tickMillis * time.Millisecond
}

func (u usage) decayed(now int64, lfu *LFU) uint8 {
	if lfu == nil || lfu.DecayMinutes == 0 {
		return u.frequency
	}
	return u.frequency - uint8(min(int(u.idle(now).Minutes())/lfu.DecayMinutes, int(u.frequency)))
}

// touched returns the usage of a key that is used once more.
func (e *Editor) touched(u usage) usage {
	if lfu := e.ks.lfu.Load(); lfu != nil {
		u.frequency = u.decayed(e.now, lfu)
		odds := max(int(u.frequency)-firstFrequency, 0)*lfu.LogFactor + 1
		if u.frequency < math.MaxUint8 && rand.IntN(odds) == 0 {
			u.frequency++
		}
	}
	u.last = uint32(e.now / tickMillis)
	return u
}

// A Profile describes a key for OBJECT and MEMORY.
type Profile struct {
	Bytes     int64 // an estimate
	Idle      time.Duration
	Frequency int
}

// Profile describes key, unless it is missing.
func (db DB) Profile(key string) (Profile, bool) {
	held, e := db.ref(key).live(), db.e
	if held == nil {
		return Profile{}, false
	}
	return Profile{held.size(), held.usage().idle(e.now), int(held.usage().decayed(e.now, e.ks.lfu.Load()))}, true
}

// SetUsage sets how long key, which exists, has been idle and its frequency.
// Negative values leave them as they are.
func (db DB) SetUsage(key string, idle time.Duration, frequency int) {
	held := db.ref(key).held()
	u := held.usage()
	if idle >= 0 {
		u.last = uint32(db.e.now/tickMillis) - uint32(min(idle.Milliseconds()/tickMillis, math.MaxInt32))
	}
	if frequency >= 0 {
		u.frequency = uint8(frequency)
	}
	held.setUsage(u)
}

// An EvictionPolicy says which keys go first.
type EvictionPolicy struct {
	Volatile bool   // only keys with an expiry time may go
	Order    string // "lru", "lfu", "ttl" or "random"
}

// A Victim is a key that is chosen to be evicted, or none.
type Victim struct{ ref }

// ChooseVictim returns the best of some random keys in slots that are free. If most
// of its picks were in other slots, the choice is a poor one, and it returns those.
func (e *Editor) ChooseVictim(policy EvictionPolicy, samples int) (victim Victim, busy []slot.Slot) {
	if policy.Order == "random" {
		samples = 1
	}
	best := int64(math.MinInt64)
	for range samples {
		before := len(busy)
		r, ok := e.sample(policy, func(s slot.Slot) {
			if len(busy) == before {
				busy = append(busy, s)
			}
		})
		if !ok {
			return victim, busy
		}
		if score := e.evictionScore(r.held(), policy); score > best {
			victim, best = Victim{r}, score
		}
	}
	if 2*len(busy) <= samples {
		busy = nil
	}
	return victim, busy
}

// Evict deletes a victim, whose slot must have been held since it was chosen.
func (e *Editor) Evict(victim Victim) {
	// What holds back expiry may have begun while the caller had no lock.
	if victim.db != nil && !e.ks.expiryHeld.Load() {
		victim.remove(Evicted)
	}
}

// Retain adds to the Footprint bytes that are kept outside the keyspace.
func (e *Editor) Retain(bytes int) { e.added += int64(bytes) }

// Evictable reports whether there is a key which the policy allows to go. It needs no lock.
func (ks *Keyspace) Evictable(policy EvictionPolicy) bool {
	for index := range ks.committed {
		if ks.candidates(index, policy) > 0 {
			return !ks.expiryHeld.Load()
		}
	}
	return false
}

// candidates counts the keys of a database that the policy allows to go.
func (ks *Keyspace) candidates(index int, policy EvictionPolicy) int64 {
	if policy.Volatile {
		return ks.Totals(index).Volatile
	}
	return ks.Totals(index).Keys
}

// candidateSlots yields the slots that may hold them, starting at a random one.
func (ks *Keyspace) candidateSlots(index int, policy EvictionPolicy) iter.Seq[slot.Slot] {
	return func(yield func(slot.Slot) bool) {
		for s := range ks.committed[index].Load().occupiedAround(policy.Volatile) {
			if (!policy.Volatile || ks.Due(s, math.MaxInt64)) && !yield(s) {
				return
			}
		}
	}
}

// evictionScore is the higher, the less a key would be missed.
func (e *Editor) evictionScore(held *record, policy EvictionPolicy) int64 {
	switch policy.Order {
	case "ttl":
		return -held.expiry()
	case "lfu":
		return -int64(held.usage().decayed(e.now, e.ks.lfu.Load()))
	}
	return int64(held.usage().idle(e.now))
}

// sample picks a key that the policy allows to go, from a slot that is free. It
// tells of the slots that it passes over because they are not.
func (e *Editor) sample(policy EvictionPolicy, passed func(slot.Slot)) (ref, bool) {
	// Start at a database that is chosen in proportion to its candidates.
	first, total := 0, int64(0)
	for index := range e.ks.committed {
		if n := e.ks.candidates(index, policy); n > 0 {
			if total += n; rand.Int64N(total) < n {
				first = index
			}
		}
	}
	for i := range e.ks.committed {
		if index := (first + i) % len(e.ks.committed); e.ks.candidates(index, policy) > 0 {
			if r, ok := e.DB(index).sample(policy, passed); ok {
				return r, true
			}
		}
	}
	return ref{}, false
}

func (db DB) sample(policy EvictionPolicy, passed func(slot.Slot)) (ref, bool) {
	ks := db.e.ks
	for s := range ks.candidateSlots(db.index, policy) {
		if !db.e.locks.TryLock(s) {
			passed(s)
		} else if key, ok := db.keysOf(s).sample(policy); ok {
			return ref{db, ks.dbs[db.index].locate(s, key)}, true
		}
	}
	return ref{}, false
}

func (sh *slotKeys) sample(policy EvictionPolicy) (key string, ok bool) {
	switch {
	case sh == nil || sh.keys.len() == 0 || policy.Volatile && sh.volatile == 0:
		return "", false
	case !policy.Volatile:
		return sh.keys.random().key(), true
	case policy.Order == "ttl":
		return sh.soonest().held.key(), true
	}
	return sh.anyDeadline().held.key(), true
}
