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
	size atomic.Int64

	mu     sync.Mutex
	queues map[dbKey]*waitQueue
}

type waitQueue struct {
	list.List     // of *Waiter
	custom    int // how many of them are
}

// count adds n to custom, if w is.
func (q *waitQueue) count(w *Waiter, n int) {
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
			l.queues[k] = &waitQueue{}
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
		if l.queues[k].Remove(place); l.queues[k].Len() == 0 {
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

// ready appends the edited keys that have waiters.
func (l *waitList) ready(keys []dbKey, edits []keyspace.Edit) []dbKey {
	if len(edits) == 0 || l.size.Load() == 0 {
		return keys
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, edit := range edits {
		if edit.OfDatabase() {
			for k := range l.queues {
				if k.db == edit.DB {
					keys = append(keys, k)
				}
			}
		} else if k := (dbKey{edit.DB, edit.Key}); l.queues[k] != nil && !edit.Quiet() && (len(keys) == 0 || keys[len(keys)-1] != k) {
			keys = append(keys, k)
		}
	}
	return keys
}
