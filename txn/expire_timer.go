package txn

import (
	"sync"
	"time"
)

// Waiting returns the number of waiters for a key that have Custom set, as those of plugins do.
func (tx *Tx) Waiting(db int, key string) int {
	tx.Lock(key)
	return tx.m.waiters.custom(dbKey{db, key})
}

// ExpireOnTime has a key deleted the moment that it expires, rather than at the next round of active
// expiry. A waiter calls it if it needs the key to go, as one does that waits for a lock.
//
// joining is set for a new waiter. If that finds the key missing, it has stood back
// for others who may since have left, so the queue is served at the commit.
func (tx *Tx) ExpireOnTime(db int, key string, joining bool) {
	k := dbKey{db, key}
	if at, exists := tx.DB(db).Expiry(key); at != 0 {
		tx.m.expiryTimers.set(k, at)
	} else if !exists && joining {
		tx.ready = append(tx.ready, k)
	}
}

// expiryTimers start a round of active expiry ahead of time. There is at most one for each key.
type expiryTimers struct {
	fired chan struct{}

	mu    sync.Mutex
	byKey map[dbKey]expiryTimer
}

type expiryTimer struct {
	at    int64
	timer *time.Timer
}

// maxTimerDelay is how far ahead a timer is set at most, so that the one for a key which has gone
// early does not linger. Later keys are left to the regular rounds.
const maxTimerDelay = time.Minute

func (a *expiryTimers) set(k dbKey, at int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	old, wait := a.byKey[k], time.Until(time.UnixMilli(at))+time.Millisecond
	if old.at == at || wait > maxTimerDelay {
		return
	}
	if old.timer != nil {
		old.timer.Stop()
	}
	a.byKey[k] = expiryTimer{at, time.AfterFunc(wait, func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		if a.byKey[k].at == at {
			delete(a.byKey, k)
		}
		select {
		case a.fired <- struct{}{}:
		default:
		}
	})}
}
