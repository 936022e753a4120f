package server

import (
	"runtime"
	"sync"
)

// A courier sends short replies that wait for the disk, so that their connections can go back
// to reading. One goroutine then wakes after a sync, and not one for each client. It runs
// only while there are such replies, and never waits for a client.
type courier struct {
	mu      sync.Mutex
	waiting []*outbox // each at most once
	running bool
}

// newCouriers returns enough to keep up with the connections on all processors.
func newCouriers() []courier { return make([]courier, max(runtime.GOMAXPROCS(0)/2, 1)) }

func (c *courier) add(o *outbox) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waiting = append(c.waiting, o)
	if !c.running {
		c.running = true
		go c.run() // each outbox waits for its own part
	}
}

func (c *courier) run() {
	for round := c.take(nil); len(round) > 0; round = c.take(round) {
		for _, o := range round {
			o.deliver()
		}
	}
}

// take trades a round that is done for the next.
func (c *courier) take(done []*outbox) (next []*outbox) {
	clear(done)
	c.mu.Lock()
	defer c.mu.Unlock()
	next, c.waiting = c.waiting, done[:0]
	c.running = len(next) > 0
	return next
}
