package txn

import (
	"time"

	"github.com/moonsett/moonsett/internal/keyspace"
)

// Evict deletes one key, as a transaction of its own, and reports false if there
// is none that may go. It passes over slots that are in use. If those hold most of
// the keys, it first waits a moment for one. If they hold all, it may delete nothing.
func (tx *Tx) Evict(policy keyspace.EvictionPolicy, samples int) bool {
	tx.m.evicting.Lock() // or each would find the other's slots in use
	defer tx.m.evicting.Unlock()
	defer tx.finish()
	if !tx.m.keyspace.Evictable(policy) {
		return false
	}
	tx.editor.Begin(time.Now().UnixMilli())
	victim, busy := tx.editor.ChooseVictim(policy, samples)
	if len(busy) > 0 {
		// More than the first patience, so that a hot slot's writers stand back.
		tx.m.locks.release(tx)
		tx.m.locks.waitFor(tx, busy[0], 2*patience)
		victim, _ = tx.editor.ChooseVictim(policy, samples)
	}
	tx.editor.Evict(victim)
	tx.commit()
	return true
}

// Retain adds to the Footprint the bytes that a function given to OnCommit keeps.
func (tx *Tx) Retain(bytes int) { tx.editor.Retain(bytes) }
