package txn

import (
	"time"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/slot"
)

// An Eviction says how to choose the keys that go.
type Eviction struct {
	Policy  keyspace.EvictionPolicy
	Samples int
}

// SetEviction sets what says whether keys must go now, and which. It must come before any transaction.
func (m *Manager) SetEviction(due func() (Eviction, bool)) { m.eviction = due }

// Evict deletes one key, as a transaction of its own, and reports false if there
// is none that may go. It passes over slots that are in use. If those hold most of
// the keys, it asks their holders to evict, and waits a moment for one. If they
// hold all, it may delete nothing.
func (tx *Tx) Evict(how Eviction) bool {
	tx.m.evicting.Lock() // or each would find the other's slots in use
	defer tx.m.evicting.Unlock()
	defer tx.finish()
	if !tx.m.keyspace.Evictable(how.Policy) {
		return false
	}
	victim, busy := tx.chooseVictim(how)
	if len(busy) > 0 {
		for _, s := range busy {
			tx.m.locks.requestMaintenance(s)
		}
		// Longer than the first timeout, so that a hot slot's writers stand back.
		tx.m.locks.release(tx)
		tx.m.locks.waitFor(tx, busy[0], 2*firstLockTimeout)
		victim, _ = tx.chooseVictim(how)
	}
	tx.editor.Evict(victim)
	tx.commit()
	return true
}

func (tx *Tx) chooseVictim(how Eviction) (victim keyspace.Victim, busy []slot.Slot) {
	tx.startClock(time.Now().UnixMicro())
	return tx.editor.ChooseVictim(how.Policy, how.Samples)
}

// evictIfDue evicts one key if memory is over the limit, without letting go of the slots that tx
// holds. It reports whether a key has gone.
func (tx *Tx) evictIfDue() bool {
	if tx.m.eviction == nil {
		return false
	}
	how, due := tx.m.eviction()
	if !due || !tx.m.keyspace.Evictable(how.Policy) {
		return false
	}
	held := len(tx.held)
	victim, _ := tx.chooseVictim(how)
	tx.editor.Evict(victim)
	evicted := len(tx.editor.Edits()) > 0
	tx.commit()
	tx.serveWaiters()
	tx.m.locks.releaseFrom(tx, held)
	return evicted
}

// Retain adds to the Footprint the bytes that a function given to OnCommit keeps.
func (tx *Tx) Retain(bytes int) { tx.editor.Retain(bytes) }
