package txn

import (
	"math"
	"slices"
	"time"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/slot"
)

// A clock is the time that one attempt at a transaction sees, in Unix microseconds.
//
// An attempt judges all expiry by one timestamp, which it takes once it has its declared slots. A
// slot that it takes later may have been used since, by a transaction with a later timestamp. To go
// on would show it the future, or have it change the past. So it moves its timestamp forward, if
// nothing that it has seen could tell, and otherwise starts again with that slot declared.
//
// Invariant: of two transactions that use a slot, of which either writes it, the later has a
// timestamp no earlier than any time that the other has seen.
type clock struct {
	now    int64
	first  int64 // the first reading of Time
	latest int64 // of the timestamp and those readings
	// behind is set if the attempt holds a slot that was read after its timestamp. It may read that too.
	behind bool
}

func (tx *Tx) startClock(now int64) {
	tx.clock = clock{now: now, first: math.MaxInt64, latest: now}
	tx.editor.Begin(now / 1000)
}

// Now returns the transaction's timestamp, in Unix milliseconds.
func (tx *Tx) Now() int64 { return tx.editor.Now() }

// HasPassed reports whether a key that expires at a time would have expired.
func (tx *Tx) HasPassed(at int64) bool { return tx.editor.HasPassed(at) }

// Time reads the running clock, for a client to see.
func (tx *Tx) Time() time.Time {
	now := time.Now()
	tx.clock.first = min(tx.clock.first, now.UnixMicro())
	tx.clock.latest = max(tx.clock.latest, now.UnixMicro())
	return now
}

// catchUp reports whether the attempt may use a slot that it has only just taken.
func (tx *Tx) catchUp(s slot.Slot) bool {
	l, c := &tx.m.locks.locks[s], &tx.clock
	switch {
	case l.usedAt <= c.now:
		return true
	case l.usedAt > time.Now().UnixMicro():
		return true // the system's clock has been set back
	case tx.advance(l.usedAt):
		return true
	}
	c.behind = true
	// A reader may have found a key expired, and left it there.
	return !tx.m.keyspace.Due(s, l.usedAt/1000) && (l.writtenAt <= c.now || tx.advance(l.writtenAt))
}

// advance moves the timestamp forward, unless what the attempt has seen so far could tell.
func (tx *Tx) advance(to int64) bool {
	c := &tx.clock
	if to > c.first || !tx.editor.Advance(to/1000) {
		return false
	}
	c.now, c.latest = to, max(c.latest, to)
	return true
}

// changesThePast reports whether the attempt has written a slot that was read after its timestamp.
func (tx *Tx) changesThePast() bool {
	return tx.clock.behind && slices.ContainsFunc(tx.editor.Edits(), func(edit keyspace.Edit) bool {
		return tx.m.locks.locks[edit.Slot()].usedAt > tx.clock.now
	})
}
