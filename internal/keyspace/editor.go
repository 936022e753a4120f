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
	// Survey notes that the transaction has read about slots it does not hold.
	Survey()
}

// An Edit says what a transaction did to a key, or to a whole database.
type Edit struct {
	Kind EditKind
	DB   int
	Key  string

	db   *database // the key's, or the one that went
	slot slot.Slot
	came *database // the one that took its place
}

// An EditKind is one of the things that can happen to a key.
type EditKind uint8

// The kinds of edit.
const (
	Created  EditKind = iota + 1 // the key did not exist
	Replaced                     // it got a whole new value
	Changed                      // a part of its value changed
	Retimed                      // its expiry time was set or removed
	Deleted
	Emptied // it was deleted with its last element
	Expired
	Flushed // the database was emptied; Key is unset
	Swapped // the database traded places with another; Key is unset
)

// OfDatabase reports whether the edit is to a whole database.
func (e Edit) OfDatabase() bool { return e.Kind == Flushed || e.Kind == Swapped }

// Slot returns the slot of the edited key.
func (e Edit) Slot() slot.Slot { return e.slot }

// Affects reports whether a Flushed or Swapped edit took key away or brought it
// in. Every slot must be held.
func (e Edit) Affects(key string, now int64) bool {
	s := slot.Of(key)
	before, after := place{e.db, s, key}.entry(), place{e.came, s, key}.entry()
	return before != nil || after != nil && !after.expired(now)
}

func (e Edit) place() place { return place{e.db, e.slot, e.Key} }

// An Editor reads and changes a Keyspace for one transaction at a time. Changes
// are made in place. A transaction goes Begin, any number of changes and
// rollbacks, Rows, Publish.
type Editor struct {
	ks    *Keyspace
	locks Locks
	now   int64

	undo  []undo
	edits []Edit
	// settled is the number of edits at the latest savepoint. A new edit is
	// never merged with one of those.
	settled int
	// rows gets element rows as they change. Key rows are added at the end, once
	// for each key.
	rows    store.Changes
	scratch []byte
	tallies []tally
	// added counts the bytes of the values that have ever been put in.
	added int64
}

// An undo takes back one change.
type undo struct {
	// For a change within a collection, or outside any key:
	revert func()
	// For a change within a collection, which made it grow by so many bytes:
	head  *header
	grown int64
	// For a change to a key. Without revert, the key goes back to old.
	place   place
	old     entry
	existed bool
}

// NewEditor returns an Editor that works under locks.
func (ks *Keyspace) NewEditor(locks Locks) *Editor { return &Editor{ks: ks, locks: locks} }

// Begin starts a transaction, throughout which the time is now, in Unix
// milliseconds.
func (e *Editor) Begin(now int64) { e.now = now }

// Now returns the transaction's time.
func (e *Editor) Now() int64 { return e.now }

// DB returns a database, whose index must be in range.
func (e *Editor) DB(index int) DB { return DB{e, index} }

// Edits returns the edits so far, in order. The slice is valid until Publish.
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

// Rollback undoes everything since sp. Handles obtained since are then invalid.
func (e *Editor) Rollback(sp Savepoint) {
	for i := len(e.undo) - 1; i >= sp.undo; i-- {
		switch u := &e.undo[i]; {
		case u.revert != nil:
			u.revert()
			if u.head != nil {
				u.place.grow(u.head, -u.grown)
			}
		case u.existed:
			e.ks.replace(u.place, &u.old)
		default:
			e.ks.replace(u.place, nil)
		}
	}
	e.undo = slices.Delete(e.undo, sp.undo, len(e.undo))
	e.edits = slices.Delete(e.edits, sp.edits, len(e.edits))
	e.settled = sp.edits
	e.rows.Truncate(sp.rows)
}

// Rows returns the transaction's row changes, valid until Publish. Nothing can
// be rolled back afterwards.
func (e *Editor) Rows() *store.Changes {
	if e.stored() {
		e.putKeyRows()
	}
	return &e.rows
}

