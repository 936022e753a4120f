package keyspace

import (
	"math"
	"slices"

	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/internal/store"
)

// Locks is the transaction that an Editor works for. Lock and LockAll do not
// return unless the transaction holds what they ask for.
type Locks interface {
	Lock(slot.Slot)
	// TryLock reports whether the slot is held, or could be had at once.
	TryLock(slot.Slot) bool
	LockAll()
	HoldsAll() bool
	// ScansKeyspace notes that the transaction has read about slots it does not hold.
	ScansKeyspace()
	// Replacing is told when a database is flushed or swapped, and which keys that changes.
	Replacing(db int, changes func(key string) bool)
	// Restart does not return. The transaction runs again.
	Restart()
}

// An Editor reads and changes a Keyspace for one transaction at a time. Changes
// are made in place. A transaction goes Begin, any number of changes and
// rollbacks, Rows, Publish, End.
type Editor struct {
	ks    *Keyspace
	locks Locks
	now   int64
	// horizon is the last time at which all that has been seen so far would be the same.
	horizon int64
	// ignoresExpiry is set if no key expires, whatever the time.
	ignoresExpiry bool
	intent        Intent
	hits, misses  int64

	undo  []undo
	edits []Edit
	// settled is the number of edits at the latest savepoint. A new edit is
	// never merged with one of those.
	settled int
	// rows gets element rows as they change. Key rows are added at the end, once
	// for each key.
	rows    store.Changes
	scratch []byte
	deltas  []totalsDelta
	// added counts the bytes of the values that have ever been put in.
	added int64

	// These are the key whose slot was last asked for, and the database that was last used.
	lastKey  string
	lastSlot slot.Slot
	lastDB   int
	// prefetched takes what Prefetch has read, or the compiler would leave the reading out.
	prefetched uint32
}

// An undo takes back one change.
type undo struct {
	// For a change within a collection, or outside any key:
	revert func()
	// For a change within a collection, which made it grow by so many bytes:
	head  *header
	grown int64
	// For a change to a key. Without revert, the key goes back to old.
	location location
	old      *record // nil if it did not exist
}

// NewEditor returns an Editor that works under locks.
func (ks *Keyspace) NewEditor(locks Locks) *Editor { return &Editor{ks: ks, locks: locks} }

// Begin starts a transaction, whose time is now, in Unix milliseconds.
func (e *Editor) Begin(now int64) {
	e.now = now
	e.horizon = math.MaxInt64
	e.intent = Intent{Peek: true}
}

// Advance makes the time a later one, and reports false if what has been seen so far rules that out.
func (e *Editor) Advance(now int64) bool {
	if now > e.horizon {
		return false
	}
	e.now = now
	return true
}

// IgnoreExpiry makes the Editor see keys that have expired like any others.
func (e *Editor) IgnoreExpiry() { e.ignoresExpiry = true }

// HasPassed reports whether a key that expires at a time would have expired.
func (e *Editor) HasPassed(at int64) bool { return at <= 0 || e.isAfter(at-1) }

func (e *Editor) expired(held *record) bool { return held.expiry() != 0 && e.isAfter(held.expiry()) }

func (e *Editor) isAfter(deadline int64) bool {
	if deadline >= e.now {
		e.horizon = min(e.horizon, deadline)
	}
	return deadline < e.now && !e.ignoresExpiry
}

// An Intent is what the command that is running means to do.
type Intent struct {
	Event string // labels its edits
	Read  bool   // its lookups count as hits and misses
	Peek  bool   // its lookups do not count as uses of the key
}

// Intend says what the following reads and changes are for.
func (e *Editor) Intend(intent Intent) { e.intent = intent }

// Now returns the transaction's time.
func (e *Editor) Now() int64 {
	e.horizon = e.now
	return e.now
}

// DB returns a database, whose index must be in range.
func (e *Editor) DB(index int) DB { return DB{e, index} }

// SlotOf returns the slot of key. Most transactions ask for the same one several times.
func (e *Editor) SlotOf(key string) slot.Slot {
	if key != e.lastKey {
		e.lastKey, e.lastSlot = key, slot.Of(key)
	}
	return e.lastSlot
}

// Edits returns the edits so far, in order. The slice is valid until End.
func (e *Editor) Edits() []Edit { return e.edits }

// Outside records a change outside the keyspace, and returns where its rows go.
func (e *Editor) Outside(revert func()) *store.Changes {
	e.undo = append(e.undo, undo{revert: revert})
	return &e.rows
}

// Footprint estimates the memory that the transaction has brought in or keeps
// for its undo. Only the difference between two calls means anything.
func (e *Editor) Footprint() int64 {
	const recordSize = 128
	return e.added + recordSize*int64(len(e.undo)+len(e.edits))
}

