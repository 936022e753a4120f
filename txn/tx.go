package txn

import (
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/internal/store"
)

// maxAttempts is how often a transaction may have to start again, before it takes every slot.
const maxAttempts = 3

var errRestart = errors.New("the transaction must start again")

// A Tx runs transactions, one at a time. It belongs to one goroutine, except
// for SetOverdue.
type Tx struct {
	// Owner is for the Observer: whatever the user of this Tx has put there.
	Owner any
	// Local holds state that must look the same throughout a transaction. It is nil as each attempt
	// begins, and after the last.
	Local any
	// BeforeDelay, if set, is called before the transaction waits for anything, or does work that
	// is known to be long.
	BeforeDelay func()

	m      *Manager
	editor *keyspace.Editor
	replay Stream // set if it applies a primary's commands

	declared        []slot.Slot
	declaredAll     bool
	held            []slot.Slot
	scannedKeyspace bool
	owesMaintenance bool
	overdue         atomic.Pointer[error]

	began      time.Time
	clock      clock
	readSet    readSet
	conflicts  int // how many attempts have relied on a fact that changed
	aborted    error
	messages   []Message
	onCommit   []func(store.Seq)
	onSafe     []func()
	effects    []Effect
	effectArgs []string // of all those
	ready      []dbKey  // keys whose waiters are yet to be served
	seen       store.Seq
	behind     bool
}

// Declare names a key for the next Run to lock. A transaction may also touch
// keys that it did not declare, at the risk of having to run again.
func (tx *Tx) Declare(key string) {
	s := tx.editor.SlotOf(key)
	tx.editor.Expect(s)
	tx.declared = append(tx.declared, s)
}

// DeclareSlot names a slot for the next Run to lock.
func (tx *Tx) DeclareSlot(s slot.Slot) { tx.declared = append(tx.declared, s) }

// DeclareAll makes the next Run lock everything. Such a transaction runs once.
func (tx *Tx) DeclareAll() { tx.declaredAll = true }

// Run runs fn as a transaction, and commits whatever fn has not rolled back. It
// returns before the commit is safe: see Seen.
//
// If fn meets an undeclared key that another transaction holds or has used since
// it began, or relies on a fact that changes, it is undone and run again. So fn
// must keep what it shows the outside for OnCommit, and must discard any output
// of its own when it is called anew.
func (tx *Tx) Run(fn func() error) error {
	defer tx.finish()
	for try := 1; ; try++ {
		if err := tx.lock(); err != nil {
			return err
		}
		tx.began = time.Now()
		tx.beginAttempt(tx.began.UnixMicro())
		err := tx.Try(fn)
		if !tx.mustRestart() {
			if refusal := tx.commitOrAbort(); refusal != nil {
				err = refusal
			}
		}
		tx.endAttempt()
		if !tx.mustRestart() {
			return err
		}
		tx.m.locks.restarts.Add(1)
		tx.aborted = nil
		tx.declared = append(tx.declared, tx.held...)
		tx.declaredAll = tx.declaredAll || try == maxAttempts
		tx.m.locks.release(tx)
	}
}

// Began returns when the present attempt of Run got its locks.
func (tx *Tx) Began() time.Time { return tx.began }

func (tx *Tx) mustRestart() bool { return tx.aborted != nil && errors.Is(tx.aborted, errRestart) }

// beginAttempt starts the clock and the read set, once the declared slots are held. endAttempt must
// follow.
func (tx *Tx) beginAttempt(now int64) {
	tx.startClock(now)
	tx.Local = nil
	// Nothing can overtake a transaction that holds everything, and nothing may stop a primary's.
	tx.readSet.open = !tx.HoldsAll() && !tx.Replaying()
	tx.readSet.checked = tx.m.versions.count.Load()
}

// commitOrAbort commits, or else undoes and aborts the attempt, and returns why.
func (tx *Tx) commitOrAbort() error {
	refusal := tx.commitIfCurrent()
	if refusal != nil {
		tx.rollback(new(undoPoint))
		tx.Abort(refusal)
	}
	return refusal
}

