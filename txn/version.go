package txn

import (
	"iter"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/slot"
)

// A Guard stands for some state outside the keyspace. It has a lock, as a slot has.
type Guard int

// The guards.
const (
	Admission Guard = iota // users' rights, pauses, and which clients have been killed
	Functions
	Plugins
	Scripts
	Subscriptions

	guards = iota
)

func (g Guard) slot() slot.Slot { return slot.Slot(slot.Count + g) }

// A Fact is something that a transaction has read of such state: an entry of its read set.
type Fact interface {
	// Holds reports whether it is still so. It must not wait for a transaction.
	Holds() bool
}

// versions gives each transaction one version of all that the guards stand for.
//
// Nearly every request reads that state, and few alter it, so this is optimistic concurrency
// control. A reader takes no lock. It notes each fact that it relies on, and checks them at its
// commit and whenever it takes another slot, if anything has been altered meanwhile. If one no
// longer holds, it runs again. The second time it takes the fact's guard first, and so cannot
// starve.
//
// Invariants:
//  1. A transaction alters state only while it holds that state's guard, and mu.
//  2. It holds mu from its first visible change until its commit is over. It takes mu before
//     its commit only if it is short, or holds every slot.
//  3. A reader shares mu from its last check until its commit is over.
//
// So a commit lies wholly before or after each alteration, and all that it has read is true then.
//
// To have readers share a lock throughout would be simpler, but SUBSCRIBE or FUNCTION LOAD would
// then wait for every slow script, and all others behind it.
type versions struct {
	mu sync.RWMutex
	_  [64]byte // each commit writes mu, and would take the rest from the other processors' caches
	// These rise with each step of an alteration, and are odd while it is under way.
	count   atomic.Uint64
	byGuard [guards]atomic.Uint64
	current atomic.Pointer[alteration] // nil unless mu is held
}

type alteration struct {
	tx     *Tx
	guards []Guard
	done   chan struct{}
}

// A readSet is what one attempt has read of that state, and means to alter.
type readSet struct {
	facts []guardedFact
	// checked is the count at which they last held.
	checked uint64
	// open is set while a false fact would make the attempt start again.
	open     bool
	atCommit []deferredChange
	altering *alteration
}

type guardedFact struct {
	Fact
	guard Guard
}

type deferredChange struct {
	guard Guard
	apply func()
}

// unaltered is the fact that nothing of a guard's state has changed.
type unaltered struct {
	count *atomic.Uint64
	was   uint64
}

func (u unaltered) Holds() bool { return u.count.Load() == u.was }

// Consult makes the transaction start again unless a fact that it has just read, and which must be
// comparable, holds until the commit. A nil fact stands for all of the guard's state, and must
// come before that is read. Outside a transaction it does nothing.
func (tx *Tx) Consult(g Guard, fact Fact) {
	const recent = 8 // a loop comes back to the same few
	r := &tx.readSet
	if !r.open {
		return
	}
	count := &tx.m.versions.byGuard[g]
	if fact == nil {
		fact = unaltered{count, count.Load()}
	}
	same := func(f guardedFact) bool { return f.guard == g && f.Fact == fact }
	if !slices.ContainsFunc(r.facts[max(len(r.facts)-recent, 0):], same) {
		r.facts = append(r.facts, guardedFact{fact, g})
	}
	if !tx.factsHold() {
		tx.restart()
	}
}

// Consulted yields the facts about a guard's state that the attempt has noted.
func (tx *Tx) Consulted(g Guard) iter.Seq[Fact] {
	return func(yield func(Fact) bool) {
		for _, f := range tx.readSet.facts {
			if f.guard == g && !yield(f.Fact) {
				return
			}
		}
	}
}

// factsHold checks the facts, if anything has been altered since that was last done.
func (tx *Tx) factsHold() bool {
	r := &tx.readSet
	return !r.open || tx.m.versions.count.Load() == r.checked || tx.checkFacts()
}

func (tx *Tx) checkFacts() bool {
	r, count := &tx.readSet, tx.m.versions.count.Load()
	r.open = false // a fact may consult others as it checks itself
	defer func() { r.open = true }()
	for _, f := range r.facts {
		if !f.Holds() {
			tx.conflicts++
			if tx.conflicts > 1 {
				tx.declared = append(tx.declared, f.guard.slot())
			}
			return false
		}
	}
	r.checked = count
	return true
}

// Settle checks the read set for the last time, before an effect that cannot be undone. From then
// on, nothing that others alter makes the transaction run again.
func (tx *Tx) Settle() {
	if !tx.factsHold() {
		tx.restart()
	}
	tx.readSet.open = false
}

// LockGuard makes sure that the transaction holds a guard's lock, if need be by starting it again.
// Until the transaction ends, no other alters that state.
func (tx *Tx) LockGuard(g Guard) {
	if !tx.takeGuard(g) || !tx.factsHold() {
		tx.restart()
	}
}

// HoldsGuard reports whether the transaction has a guard's lock.
func (tx *Tx) HoldsGuard(g Guard) bool { return tx.m.locks.holds(tx, g.slot()) }

// takeGuard reports whether it got a guard's lock. It waits a little, since most who hold one are
// about to commit.
func (tx *Tx) takeGuard(g Guard) bool {
	if tx.m.locks.try(tx, g.slot()) || tx.m.locks.waitFor(tx, g.slot(), 20*firstLockTimeout) {
		return true
	}
	tx.declared = append(tx.declared, g.slot())
	return false
}

