package keyspace

import "github.com/moonsett/moonsett/internal/slot"

// A DB is a numbered database as one transaction sees it. Keys that have
// expired are deleted as they are met, and so never seen.
type DB struct {
	e     *Editor
	index int
}

func (db DB) ref(key string) ref {
	s := db.e.SlotOf(key)
	db.e.locks.Lock(s)
	d := db.e.ks.dbs[db.index]
	db.e.lastDB = db.index
	return ref{db, d.locate(s, key)}
}

// Exists reports whether key exists.
func (db DB) Exists(key string) bool { return db.ref(key).live() != nil }

// Type returns the name of key's type, or "none".
func (db DB) Type(key string) string {
	held := db.ref(key).live()
	if held == nil {
		return "none"
	}
	return encodings[held.encoding()].typeName
}

// Delete deletes key at constant cost, and reports whether it existed.
func (db DB) Delete(key string) bool {
	r := db.ref(key)
	if r.live() == nil {
		return false
	}
	r.remove(Deleted)
	return true
}

// Expiry returns when key expires, in Unix milliseconds, or zero for never.
func (db DB) Expiry(key string) (at int64, exists bool) {
	held := db.ref(key).live()
	if held == nil {
		return 0, false
	}
	return held.expiry(), true
}

// Expire sets when key expires, if it exists. A time that has come deletes it.
func (db DB) Expire(key string, at int64) {
	if db.e.HasPassed(at) {
		db.Delete(key)
	} else {
		db.retime(key, at)
	}
}

// DeleteIfExpired deletes key if it has expired, even while HoldExpiry is in force. It reports whether the key
// is then missing, or has no expiry time.
func (db DB) DeleteIfExpired(key string) (settled bool) {
	r := db.ref(key)
	held := r.held()
	if held != nil && db.e.expired(held) {
		r.remove(Expired)
		return true
	}
	return held == nil || held.expiry() == 0
}

// Persist removes key's expiry time, and reports whether it had one.
func (db DB) Persist(key string) bool { return db.retime(key, 0) }

func (db DB) retime(key string, at int64) bool {
	r := db.ref(key)
	held := r.live()
	if held == nil || at == 0 && held.expiry() == 0 {
		return false
	}
	value := held.entry()
	value.expireAt = at
	r.swap(newRecord(key, &value))
	if at == 0 {
		r.note(Persisted, held.encoding())
	} else {
		r.note(Retimed, held.encoding())
	}
	return true
}

// Move hands the value and expiry time of key, which must exist, to another
// key, whatever that held. Its cost does not depend on the value.
func (db DB) Move(key string, to DB, newKey string) {
	from, target := db.ref(key), to.ref(newKey)
	old := from.swap(nil)
	from.note(Moved, old.encoding())
	target.take(old.entry())
}

// Copy gives another key a copy of the value and expiry time of key, which must exist, whatever
// that other key held.
func (db DB) Copy(key string, to DB, newKey string) {
	value := db.ref(key).held().entry()
	if value.coll != nil {
		value.coll = value.coll.clone()
	}
	to.ref(newKey).put(value)
}

// Flush deletes every key, at constant cost.
func (db DB) Flush() {
	e := db.e
	e.locks.LockAll()
	old := e.ks.dbs[db.index]
	if _, occupied := old.nextOccupied(0); !occupied {
		db.install(old, Flushed)
		return
	}
	fresh := new(database)
	if e.stored() {
		fresh.bucket = e.ks.newBucket()
		e.rows.Drop(old.bucket)
	}
	db.install(fresh, Flushed)
}

// Swap trades keys with another database, at constant cost.
func (db DB) Swap(other DB) {
	db.e.locks.LockAll()
	mine, theirs := db.e.ks.dbs[db.index], db.e.ks.dbs[other.index]
	if mine != theirs {
		db.install(theirs, Swapped)
		other.install(mine, Swapped)
	}
}

func (db DB) install(d *database, why EditKind) {
	e := db.e
	old := e.ks.dbs[db.index]
	e.ks.dbs[db.index] = d
	e.undo = append(e.undo, undo{revert: func() { e.ks.dbs[db.index] = old }})
	e.edits = append(e.edits, Edit{Kind: why, DB: db.index})
	e.locks.Replacing(db.index, func(key string) bool {
		s := slot.Of(key)
		before, after := old.locate(s, key).held(), d.locate(s, key).held()
		return before != nil && !e.expired(before) || after != nil && !e.expired(after)
	})
	if e.stored() && d != old {
		putDatabaseRow(&e.rows, db.index, d)
	}
}