// Publish ends the transaction, and shows it to those who hold no lock.
func (e *Editor) Publish() {
	for _, edit := range e.edits {
		if edit.OfDatabase() {
			e.ks.committed[edit.DB].Store(e.ks.dbs[edit.DB])
			continue
		}
		i := slices.IndexFunc(e.tallies, func(t tally) bool { return t.db == edit.db })
		if i < 0 {
			i, e.tallies = len(e.tallies), append(e.tallies, tally{db: edit.db})
		}
		e.tallies[i].add(edit.slot)
	}
	for i := range e.tallies {
		e.tallies[i].publish()
	}
	e.undo, e.edits, e.tallies, e.settled = recycle(e.undo), recycle(e.edits), recycle(e.tallies), 0
	if e.rows.Reset(); cap(e.scratch) > 4*maxPackedBytes {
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
	next := int64(math.MaxInt64)
	for index, d := range e.ks.dbs {
		sh := d.shards[s]
		for sh != nil && sh.deadlines != nil && sh.deadlines.Len() > 0 {
			first, _ := sh.deadlines.Min()
			if first.at >= e.now || deleted == limit {
				next = min(next, first.at)
				break
			}
			ref{e.DB(index), place{d, s, first.key}}.remove(Expired)
			deleted++
		}
	}
	e.ks.due[s].Store(next)
	return deleted
}

func (e *Editor) stored() bool { return e.ks.newGroup != nil }

// A ref is a key as a transaction sees it. Its methods are the only mutators.
type ref struct {
	in DB
	place
}

// live returns what the key holds, or nil. It deletes a key that has expired.
func (r ref) live() *entry {
	held := r.entry()
	if held != nil && held.expired(r.in.e.now) {
		r.remove(Expired)
		return nil
	}
	return held
}

// put gives the key a whole new value, or a first one.
func (r ref) put(value entry) {
	r.in.e.added += value.size(r.key)
	r.take(value)
}

// take is put for a value that another key has given up.
func (r ref) take(value entry) {
	old, existed := r.swap(&value)
	r.discard(old)
	if existed && old.expired(r.in.e.now) {
		r.note(Expired)
		existed = false
	}
	if existed {
		r.note(Replaced)
	} else {
		r.note(Created)
	}
}

// remove deletes the key, which exists.
func (r ref) remove(why EditKind) {
	old, _ := r.swap(nil)
	r.discard(old)
	r.note(why)
}

// swap changes what the key holds, and leaves the old value's rows alone.
func (r ref) swap(value *entry) (old entry, existed bool) {
	e := r.in.e
	old, existed = e.ks.replace(r.place, value)
	e.undo = append(e.undo, undo{place: r.place, old: old, existed: existed})
	return old, existed
}

// discard drops the rows of a value that no key holds any longer.
func (r ref) discard(old entry) {
	if g := old.group(); g != 0 {
		r.in.e.rows.Drop(g)
	}
}

// changed records a change that has been made within the key's collection, and
// made it grow by so many bytes.
func (r ref) changed(c collection, grown int, revert func()) {
	e := r.in.e
	if _, padded := c.(*blob); padded {
		e.added += int64(grown) // no row shows the zeros
	}
	r.grow(c.head(), int64(grown))
	e.undo = append(e.undo, undo{revert: revert, head: c.head(), grown: int64(grown), place: r.place})
	r.note(Changed)
}

func (p place) grow(h *header, bytes int64) {
	h.bytes += bytes
	p.db.shards[p.slot].bytes += bytes
}

// putElement records the new value of an element's row.
func (r ref) putElement(c collection, name, value string) {
	r.in.e.added += int64(len(name) + len(value))
	if g := c.head().group; g != 0 {
		r.in.e.putRow(g, name, value)
	}
}

// deleteElement records that an element's row is gone.
func (r ref) deleteElement(c collection, name string) {
	if g := c.head().group; g != 0 {
		r.in.e.rows.Delete(g, name)
	}
}

func (r ref) note(kind EditKind) {
	e := r.in.e
	edit := Edit{Kind: kind, DB: r.in.index, Key: r.key, db: r.db, slot: r.slot}
	if n := len(e.edits); n == e.settled || e.edits[n-1] != edit {
		e.edits = append(e.edits, edit)
	}
}
