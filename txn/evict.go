package txn

import (
	"time"

	"github.com/moonsett/moonsett/internal/keyspace"
)

// Evict deletes one key, as a transaction of its own, and reports false if there
// is none that may go. It passes over slots that are in use. If all are, it waits
// a moment for one, and may then return without having deleted anything.
func (tx *Tx) Evict(policy keyspace.EvictionPolicy, samples int) bool {
	defer tx.finish()
	s, ok := tx.m.keyspace.EvictableSlot(policy)
	if !ok {
		return false
	}
	tx.editor.Begin(time.Now().UnixMilli())
	if !tx.editor.Evict(policy, samples) {
		// More than the first patience, so that a hot slot's writers stand back.
		if tx.m.locks.release(tx); tx.m.locks.waitFor(tx, s, 2*patience) {
			tx.editor.Evict(policy, samples)
		}
	}
	tx.commit()
	return true
}

// Retain adds to the Footprint the bytes that a function given to OnCommit keeps.
func (tx *Tx) Retain(bytes int) { tx.editor.Retain(bytes) }
