package keyspace

// A ref is a key as a transaction sees it. Its methods are the only mutators.
type ref struct {
	in DB
	location
}

// live returns what the key holds, or nil. It deletes a key that has expired.
func (r ref) live() *entry {
	e, held := r.in.e, r.entry()
	if held != nil && e.expired(held) {
		held = nil
		if !e.ks.expiryHeld.Load() {
			r.remove(Expired)
		}
	}
	if held != nil && !e.intent.Peek {
		e.touch(&held.usage)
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
	r.in.e.added += value.size(r.key)
	r.take(value)
}

// take gives the key a value that another key has given up. That adds nothing to the Footprint.
func (r ref) take(value entry) {
	e := r.in.e
	value.usage = newUsage(e.now)
	if e.ks.lfu.Load() != nil {
		// A key's frequency outlasts its value.
		if held := r.entry(); held != nil {
			value.usage = held.usage
			e.touch(&value.usage)
		}
	}
	old, existed := r.swap(&value)
	r.discard(old)
	if existed && e.expired(&old) {
		r.note(Expired, old.encoding())
		existed = false
	}
	if existed {
		r.note(Replaced, value.encoding())
	} else {
		r.note(Created, value.encoding())
	}
}

// remove deletes the key, which exists.
func (r ref) remove(why EditKind) {
	old, _ := r.swap(nil)
	r.discard(old)
	r.note(why, old.encoding())
}

// swap changes what the key holds, and leaves the old value's rows alone.
func (r ref) swap(value *entry) (old entry, existed bool) {
	e := r.in.e
	old, existed = e.ks.replace(r.location, value)
	e.undo = append(e.undo, undo{location: r.location, old: old, existed: existed})
	return old, existed
}

// discard drops the rows of a value that no key holds any longer.
func (r ref) discard(old entry) {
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
	p.db.keysOf(p.slot).bytes += bytes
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
	edit := Edit{Kind: what, DB: r.in.index, Key: r.key, Event: e.intent.Event, value: value, db: r.db, slot: r.slot}
	if n := len(e.edits); n > e.settled && what == Changed {
		last := e.edits[n-1]
		if last.Kind == Created || last.Kind == Replaced {
			last.Kind = Changed
		}
		if last == edit {
			return
		}
	}
	e.edits = append(e.edits, edit)
}
