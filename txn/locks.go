package txn

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/internal/store"
)

// firstLockTimeout is how long a transaction at first waits for one slot while it holds
// others.
const firstLockTimeout = time.Millisecond

// The lockTable has one exclusive lock for each slot, and after those one for each Guard.
//
// A transaction takes the slots that it declared in ascending order. If one is not free within its
// timeout, it lets go of all the others, waits for that one alone, and then goes for the rest again
// with twice the timeout. A slot that it did not declare it may only try for.
//
// Invariants:
//  1. Nobody waits for a slot while holding a higher one, so there is no deadlock.
//  2. Whoever waits while holding a slot gives up in bounded time, so a slow
//     script holds up only those who need its slots.
//  3. The timeout grows, so a transaction that needs many slots gets them in the end.
//  4. A free slot goes to whoever comes first, which keeps a hot key from costing
//     a goroutine switch for each command; but not while a waiter is past its first
//     timeout.
//
// Plain mutexes taken in order would be simpler, but MSET a b behind a slow
// script on b would then hold up a too, and nobody could be told BUSY.
type lockTable struct {
	locks [lockCount]lock
	// overdueSignal is closed, and replaced, whenever a holder becomes overdue.
	overdueSignal atomic.Pointer[chan struct{}]
	// Only a transaction that finds a slot taken counts anything.
	waits, waited, restarts atomic.Int64
}

const lockCount = slot.Count + guards

// LockStats counts how transactions have got in each other's way.
type LockStats struct {
	// Waits counts the attempts that found a declared slot taken, once their wait is over.
	Waits    int64
	WaitTime time.Duration
	// Restarts counts the attempts that were undone, to run again.
	Restarts int64
}

// LockStats returns the counts since the start.
func (m *Manager) LockStats() LockStats {
	t := m.locks
	return LockStats{Waits: t.waits.Load(), WaitTime: time.Duration(t.waited.Load()), Restarts: t.restarts.Load()}
}

// A lock fills one cache line. Across two it would cost most requests another miss.
type lock struct {
	holder   atomic.Pointer[Tx]
	waiting  atomic.Int32
	starving atomic.Int32 // the waiters that have timed out
	// freed gets a token when the lock is released with waiters. The first of those makes it.
	freed       atomic.Pointer[chan struct{}]
	maintenance atomic.Bool // see requestMaintenance

	// These are guarded by the lock.
	written           store.Seq // the last commit to the slot
	writtenAt, usedAt int64     // the latest time that its writers have seen, and any of its users

	_ [8]byte
}

// addWaiter counts one, and returns the channel that it must wait on.
func (l *lock) addWaiter() <-chan struct{} {
	if l.freed.Load() == nil {
		l.freed.CompareAndSwap(nil, new(make(chan struct{}, 1)))
	}
	l.waiting.Add(1)
	return *l.freed.Load()
}

func newLockTable() *lockTable {
	t := new(lockTable)
	t.overdueSignal.Store(new(make(chan struct{})))
	return t
}

// acquire takes the slots, which are sorted, and adds them to tx.held. If it
// would have to wait for an overdue holder, it takes none and returns that
// holder's error.
func (t *lockTable) acquire(tx *Tx, slots []slot.Slot) error {
	if t.tryAll(tx, slots) {
		return nil
	}
	tx.ExpectDelay()
	start := time.Now()
	err := t.contend(tx, slots)
	t.waits.Add(1)
	t.waited.Add(int64(time.Since(start)))
	return err
}

// contend takes the slots the slow way: it waits for each that is taken, and backs off at a
// timeout.
func (t *lockTable) contend(tx *Tx, slots []slot.Slot) error {
	for wait := firstLockTimeout; ; wait *= 2 {
		i := slices.IndexFunc(slots, func(s slot.Slot) bool { return !t.try(tx, s) && !t.waitFor(tx, s, wait) })
		if i < 0 {
			return nil
		}
		t.release(tx)
		if err := t.waitAlone(tx, slots[i]); err != nil {
			return err
		}
		if !t.tryAll(tx, slots[:i]) {
			t.release(tx) // a lower slot is taken, and must be waited for first
		}
	}
}

func (t *lockTable) holds(tx *Tx, s slot.Slot) bool { return t.locks[s].holder.Load() == tx }

