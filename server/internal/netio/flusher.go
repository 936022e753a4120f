package netio

import (
	"runtime"
	"sync"
)

// A Flusher sends short replies that wait for the disk, so that their connections can go back
// to reading. One goroutine then wakes after a sync, and not one for each client. It runs
// only while there are such replies, and never waits for a client.
type Flusher struct {
	mu      sync.Mutex
	waiting []*Outbox // each at most once
	running bool
}

// NewFlushers returns enough to keep up with the connections on all processors.
func NewFlushers() []Flusher { return make([]Flusher, max(runtime.GOMAXPROCS(0)/2, 1)) }

func (f *Flusher) add(o *Outbox) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.waiting = append(f.waiting, o)
	if !f.running {
		f.running = true
		go f.run() // each outbox waits for its own part
	}
}

func (f *Flusher) run() {
	for round := f.take(nil); len(round) > 0; round = f.take(round) {
		for _, o := range round {
			o.flush()
		}
	}
}

// take trades a round that is done for the next.
func (f *Flusher) take(done []*Outbox) (next []*Outbox) {
	clear(done)
	f.mu.Lock()
	defer f.mu.Unlock()
	next, f.waiting = f.waiting, done[:0]
	f.running = len(next) > 0
	return next
}
