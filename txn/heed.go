package txn

import (
	"sync"
	"time"
)

// Waiting returns the number of custom waiters for a key.
func (tx *Tx) Waiting(db int, key string) int {
	tx.Lock(key)
	return tx.m.waiters.custom(dbKey{db, key})
}

// Heed is for a waiter that wants a key to go. It has the key deleted the moment
// that it expires, rather than at the expirer's next round.
//
// joining is set for a new waiter. If that finds the key missing, it has stood back
// for others who may since have left, so the queue is served at the commit.
func (tx *Tx) Heed(db int, key string, joining bool) {
	k := dbKey{db, key}
	if at, exists := tx.DB(db).Expiry(key); at != 0 {
		tx.m.alarms.set(k, at)
	} else if !exists && joining {
		tx.ready = append(tx.ready, k)
	}
}

// alarms wake the expirer out of turn. There is at most one for each key.
type alarms struct {
	ring chan struct{}

	mu    sync.Mutex
	byKey map[dbKey]alarm
}

type alarm struct {
	at    int64
	timer *time.Timer
}

// maxAlarm is how far ahead an alarm is set at most, so that the one for a key which
// has gone early does not linger. Later keys are left to the expirer's rounds.
const maxAlarm = time.Minute

func (a *alarms) set(k dbKey, at int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	old, wait := a.byKey[k], time.Until(time.UnixMilli(at))+time.Millisecond
	if old.at == at || wait > maxAlarm {
		return
	}
	if old.timer != nil {
		old.timer.Stop()
	}
	a.byKey[k] = alarm{at, time.AfterFunc(wait, func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		if a.byKey[k].at == at {
			delete(a.byKey, k)
		}
		select {
		case a.ring <- struct{}{}:
		default:
		}
	})}
}