// try reports whether tx holds s, or could take it at once.
func (t *lockTable) try(tx *Tx, s slot.Slot) bool {
	l := &t.locks[s]
	return l.holder.Load() == tx || l.starving.Load() == 0 && t.take(tx, s)
}

// tryAll takes the slots in order, without waiting. It stops at the first that is taken, and
// reports whether it got them all.
func (t *lockTable) tryAll(tx *Tx, slots []slot.Slot) bool {
	return !slices.ContainsFunc(slots, func(s slot.Slot) bool { return !t.try(tx, s) })
}

func (t *lockTable) take(tx *Tx, s slot.Slot) bool {
	l := &t.locks[s]
	if !l.holder.CompareAndSwap(nil, tx) {
		return false
	}
	tx.held = append(tx.held, s)
	return true
}

// waitFor reports whether tx got s within the given time.
func (t *lockTable) waitFor(tx *Tx, s slot.Slot, limit time.Duration) bool {
	l := &t.locks[s]
	freed := l.addWaiter()
	defer l.waiting.Add(-1)
	if t.try(tx, s) {
		return true
	}
	if limit > firstLockTimeout {
		l.starving.Add(1)
		defer l.starving.Add(-1)
	}
	timer := time.NewTimer(limit)
	defer timer.Stop()
	for {
		select {
		case <-freed:
			if t.take(tx, s) {
				return true
			}
		case <-timer.C:
			return false
		}
	}
}

// waitAlone waits, holding nothing, until it gets s or its holder is overdue.
func (t *lockTable) waitAlone(tx *Tx, s slot.Slot) error {
	l := &t.locks[s]
	freed := l.addWaiter()
	defer l.waiting.Add(-1)
	l.starving.Add(1)
	defer l.starving.Add(-1)
	for !t.take(tx, s) {
		overdue := *t.overdueSignal.Load()
		if holder := l.holder.Load(); holder != nil {
			if busy := holder.overdue.Load(); busy != nil {
				return *busy
			}
		}
		select {
		case <-freed:
		case <-overdue:
		}
	}
	return nil
}

// release lets go of all that tx holds.
func (t *lockTable) release(tx *Tx) { t.releaseFrom(tx, 0) }

// releaseFrom lets go of all but the first so many slots that tx has taken. It goes backwards,
// or a waiter that wants the same slots would get the first, and have to wait again.
func (t *lockTable) releaseFrom(tx *Tx, kept int) {
	for _, s := range slices.Backward(tx.held[kept:]) {
		l := &t.locks[s]
		l.holder.Store(nil)
		if l.waiting.Load() > 0 {
			select {
			case *l.freed.Load() <- struct{}{}:
			default:
			}
		}
	}
	tx.held = tx.held[:kept]
}

// signalOverdue makes every waiter look again at whether its holder is overdue.
func (t *lockTable) signalOverdue() { close(*t.overdueSignal.Swap(new(make(chan struct{})))) }

// allSlots lists every slot and guard in order.
var allSlots = func() []slot.Slot {
	slots := make([]slot.Slot, lockCount)
	for i := range slots {
		slots[i] = slot.Slot(i)
	}
	return slots
}()

// editorLocks implements keyspace.Locks for a Tx.
type editorLocks Tx

func (l *editorLocks) HoldsAll() bool { return len(l.held) == lockCount }
func (l *editorLocks) ScansKeyspace() { l.scannedKeyspace = true }
func (l *editorLocks) Restart()       { (*Tx)(l).restart() }

// TryLock takes a slot only if it agrees with all that the attempt has seen.
func (l *editorLocks) TryLock(s slot.Slot) bool {
	tx, locks := (*Tx)(l), l.m.locks
	if locks.holds(tx, s) {
		return true
	}
	if !locks.try(tx, s) {
		return false
	}
	if !tx.catchUp(s) || !tx.factsHold() {
		locks.releaseFrom(tx, len(tx.held)-1)
		return false
	}
	return true
}

// Lock may not wait, since other slots are held, in no order, and changed. If
// the slot cannot be had the transaction starts again, with the slot declared.
func (l *editorLocks) Lock(s slot.Slot) {
	if !l.TryLock(s) {
		l.declared = append(l.declared, s)
		l.Restart()
	}
}

func (l *editorLocks) LockAll() {
	if !l.HoldsAll() {
		l.declaredAll = true
		l.Restart()
	}
}
