package txn

import (
	"time"

	"github.com/moonsett/moonsett/internal/slot"
)

// choreTime bounds the expiry and eviction that one transaction does for others.
const choreTime = 10 * time.Millisecond

// leaveChores asks the holder of a slot to expire and evict its keys before it unlocks. The
// expirer cannot wait for a slot, which a slow script may hold, and one that is never idle would
// otherwise keep its keys for ever.
func (t *lockTable) leaveChores(s slot.Slot) { t.locks[s].chores.Store(true) }

// doChores follows the commit, in transactions of its own.
func (tx *Tx) doChores() {
	deadline := time.Now().Add(choreTime)
	for _, s := range tx.held {
		if !tx.m.locks.locks[s].chores.Swap(false) {
			continue
		}
		for more := true; more; {
			more = tx.expireBatch(s) || tx.evictIfDue()
			tx.serveWaiters()
			if more && time.Now().After(deadline) {
				tx.m.locks.leaveChores(s)
				return
			}
		}
	}
}
