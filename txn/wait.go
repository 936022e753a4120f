package txn

import (
	"container/list"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/internal/store"
)

// A Waiter is a blocked client. It waits, holding no lock, for one of some keys to change.
//
// The transaction that makes the change also serves the waiters, oldest first,
// before it unlocks. So no later command can take what they were waiting for,
// and nobody is woken only to find nothing. Each is served in a transaction of
// its own, which may need a slot that is taken. The server cannot wait for that,
// so it leaves it to the waiter: see Resume.
type Waiter struct {
	// Custom is set, before Await, if any change at all may be what it waits for.
	// Other waiters want elements, so those that have been served leave them no hope.
	Custom bool
	// Want may be set, before Await, if many are likely to wait for the same.
	Want *Want

	db    int
	keys  []string
	serve func(tx *Tx, key string) (served bool)
	woken chan struct{}
	owner any // of the Tx that began the wait

	places []*list.Element // one for each key; guarded by the waitList's mutex

	mu          sync.Mutex // held while it is being served
	served      bool
	gone        bool
	turnPending bool        // its turn has come, but was aborted
	needs       []slot.Slot // the slots that were taken then
	seen        store.Seq
}

// NewWaiter returns a Waiter. serve is called in another client's goroutine, with
// a key that has changed. If it reports false, its changes are undone and the
// wait goes on. It may be called again even after it has reported true, if tx
// was aborted. It may abort tx itself, to keep its turn for a later Resume.
func NewWaiter(db int, keys []string, serve func(tx *Tx, key string) bool) *Waiter {
	keys = slices.Compact(slices.Sorted(slices.Values(keys)))
	return &Waiter{db: db, keys: keys, serve: serve, woken: make(chan struct{}, 1)}
}

// Woken gets a token when the waiter's client should call Resume.
func (w *Waiter) Woken() <-chan struct{} { return w.woken }

// Await starts w's wait at the commit. The transaction must hold its keys.
func (tx *Tx) Await(w *Waiter) {
	w.owner = tx.Owner
	if w.Want == nil {
		w.Want = new(Want)
	}
	tx.OnCommit(func(store.Seq) { tx.m.waiters.add(w) })
}

// Cancel makes sure that w is not served from now on, and reports false if it has
// been. Any goroutine may call it. The waiter's client must still Leave.
func (w *Waiter) Cancel() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.gone = true
	return !w.served
}

// Resume reports whether w has been served. If its turn has come but a slot was
// taken, Resume first waits for that slot and serves the queue.
func (tx *Tx) Resume(w *Waiter) (served bool, err error) {
	w.mu.Lock()
	owed, needs := w.turnPending, w.needs
	w.mu.Unlock()
	if owed {
		tx.declared = append(tx.declared, needs...)
		err = tx.serveKeys(w.db, w.keys)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.served, err
}

// Leave ends w's wait, and reports whether it was served first.
func (tx *Tx) Leave(w *Waiter) (served bool) {
	w.mu.Lock()
	served, skipped := w.served, w.turnPending
	w.gone = true
	w.mu.Unlock()
	if served {
		tx.Observe(w.seen)
		return true
	}
	tx.m.waiters.remove(w)
	// Those behind it are owed the turn that it did not take.
	if skipped {
		tx.passOn(w.db, w.keys)
	}
	return false
}

// passOn serves the queues of some keys, and tries again while an overdue script holds one.
func (tx *Tx) passOn(db int, keys []string) {
	const overdueRetry = 10 * time.Millisecond
	for tx.serveKeys(db, keys) != nil {
		tx.ExpectDelay()
		time.Sleep(overdueRetry)
	}
}

// serveKeys serves the queues of some keys, as if those had changed.
func (tx *Tx) serveKeys(db int, keys []string) error {
	for _, key := range keys {
		tx.Declare(key)
	}
	return tx.Run(func() error {
		for _, key := range keys {
			tx.ready = append(tx.ready, dbKey{db, key})
		}
		return nil
	})
}

var (
	errNotServed = errors.New("nothing for the waiter")
	errClaimed   = errors.New("the key is kept for another client")
)

// serveWaiters serves those who wait for what tx has committed. Serving one may
// make further keys ready.
func (tx *Tx) serveWaiters() {
	for i := 0; i < len(tx.ready); i++ { //nolint:intrange // it grows meanwhile
		k := tx.ready[i]
		// What one custom waiter did may be what another, ahead of it, waits for.
		for again := true; again; {
			custom := tx.m.waiters.custom(k) > 0
			again = tx.serveQueue(k) && custom
		}
		tx.m.waiters.served(k)
	}
	tx.ready = recycle(tx.ready)
}

// serveQueue gives a turn to each of k's waiters that may need one, and reports
// whether any was served.
func (tx *Tx) serveQueue(k dbKey) (progress bool) {
	// All see the same time, or a key that expired meanwhile would go to a latecomer.
	now := time.Now().UnixMicro()
	skipped := map[string]bool{} // the kinds of Want that the key has nothing for
	for w, more := tx.m.waiters.after(k, nil), true; w != nil && more; {
		next := tx.m.waiters.after(k, w)
		var served bool
		if !skipped[w.Want.Kind] {
			served, more = tx.serve(w, k, now, skipped)
		}
		w, progress = next, progress || served
	}
	return progress
}

// serve gives w its turn. more tells whether the next waiter should get one.
func (tx *Tx) serve(w *Waiter, k dbKey, now int64, skipped map[string]bool) (served, more bool) {
	// Nothing is altered during a turn, which thus has no facts to check, and never waits with w.mu.
	tx.m.versions.mu.RLock()
	defer tx.m.versions.mu.RUnlock()
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.served || w.gone {
		return false, true
	}
	// The changes are the waiter's, whoever makes them.
	defer func(owner any) { tx.Owner = owner }(tx.Owner)
	tx.Owner = w.owner
	w.Want.missed = false
	declared := len(tx.declared)
	// An earlier waiter's turn may have moved the clock on.
	tx.beginAttempt(max(now, tx.clock.latest))
	defer tx.endAttempt()
	tx.Settle()
	err := tx.Try(func() error {
		existed := tx.DB(k.db).Exists(k.key)
		if !existed && tx.m.waiters.claimed(k, true) > 0 {
			return errClaimed
		}
		if !w.serve(tx, k.key) {
			return errNotServed
		}
		more = !existed || tx.DB(k.db).Exists(k.key)
		return nil
	})
	if err == nil {
		err = tx.commitOrAbort()
	}
	switch {
	case tx.aborted != nil:
		tx.aborted, more = nil, false
		w.turnPending, w.needs = true, append(slices.Clone(w.needs), tx.declared[declared:]...)
	case errors.Is(err, errClaimed):
		w.turnPending, w.needs = false, nil
		return false, false
	case err != nil:
		w.turnPending, w.needs = false, nil
		return false, !w.Want.missed || !tx.m.waiters.skipKind(k, skipped, w.Want.Kind, w.Want.found)
	default:
		tx.m.waiters.remove(w)
		w.served = true
		w.turnPending = false
		w.seen = tx.seen
	}
	select {
	case w.woken <- struct{}{}:
	default:
	}
	return w.served, more
}