// Alter comes before a change to a guard's state that is made at once, and that no undo reaches.
// Nobody else commits until this transaction has, so it must be short or hold every slot.
func (tx *Tx) Alter(g Guard) {
	tx.LockGuard(g)
	if !tx.beginAltering(g) {
		tx.restart()
	}
}

// AlterAtCommit has apply change a guard's state just before the commit, even if the rest of the
// transaction has failed. With a nil apply, the change is made through OnCommit.
func (tx *Tx) AlterAtCommit(g Guard, apply func()) {
	tx.readSet.atCommit = append(tx.readSet.atCommit, deferredChange{g, apply})
}

// DropAlterations takes back what AlterAtCommit has been given for a guard.
func (tx *Tx) DropAlterations(g Guard) {
	tx.readSet.atCommit = slices.DeleteFunc(tx.readSet.atCommit, func(c deferredChange) bool { return c.guard == g })
}

// beginAltering keeps all others from committing, and marks a guard's state as being altered. The
// transaction holds the guard. It reports false if the facts no longer hold.
func (tx *Tx) beginAltering(g Guard) bool {
	r, v := &tx.readSet, &tx.m.versions
	if r.altering == nil {
		v.mu.Lock()
		// What Settle has checked may have changed while this waited for its guard.
		r.open = !tx.HoldsAll()
		if !tx.factsHold() {
			v.mu.Unlock()
			return false
		}
		r.open, r.altering = false, &alteration{tx: tx, done: make(chan struct{})}
		v.current.Store(r.altering)
		v.count.Add(1)
	}
	if !slices.Contains(r.altering.guards, g) {
		r.altering.guards = append(r.altering.guards, g)
		v.byGuard[g].Add(1)
		v.count.Add(2)
	}
	return true
}

// endAttempt ends an attempt's alteration, if it has one, and forgets what it has read.
func (tx *Tx) endAttempt() {
	r, v := &tx.readSet, &tx.m.versions
	if a := r.altering; a != nil {
		v.count.Add(1) // first, so that no reader takes what it read meanwhile for settled
		for _, g := range a.guards {
			v.byGuard[g].Add(1)
		}
		v.current.Store(nil)
		v.mu.Unlock()
		close(a.done)
	}
	r.facts = recycle(r.facts)
	r.open = false
	r.atCommit = nil
	r.altering = nil
}

// commitIfCurrent commits, unless the attempt must start again or has waited for an overdue script.
func (tx *Tx) commitIfCurrent() error {
	r, v := &tx.readSet, &tx.m.versions
	switch {
	case tx.changesThePast():
		return errRestart
	case len(r.atCommit) > 0:
		return tx.commitAltering()
	case !r.open || len(r.facts) == 0:
	case !tx.hasEffects() && tx.undisturbed():
	default:
		if err := tx.awaitAlteration(); err != nil {
			return err
		}
		v.mu.RLock()
		defer v.mu.RUnlock()
		if !tx.factsHold() {
			return errRestart
		}
	}
	tx.commit()
	return nil
}

// undisturbed reports whether the facts hold, and none of their state is being altered.
func (tx *Tx) undisturbed() bool {
	r, v := &tx.readSet, &tx.m.versions
	altered := func(f guardedFact) bool { return v.byGuard[f.guard].Load()%2 != 0 }
	for {
		count := v.count.Load()
		if count%2 == 0 {
			return count == r.checked
		}
		if slices.ContainsFunc(r.facts, altered) || !tx.factsHold() {
			return false
		}
		if count == v.count.Load() {
			return true
		}
	}
}

func (tx *Tx) commitAltering() error {
	changes := tx.readSet.atCommit
	// All guards come first, since nothing may be waited for while the others cannot commit.
	for _, take := range []func(Guard) bool{tx.takeGuard, tx.beginAltering} {
		if slices.ContainsFunc(changes, func(c deferredChange) bool { return !take(c.guard) }) {
			return errRestart
		}
	}
	for _, c := range changes {
		if c.apply != nil {
			c.apply()
		}
	}
	tx.commit()
	return nil
}

// awaitAlteration returns once the one that is under way, if any, is over or overdue.
func (tx *Tx) awaitAlteration() error {
	for a := tx.m.versions.current.Load(); a != nil; {
		tx.ExpectDelay()
		overdue := *tx.m.locks.overdueSignal.Load()
		if busy := a.tx.overdue.Load(); busy != nil {
			return *busy
		}
		select {
		case <-a.done:
			return nil
		case <-overdue:
		}
	}
	return nil
}

// A Version is a moment in the history of the state that admission reads: rights and plugins.
type Version [2]uint64

// Version returns the present one, for a reader that runs in no transaction.
func (m *Manager) Version() Version {
	return Version{m.versions.byGuard[Admission].Load(), m.versions.byGuard[Plugins].Load()}
}

// ChangedSince reports whether what has been read since v may show half an alteration. If so, it
// has waited until that is over, and the reader should try again.
func (tx *Tx) ChangedSince(v Version) bool {
	return ((v[0]|v[1])%2 != 0 || v != tx.m.Version()) && tx.awaitAlteration() == nil
}
