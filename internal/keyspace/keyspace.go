// Package keyspace holds the data in memory, and turns changes to it into rows.
//
// All access goes through an [Editor]. Its few mutators record how to undo each
// change, which rows it affects and which keys it touched, so that no command
// has to. The package takes no locks itself: an Editor asks its [Locks] for a
// key's slot before it looks at the key.
package keyspace

import (
	"math"
	"sync"
	"sync/atomic"

	"github.com/tidwall/btree"

	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/internal/store"
)

// A Keyspace is a server's numbered databases.
type Keyspace struct {
	// dbs is read under the lock of any slot, and changed under all of them.
	dbs []*database
	// committed is dbs as of the last commit, for those who hold no lock.
	committed []atomic.Pointer[database]
	// counting is held while a commit changes that, or the numbers of keys.
	counting sync.Mutex
	// due holds, for each slot, a time before which none of its keys expires.
	// It is changed under the slot's lock.
	due [slot.Count]atomic.Int64
	// newBucket is nil if there is no disk. No rows are made then.
	newBucket func() store.Bucket

	lfu          atomic.Pointer[LFU]
	expiryHeld   atomic.Bool
	hits, misses atomic.Int64
}

// New returns an empty keyspace that lives in memory only.
func New(databases int) *Keyspace {
	ks := &Keyspace{dbs: make([]*database, databases), committed: make([]atomic.Pointer[database], databases)}
	for i := range ks.dbs {
		ks.dbs[i] = new(database)
		ks.committed[i].Store(ks.dbs[i])
	}
	for i := range ks.due {
		ks.due[i].Store(math.MaxInt64)
	}
	return ks
}

// Databases returns the number of databases.
func (ks *Keyspace) Databases() int { return len(ks.dbs) }

// Totals estimates the size of a database. It takes no lock, and may show a part of a commit.
func (ks *Keyspace) Totals(db int) Totals { return ks.committed[db].Load().totals() }

// Due reports whether a slot may hold keys that have expired by now. It needs
// no lock.
func (ks *Keyspace) Due(s slot.Slot, now int64) bool { return ks.due[s].Load() < now }

// HoldExpiry says whether keys that have expired are only hidden, not deleted.
func (ks *Keyspace) HoldExpiry(held bool) { ks.expiryHeld.Store(held) }

// Lookups returns how often reading commands have found a key, and how often not.
func (ks *Keyspace) Lookups() (hits, misses int64) { return ks.hits.Load(), ks.misses.Load() }

// Totals counts keys, including those that have expired but are yet to go.
type Totals struct {
	Keys     int64
	Volatile int64 // keys with an expiry time
	Bytes    int64 // an estimate of the memory that keys and values take

	expiryTicks int64 // the sum of the expiry times
}

func (t *Totals) add(more Totals) {
	t.Keys += more.Keys
	t.Volatile += more.Volatile
	t.Bytes += more.Bytes
	t.expiryTicks += more.expiryTicks
}

// MeanTTL returns roughly the mean time left to the volatile keys, in milliseconds.
func (t Totals) MeanTTL(now int64) int64 {
	return max(t.expiryTicks/max(t.Volatile, 1)*tickMillis-now, 0)
}

// expiryTicks makes an expiry time small enough to be added up.
func expiryTicks(at int64) int64 { return min(at/tickMillis, 1<<35) }

// A database is one generation of a numbered database: FLUSHDB replaces it, and
// SWAPDB gives it another number.
type database struct {
	bucket store.Bucket
	// blocks are made as they are needed. A pointer for each slot would cost every request a cache
	// miss. Each slot's keys are guarded by its lock.
	blocks [slot.Count / slotsPerBlock]atomic.Pointer[block]

	// The rest may be read without a slot's lock.
	// occupied has a bit for each slot, set at least while the slot holds keys.
	occupied                           [slot.Count / 64]atomic.Uint64
	keys, volatile, bytes, expiryTicks atomic.Int64

	// These change slot by slot during a commit.
	keysBySlot, volatileBySlot keyCounts
}

