package server

import (
	"sync"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn"
)

// localDeadlines holds the keys that the clients of a writable replica have given
// an expiry time. The primary knows nothing of them, and so will never delete them.
type localDeadlines struct {
	mu   sync.Mutex
	keys map[localKey]struct{}
}

type localKey struct {
	db   int
	name string
}

func (l *localDeadlines) note(edits []keyspace.Edit) {
	for _, edit := range edits {
		if edit.Kind == keyspace.Retimed || edit.Kind == keyspace.Created || edit.Kind == keyspace.Replaced {
			l.add(localKey{edit.DB, edit.Key})
		}
	}
}

func (l *localDeadlines) add(k localKey) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.keys == nil {
		l.keys = map[localKey]struct{}{}
	}
	l.keys[k] = struct{}{}
}

// forget is for when the keys have become a primary's.
func (l *localDeadlines) forget() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.keys = nil
}

// expire looks at some of the keys, and deletes those that have expired.
func (l *localDeadlines) expire(tx *txn.Tx) {
	const perRound = 1000
	var some []localKey
	l.mu.Lock()
	for k := range l.keys {
		delete(l.keys, k)
		if some = append(some, k); len(some) == perRound {
			break
		}
	}
	l.mu.Unlock()
	for _, k := range some {
		if !tx.Reap(k.db, k.name) {
			l.add(k)
		}
	}
}
