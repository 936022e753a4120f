// Package crew keeps track of goroutines that may be started while their owner is stopping.
package crew

import "sync"

// A Crew is a sync.WaitGroup that takes no more work once it is waited for. It is safe for
// concurrent use, and the zero value is ready.
type Crew struct {
	mu      sync.Mutex
	closed  bool
	running sync.WaitGroup
}

// Start runs fn in a goroutine, and reports false if it is too late for that.
func (c *Crew) Start(fn func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closed {
		c.running.Go(fn)
	}
	return !c.closed
}

// Wait returns when all that were started have ended.
func (c *Crew) Wait() {
	c.mu.Lock()
	c.closed = true
	c.mu.Unlock()
	c.running.Wait()
}
