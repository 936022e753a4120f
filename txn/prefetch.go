package txn

import (
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/slot"
)

// MaxPrefetch is the most keys that Prefetch looks at.
const MaxPrefetch = keyspace.MaxPrefetch

// Prefetch brings the locks, keys and short values that the next transactions will use into the
// processor's cache, all at once, which is much faster than one by one. It is called outside Run.
// It neither waits nor allocates, and keeps none of the strings.
func (tx *Tx) Prefetch(db int, keys []string) {
	keys = keys[:min(len(keys), MaxPrefetch)]
	var slots [MaxPrefetch]slot.Slot
	for i, key := range keys {
		slots[i] = slot.Of(key)
	}
	for _, s := range slots[:len(keys)] {
		tx.m.locks.locks[s].waiting.Load()
	}
	tx.editor.Prefetch(db, keys, slots[:len(keys)])
}
