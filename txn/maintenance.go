package txn

import (
	"time"

	"github.com/moonsett/moonsett/internal/slot"
)

// maintenanceTime bounds the expiry and eviction that one transaction does for others.
const maintenanceTime = 10 * time.Millisecond

// requestMaintenance asks the holder of a slot to expire and evict its keys before it unlocks.
// Active expiry cannot wait for a slot, which a slow script may hold, so a slot that is never idle
// would otherwise keep its keys for ever.
func (t *lockTable) requestMaintenance(s slot.Slot) { t.locks[s].maintenance.Store(true) }

// doMaintenance expires and evicts keys in those held slots for which that was requested. It runs
// after the commit, in transactions of its own.
func (tx *Tx) doMaintenance() {
	deadline := time.Now().Add(maintenanceTime)
	for _, s := range tx.held {
		if !tx.m.locks.locks[s].maintenance.Swap(false) {
			continue
		}
		for more := true; more; {
			more = tx.expireBatch(s) || tx.evictIfDue()
			tx.serveWaiters()
			if more && time.Now().After(deadline) {
				tx.m.locks.requestMaintenance(s)
				return
			}
		}
	}
}