// A Savepoint is a moment in a transaction. The zero value is its start.
type Savepoint struct{ undo, edits, rows int }

// Savepoint returns the present moment.
func (e *Editor) Savepoint() Savepoint {
	e.settled = len(e.edits)
	return Savepoint{len(e.undo), len(e.edits), e.rows.Len()}
}

// EditsSince returns the edits since a savepoint, in order. The slice is valid until End.
func (e *Editor) EditsSince(sp Savepoint) []Edit { return e.edits[sp.edits:] }

// Changed reports whether anything has changed since sp, expiry apart.
func (e *Editor) Changed(sp Savepoint) bool {
	edits := e.EditsSince(sp)
	if len(edits) == 0 {
		return len(e.undo) > sp.undo // outside the keyspace
	}
	return slices.ContainsFunc(edits, func(edit Edit) bool { return !edit.ExpiredOrEvicted() })
}

// Rollback undoes everything since sp. Handles obtained since are then invalid.
func (e *Editor) Rollback(sp Savepoint) {
	for i := len(e.undo) - 1; i >= sp.undo; i-- {
		u := &e.undo[i]
		if u.revert == nil {
			e.ks.replace(u.location, u.old)
			continue
		}
		u.revert()
		if u.head != nil {
			u.location.grow(u.head, -u.grown)
		}
	}
	e.undo = slices.Delete(e.undo, sp.undo, len(e.undo))
	e.edits = slices.Delete(e.edits, sp.edits, len(e.edits))
	e.settled = sp.edits
	e.rows.Truncate(sp.rows)
}

// Rows returns the transaction's row changes, valid until End. Nothing can
// be rolled back afterwards.
func (e *Editor) Rows() *store.Changes {
	if e.stored() && len(e.edits) > 0 {
		e.putKeyRows()
	}
	return &e.rows
}

// Publish shows the transaction, all at once, to those who hold no lock.
func (e *Editor) Publish() {
	if len(e.edits) == 0 {
		return
	}
	counts, replaces := false, false
	for n := range e.edits {
		edit := &e.edits[n]
		if edit.OfDatabase() {
			counts, replaces = true, true
			continue
		}
		i := slices.IndexFunc(e.deltas, func(t totalsDelta) bool { return t.db == edit.db })
		if i < 0 {
			i, e.deltas = len(e.deltas), append(e.deltas, totalsDelta{db: edit.db})
		}
		t := &e.deltas[i]
		t.add(edit.slot)
		counts = counts || t.delta.Keys != 0 || t.delta.Volatile != 0
	}
	if counts {
		e.ks.counting.Lock()
		defer e.ks.counting.Unlock()
	}
	for i := range e.deltas {
		e.deltas[i].publish()
	}
	if !replaces {
		return
	}
	for _, edit := range e.edits {
		if edit.OfDatabase() {
			e.ks.committed[edit.DB].Store(e.ks.dbs[edit.DB])
		}
	}
}

// End readies the Editor for another transaction.
func (e *Editor) End() {
	if e.hits > 0 {
		e.ks.hits.Add(e.hits)
	}
	if e.misses > 0 {
		e.ks.misses.Add(e.misses)
	}
	e.hits, e.misses = 0, 0
	e.lastKey, e.lastSlot = "", 0
	e.undo = recycle(e.undo)
	e.edits = recycle(e.edits)
	e.deltas = recycle(e.deltas)
	e.settled = 0
	e.rows.Reset()
	if cap(e.scratch) > 4*maxPackedBytes {
		e.scratch = nil
	}
}

// recycle empties s, and lets go of its memory if it has grown large.
func recycle[T any](s []T) []T {
	const kept = 64
	if cap(s) > kept {
		return nil
	}
	clear(s)
	return s[:0]
}

// ExpireDue deletes up to limit expired keys of a slot, in any database, and
// returns how many. The transaction must not be rolled back afterwards.
func (e *Editor) ExpireDue(s slot.Slot, limit int) (deleted int) {
	e.locks.Lock(s)
	if e.ks.expiryHeld.Load() {
		return 0
	}
	next := int64(math.MaxInt64)
	for index, d := range e.ks.dbs {
		sh := d.keysOf(s)
		for sh != nil && sh.volatile > 0 {
			first := sh.soonest()
			if first.at >= e.now || deleted == limit {
				next = min(next, first.at)
				break
			}
			ref{e.DB(index), d.locate(s, first.held.key())}.remove(Expired)
			deleted++
		}
	}
	e.ks.due[s].Store(next)
	return deleted
}

func (e *Editor) stored() bool { return e.ks.newBucket != nil }
