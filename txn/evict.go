package txn

import (
	"time"

	"github.com/moonsett/moonsett/internal/keyspace"
)

// Evict deletes one key, as a transaction of its own, and reports false if it
// found none to delete. It passes over slots that are in use.
func (tx *Tx) Evict(policy keyspace.EvictionPolicy, samples int) bool {
	defer tx.finish()
	tx.editor.Begin(time.Now().UnixMilli())
	evicted := tx.editor.Evict(policy, samples)
	tx.commit()
	return evicted
}