// A undoPoint is how far a transaction has got. The zero value is its start.
type undoPoint struct {
	savepoint                keyspace.Savepoint
	hooks, effects, messages int
}

func (tx *Tx) rollback(to *undoPoint) {
	tx.editor.Rollback(to.savepoint)
	tx.onCommit = slices.Delete(tx.onCommit, to.hooks, len(tx.onCommit))
	tx.effects = slices.Delete(tx.effects, to.effects, len(tx.effects))
	tx.messages = slices.Delete(tx.messages, to.messages, len(tx.messages))
}

// Try runs fn as a part of the transaction. If fn panics, or fails with an error
// that is not wrapped by Keep, its changes are undone. Once the transaction has
// been aborted, Try undoes everything and returns the reason.
func (tx *Tx) Try(fn func() error) (err error) {
	var start undoPoint // filled in place, since the copy of a literal stalls the processor
	start.savepoint = tx.editor.Savepoint()
	start.hooks, start.effects, start.messages = len(tx.onCommit), len(tx.effects), len(tx.messages)
	defer func() {
		if p := recover(); p != nil && p != (restarting{}) {
			err = &PanicError{Value: p, Stack: debug.Stack()}
		}
		if tx.aborted != nil {
			err = tx.aborted
		} else if k, ok := err.(kept); ok { //nolint:errorlint // only the outermost error decides
			err = k.error
			return
		}
		if err != nil {
			tx.rollback(&start)
		}
	}()
	return fn()
}

// Keep marks a failure that leaves the changes made so far in place, as the
// failure of a Redis script does. It holds for the nearest Try or Run.
func Keep(err error) error {
	if err == nil {
		return nil
	}
	return kept{err}
}

type kept struct{ error }

// A PanicError is a panic that a transaction has recovered from.
type PanicError struct {
	Value any
	Stack []byte
}

func (e *PanicError) Error() string { return fmt.Sprintf("ERR internal error: %v", e.Value) }

// Abort dooms the whole transaction: it will be undone, and Run will return why.
func (tx *Tx) Abort(why error) { tx.aborted = why }

// Aborted returns an error if the transaction is doomed. Whoever goes on after
// a failed Try must check it first, and give up.
func (tx *Tx) Aborted() error { return tx.aborted }

// restarting is the panic that unwinds from the keyspace to the nearest Try.
// Returning it as an error would burden every read of every handler.
type restarting struct{}

func (tx *Tx) restart() {
	tx.Abort(errRestart)
	panic(restarting{})
}

// DB returns a database, whose index must be below Databases.
func (tx *Tx) DB(index int) keyspace.DB { return tx.editor.DB(index) }

// Totals describes each database as of one moment. A transaction that holds every slot sees
// its own changes there.
func (tx *Tx) Totals() []keyspace.Totals { return tx.editor.Totals() }

// Databases returns the number of databases.
func (tx *Tx) Databases() int { return tx.m.keyspace.Databases() }

// LockAll makes sure that the transaction holds every slot, if need be by
// starting it again. From then on it does not run again.
func (tx *Tx) LockAll() { (*editorLocks)(tx).LockAll() }

// Lock makes sure that the transaction holds the slot of key, if need be by starting it again.
func (tx *Tx) Lock(key string) { (*editorLocks)(tx).Lock(tx.editor.SlotOf(key)) }

// LockSlot makes sure that the transaction holds a slot, if need be by starting it again.
func (tx *Tx) LockSlot(s slot.Slot) { (*editorLocks)(tx).Lock(s) }

// AwaitSafe waits, with the locks held, until all that other transactions have left in
// their slots is safe. It is for data that is about to leave by another way than a reply.
func (tx *Tx) AwaitSafe() error {
	for _, s := range tx.held {
		tx.Observe(tx.m.locks.locks[s].written)
	}
	tx.ExpectDelay()
	return tx.m.WaitSafe(tx.seen)
}

// ExpectDelay tells the user of this Tx that it is about to wait, or to run long.
func (tx *Tx) ExpectDelay() {
	if tx.BeforeDelay != nil {
		tx.BeforeDelay()
	}
}