func (d *database) totals() Totals {
	return Totals{Keys: d.keys.Load(), Volatile: d.volatile.Load(), Bytes: d.bytes.Load(), expiryTicks: d.expiryTicks.Load()}
}

const slotsPerBlock = 64

// A block is padded so that each slotKeys lies in one cache line, and not two. Go's allocator
// puts eight bytes of its own before it.
type block struct {
	_     [64 - 8]byte
	slots [slotsPerBlock]slotKeys
}

// keysOf returns the keys of a slot. For a slot without any, that may be nil.
func (d *database) keysOf(s slot.Slot) *slotKeys {
	if b := d.blocks[s/slotsPerBlock].Load(); b != nil {
		return &b.slots[s%slotsPerBlock]
	}
	return nil
}

// slotKeys holds the keys of one slot in one database.
type slotKeys struct {
	keys      keyTable
	deadlines *btree.BTreeG[deadline] // nil if there are few keys
	volatile  int                     // the keys that have one
	pending   Totals                  // what it has yet to add to the database's totals
}

// A location is where a key is, or would be.
type location struct {
	db   *database
	key  string
	hash uint32
	slot slot.Slot
}

func (d *database) locate(s slot.Slot, key string) location { return location{d, key, hashOf(key), s} }

// held returns the key's record, even if it has expired, or nil.
func (p location) held() *record {
	if sh := p.db.keysOf(p.slot); sh != nil {
		return sh.keys.get(p.key, p.hash)
	}
	return nil
}

// makeKeysOf returns the keys of a slot, never nil.
func (d *database) makeKeysOf(s slot.Slot) *slotKeys {
	if sh := d.keysOf(s); sh != nil {
		return sh
	}
	d.blocks[s/slotsPerBlock].CompareAndSwap(nil, new(block)) // unless a neighbour was first
	return d.keysOf(s)
}

// replace gives a key a record, or removes it if that is nil, and returns the one that it
// had. It is the one place where keys come and go, and it notes nothing for an undo.
func (ks *Keyspace) replace(p location, held *record) (old *record) {
	sh := p.db.makeKeysOf(p.slot)
	var from, to deadline
	if held == nil {
		old = sh.keys.remove(p.key, p.hash)
	} else {
		old = sh.keys.put(held, p.hash)
		to = deadline{held.expiry(), held}
		sh.pending.Keys++
		sh.pending.Bytes += held.size()
	}
	if old != nil {
		from = deadline{old.expiry(), old}
		sh.pending.Keys--
		sh.pending.Bytes -= old.size()
	} else if sh.keys.len() == 1 {
		p.db.occupied[p.slot/64].Or(1 << (p.slot % 64))
	}
	sh.reschedule(from, to)
	if due := &ks.due[p.slot]; to.at != 0 && to.at != from.at && to.at < due.Load() {
		due.Store(to.at)
	}
	return old
}

// A totalsDelta gathers what a commit changes in one database's totals, so that they
// move once for the whole commit.
type totalsDelta struct {
	db    *database
	delta Totals
}

// add takes in the changes to a slot since it was last added.
func (t *totalsDelta) add(s slot.Slot) {
	sh := t.db.keysOf(s)
	t.db.keysBySlot.add(s, sh.pending.Keys)
	t.db.volatileBySlot.add(s, sh.pending.Volatile)
	t.delta.add(sh.pending)
	sh.pending = Totals{}
	if sh.keys.len() == 0 {
		t.db.occupied[s/64].And(^(uint64(1) << (s % 64)))
	}
}

func (t *totalsDelta) publish() {
	// Most commits change few of these, and each that is written moves between processors.
	add := func(total *atomic.Int64, delta int64) {
		if delta != 0 {
			total.Add(delta)
		}
	}
	add(&t.db.keys, t.delta.Keys)
	add(&t.db.volatile, t.delta.Volatile)
	add(&t.db.bytes, t.delta.Bytes)
	add(&t.db.expiryTicks, t.delta.expiryTicks)
}
