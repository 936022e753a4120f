package server

import (
	"sync"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/txn"
)

// reapsPerRound bounds the keys that one round of upkeep looks at.
const reapsPerRound = 1000

// localDeadlines holds the keys that the clients of a writable replica have given
// an expiry time. The primary knows nothing of them, and so will never delete them.
type localDeadlines struct {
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

func (l *localDeadlines) note(edits []keyspace.Edit) {
	for _, edit := range edits {
		if edit.Kind == keyspace.Retimed || edit.Kind == keyspace.Created || edit.Kind == keyspace.Replaced {
			l.add(edit.Slot(), localKey{edit.DB, edit.Key})
		}
	}
}

func (l *localDeadlines) add(s slot.Slot, k localKey) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.bySlot == nil {
		l.bySlot = map[slot.Slot]map[localKey]struct{}{}
	}
	if l.bySlot[s] == nil {
		l.bySlot[s] = map[localKey]struct{}{}
	}
	l.bySlot[s][k] = struct{}{}
}

// forget is for when the keys have become a primary's.
func (l *localDeadlines) forget() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.bySlot = nil
}

// someSlots picks those of a round at random.
func (l *localDeadlines) someSlots() (some []slot.Slot) {
	l.mu.Lock()
	defer l.mu.Unlock()
	room := reapsPerRound
	for s, keys := range l.bySlot {
		some, room = append(some, s), room-len(keys)
		if room <= 0 {
			break
		}
	}
	return some
}

// reap looks at some keys of a slot that tx holds, and deletes those that have expired.
func (l *localDeadlines) reap(tx *txn.Tx, s slot.Slot) {
	l.mu.Lock()
	defer l.mu.Unlock()
	keys, room := l.bySlot[s], reapsPerRound
	for k := range keys {
		if tx.DB(k.db).Reap(k.name) {
			delete(keys, k)
		}
		room--
		if room == 0 {
			break
		}
	}
	if len(keys) == 0 {
		delete(l.bySlot, s)
	}
}

// expireLocalKeys makes one round, and waits for no slot. A busy one cannot be left to its
// holder as on a primary, since that may be the primary's stream, for which nothing expires.
func (s *Server) expireLocalKeys(tx *txn.Tx) {
	l := &s.localDeadlines
	for _, at := range l.someSlots() {
		if tx.TrySlot(at) {
			s.reapSlot(tx, at)
		} else if _, awaited := l.awaited.LoadOrStore(at, nil); !awaited {
			l.waiters.Go(func() {
				defer l.awaited.Delete(at)
				s.reapSlot(s.txns.NewTx(), at)
			})
		}
	}
}

func (s *Server) reapSlot(tx *txn.Tx, at slot.Slot) {
	tx.DeclareSlot(at)
	_ = tx.Run(func() error { // behind an overdue script, a later round tries again
		if !s.paused() {
			s.localDeadlines.reap(tx, at)
		}
		return nil
	})
}
