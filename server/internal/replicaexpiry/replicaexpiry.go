// Package replicaexpiry deletes the expired keys that the clients of a writable replica have
// made. The primary knows nothing of them, and so will never delete them.
package replicaexpiry

import (
	"sync"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/txn"
)

// keysPerRound bounds the keys that one round looks at.
const keysPerRound = 1000

// An Expirer holds the keys that may have been given an expiry time here. It is safe for
// concurrent use.
type Expirer struct {
	txns   *txn.Manager
	paused func() bool

	// waiters has a goroutine for each slot in awaited, which queues for it as a client would.
	waiters sync.WaitGroup
	awaited sync.Map

	mu     sync.Mutex
	bySlot map[slot.Slot]map[localKey]struct{}
}

type localKey struct {
	db   int
	name string
}

// New returns an expirer that deletes nothing while paused reports true.
func New(txns *txn.Manager, paused func() bool) *Expirer { return &Expirer{txns: txns, paused: paused} }

// Wait returns once no goroutine is left of the rounds.
func (e *Expirer) Wait() { e.waiters.Wait() }

// Note is told of the edits that clients commit on a replica.
func (e *Expirer) Note(edits []keyspace.Edit) {
	for _, edit := range edits {
		if edit.Kind == keyspace.Retimed || edit.Kind == keyspace.Created || edit.Kind == keyspace.Replaced {
			e.add(edit.Slot(), localKey{edit.DB, edit.Key})
		}
	}
}

func (e *Expirer) add(s slot.Slot, k localKey) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.bySlot == nil {
		e.bySlot = map[slot.Slot]map[localKey]struct{}{}
	}
	if e.bySlot[s] == nil {
		e.bySlot[s] = map[localKey]struct{}{}
	}
	e.bySlot[s][k] = struct{}{}
}

// Forget is for when the keys have become a primary's.
func (e *Expirer) Forget() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.bySlot = nil
}

// someSlots picks those of a round at random.
func (e *Expirer) someSlots() (some []slot.Slot) {
	e.mu.Lock()
	defer e.mu.Unlock()
	room := keysPerRound
	for s, keys := range e.bySlot {
		some, room = append(some, s), room-len(keys)
		if room <= 0 {
			break
		}
	}
	return some
}

// expireSome looks at some keys of a slot that tx holds, and deletes those that have expired.
func (e *Expirer) expireSome(tx *txn.Tx, s slot.Slot) {
	e.mu.Lock()
	defer e.mu.Unlock()
	keys, room := e.bySlot[s], keysPerRound
	for k := range keys {
		if tx.DB(k.db).DeleteIfExpired(k.name) {
			delete(keys, k)
		}
		room--
		if room == 0 {
			break
		}
	}
	if len(keys) == 0 {
		delete(e.bySlot, s)
	}
}

// Round looks at some of the keys, and waits for no slot. A busy one cannot be left to its
// holder as on a primary, since that may be the primary's stream, for which nothing expires.
func (e *Expirer) Round(tx *txn.Tx) {
	for _, at := range e.someSlots() {
		if tx.TrySlot(at) {
			e.expireSlot(tx, at)
		} else if _, awaited := e.awaited.LoadOrStore(at, nil); !awaited {
			e.waiters.Go(func() {
				defer e.awaited.Delete(at)
				e.expireSlot(e.txns.NewTx(), at)
			})
		}
	}
}

func (e *Expirer) expireSlot(tx *txn.Tx, at slot.Slot) {
	tx.DeclareSlot(at)
	_ = tx.Run(func() error { // behind an overdue script, a later round tries again
		if !e.paused() {
			e.expireSome(tx, at)
		}
		return nil
	})
}
