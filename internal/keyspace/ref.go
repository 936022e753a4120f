package keyspace

import "slices"

// A ref is a key as a transaction sees it. Its methods are the only mutators.
type ref struct {
	in DB
	location
}

// live returns the key's record, or nil. It deletes a key that has expired.
func (r ref) live() *record {
	e, held := r.in.e, r.held()
	if held != nil && e.expired(held) {
		held = nil
		if !e.ks.expiryHeld.Load() {
			r.remove(Expired)
		}
	}
	if held != nil && !e.intent.Peek {
		held.setUsage(e.touched(held.usage()))
	}
	if e.intent.Read && held != nil {
		e.hits++
	} else if e.intent.Read {
		e.misses++
	}
	return held
}

// put gives the key a whole new value, or a first one.
func (r ref) put(value entry) {
	held := r.take(value)
	r.in.e.added += held.size()
}

// take gives the key a value that another key has given up. That adds nothing to the Footprint.
func (r ref) take(value entry) *record {
	e := r.in.e
	value.usage = newUsage(e.now)
	if e.ks.lfu.Load() != nil {
		// A key's frequency outlasts its value.
		if old := r.held(); old != nil {
			value.usage = e.touched(old.usage())
		}
	}
	held := newRecord(r.key, &value)
	what := Created
	if old := r.swap(held); old != nil {
		r.discard(old)
		if e.expired(old) {
			r.note(Expired, old.encoding())
		} else {
			what = Replaced
		}
	}
	r.note(what, held.encoding())
	return held
}

// remove deletes the key, which exists.
func (r ref) remove(why EditKind) {
	old := r.swap(nil)
	r.discard(old)
	r.note(why, old.encoding())
}

// swap changes the key's record, and leaves the old value's rows alone. Either may be nil.
func (r ref) swap(held *record) (old *record) {
	e := r.in.e
	old = e.ks.replace(r.location, held)
	e.undo = append(e.undo, undo{location: r.location, old: old})
	return old
}

// discard drops the rows of a value that no key holds any longer.
func (r ref) discard(old *record) {
	if g := old.bucket(); g != 0 {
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
	e.undo = append(e.undo, undo{revert: revert, head: c.head(), grown: int64(grown), location: r.location})
	r.note(Changed, c.encoding())
}

func (p location) grow(h *header, bytes int64) {
	h.bytes += bytes
	p.db.keysOf(p.slot).pending.Bytes += bytes
}

// putElement records the new value of an element's row.
func (r ref) putElement(c collection, name, value string) {
	r.in.e.added += int64(len(name) + len(value))
	if g := c.head().bucket; g != 0 {
		r.in.e.rows.PutString(g, name, value)
	}
}

// deleteElement records that an element's row is gone.
func (r ref) deleteElement(c collection, name string) {
	if g := c.head().bucket; g != 0 {
		r.in.e.rows.Delete(g, name)
	}
}

// note adds an edit, unless the command's last one already says as much.
func (r ref) note(what EditKind, value encoding) {
	e := r.in.e
	e.edits = append(e.edits, Edit{})
	n := len(e.edits) - 1
	edit := &e.edits[n] // filled in place, since the copy of a literal stalls the processor
	edit.Kind, edit.Event, edit.value = what, e.intent.Event, value
	edit.DB, edit.db = r.in.index, r.db
	edit.Key, edit.hash, edit.slot = r.key, r.hash, r.slot
	if n > e.settled && what == Changed {
		last := e.edits[n-1]
		if last.Kind == Created || last.Kind == Replaced {
			last.Kind = Changed
		}
		if last == *edit {
			e.edits = slices.Delete(e.edits, n, n+1)
		}
	}
}