// Holds reports whether the transaction holds the slot of key.
func (tx *Tx) Holds(key string) bool { return tx.m.locks.holds(tx, slot.Of(key)) }

// Outside makes a change to state outside the keyspace a part of the transaction.
// The caller holds a lock that guards that state, gives a function that reverts
// the change, and adds its rows to what is returned.
func (tx *Tx) Outside(revert func()) *store.Changes { return tx.editor.Outside(revert) }

// HoldsAll reports whether the transaction holds every slot.
func (tx *Tx) HoldsAll() bool { return (*editorLocks)(tx).HoldsAll() }

// Footprint estimates the memory that the transaction keeps for its commit or
// its undo. Only the difference between two calls means anything.
func (tx *Tx) Footprint() int64 { return tx.editor.Footprint() + hookSize*int64(len(tx.onCommit)) }

const hookSize = 128

// OnSafe has fn called once the commit is safe, with no lock held, unless this part of the
// transaction is undone. Run waits for that.
func (tx *Tx) OnSafe(fn func()) {
	tx.OnCommit(func(store.Seq) { tx.onSafe = append(tx.onSafe, fn) })
}

// OnCommit has fn called at the commit, unless this part of the transaction is
// undone. The locks are still held then, so calls come in commit order. What fn
// sends must wait until the Seq that it is given is safe.
func (tx *Tx) OnCommit(fn func(store.Seq)) { tx.onCommit = append(tx.onCommit, fn) }

// Seen returns the newest commit that any transaction so far has made or read.
// Their replies must wait until it is safe.
func (tx *Tx) Seen() store.Seq { return tx.seen }

// Observe makes Seen cover seq, for what was read from outside the keyspace.
func (tx *Tx) Observe(seq store.Seq) { tx.seen = max(tx.seen, seq) }

// SetOverdue makes those who wait for this transaction's slots fail with busy,
// until it is called with nil. Any goroutine may call it.
func (tx *Tx) SetOverdue(busy error) {
	if busy == nil {
		tx.overdue.Store(nil)
		return
	}
	tx.overdue.Store(new(error(overdueError{busy})))
	tx.m.locks.signalOverdue()
}

type overdueError struct{ error }

func (e overdueError) Unwrap() error { return e.error }

// IsOverdue reports whether a transaction has failed for having to wait for an overdue one.
func IsOverdue(err error) bool {
	_, ok := errors.AsType[overdueError](err)
	return ok
}

func (tx *Tx) lock() error {
	if tx.declaredAll {
		tx.ExpectDelay()
		return tx.m.locks.acquire(tx, allSlots)
	}
	if len(tx.declared) > 1 {
		slices.Sort(tx.declared)
		tx.declared = slices.Compact(tx.declared)
	}
	return tx.m.locks.acquire(tx, tx.declared)
}

// recycle empties s, and lets go of its memory if it has grown large.
func recycle[T any](s []T) []T {
	const kept = 256
	if cap(s) > kept {
		return nil
	}
	clear(s)
	return s[:0]
}

// finish serves waiters, unlocks, and readies tx for the next transaction.
func (tx *Tx) finish() {
	tx.aborted, tx.Local = nil, nil
	tx.serveWaiters()
	if tx.owesMaintenance && !tx.Replaying() {
		tx.doMaintenance()
	}
	tx.m.locks.release(tx)
	tx.m.Cron.KeepAwake()
	tx.owesMaintenance, tx.conflicts = false, 0
	tx.held = recycle(tx.held)
	tx.declared = recycle(tx.declared)
	tx.declaredAll = false
	tx.scannedKeyspace = false
	if len(tx.onSafe) > 0 || tx.behind {
		tx.ExpectDelay()
	}
	if len(tx.onSafe) > 0 && tx.m.WaitSafe(tx.seen) == nil {
		for _, fn := range tx.onSafe {
			fn()
		}
	}
	tx.onSafe = nil
	if tx.behind {
		tx.behind = false
		_ = tx.m.journal.WaitSynced(tx.seen) // a failure shows when the reply waits
	}
}
