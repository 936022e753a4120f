package txn

import (
	"container/list"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/keyspace"
)

// A waitList holds a queue of waiters for each key. Like a watch, a waiter is
// added under its keys' locks.
type waitList struct {
	size, claimCount atomic.Int64

	mu     sync.Mutex
	queues map[dbKey]*waitQueue
	claims map[dbKey]claims
}

type waitQueue struct {
	list.List     // of *Waiter
	custom    int // how many of them are
	wants     wantCount
	// ready is set while the transaction that holds the key has yet to finish serving it.
	ready bool
}

// count adds n to the counts that w is in.
func (q *waitQueue) count(w *Waiter, n int) {
	q.wants.add(w.Want, n)
	if w.Custom {
		q.custom += n
	}
}

// custom returns the number of custom waiters for k.
func (l *waitList) custom(k dbKey) int {
	if l.size.Load() == 0 {
		return 0
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if queue := l.queues[k]; queue != nil {
		return queue.custom
	}
	return 0
}

func (l *waitList) add(w *Waiter) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.queues == nil {
		l.queues = map[dbKey]*waitQueue{}
	}
	for _, key := range w.keys {
		k := dbKey{w.db, key}
		if l.queues[k] == nil {
			l.queues[k] = &waitQueue{wants: wantCount{}}
		}
		l.queues[k].count(w, 1)
		w.places = append(w.places, l.queues[k].PushBack(w))
	}
	l.size.Add(1)
}

func (l *waitList) remove(w *Waiter) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, place := range w.places {
		k := dbKey{w.db, w.keys[i]}
		l.queues[k].count(w, -1)
		l.queues[k].Remove(place)
		if l.queues[k].Len() == 0 {
			delete(l.queues, k)
		}
	}
	w.places = nil
	l.size.Add(-1)
}

// after returns the waiter for k that is behind w. If w is nil, or has left, it
// returns the first.
func (l *waitList) after(k dbKey, w *Waiter) *Waiter {
	l.mu.Lock()
	defer l.mu.Unlock()
	var place *list.Element
	if w != nil && w.places != nil {
		i, _ := slices.BinarySearch(w.keys, k.key)
		place = w.places[i].Next()
	} else if queue := l.queues[k]; queue != nil {
		place = queue.Front()
	}
	if place == nil {
		return nil
	}
	next, _ := place.Value.(*Waiter)
	return next
}

// skipKind adds a kind to skipped, unless a waiter of it for k wants what was found. It reports
// whether all of k's waiters are then skipped.
func (l *waitList) skipKind(k dbKey, skipped map[string]bool, kind, found string) (all bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	queue := l.queues[k]
	if queue == nil || queue.wants[kind][found] > 0 {
		return false
	}
	skipped[kind] = true
	return queue.wants.within(skipped)
}

// served lets k be made ready again.
func (l *waitList) served(k dbKey) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if queue := l.queues[k]; queue != nil {
		queue.ready = false
	}
}

// ready appends the edited keys that have waiters, and are not ready yet.
func (l *waitList) ready(keys []dbKey, edits []keyspace.Edit) []dbKey {
	if len(edits) == 0 || l.size.Load() == 0 {
		return keys
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	add := func(k dbKey) {
		if queue := l.queues[k]; queue != nil && !queue.ready {
			keys, queue.ready = append(keys, k), true
		}
	}
	for _, edit := range edits {
		if edit.OfDatabase() {
			for k := range l.queues {
				if k.db == edit.DB {
					add(k)
				}
			}
		} else if !edit.Quiet() {
			add(dbKey{edit.DB, edit.Key})
		}
	}
	return keys
}
