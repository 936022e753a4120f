// Package task keeps track of work: goroutines that may be started while their owner is stopping,
// and how long things take to run.
package task

import "sync"

// A Group starts goroutines and waits for them, and takes no more work once it is waited for. It is
// safe for concurrent use, and the zero value is ready.
type Group struct {
	mu      sync.Mutex
	closed  bool
	running sync.WaitGroup
}

// Start runs fn in a goroutine, and reports false if it is too late for that.
func (g *Group) Start(fn func()) bool { return g.StartWith(func(fn func()) { go fn() }, fn) }

// StartWith has start set fn going in place of a go statement, unless it is too late.
func (g *Group) StartWith(start func(func()), fn func()) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.closed {
		g.running.Add(1)
		start(func() {
			defer g.running.Done()
			fn()
		})
	}
	return !g.closed
}

// Wait returns when all that were started have ended.
func (g *Group) Wait() {
	g.mu.Lock()
	g.closed = true
	g.mu.Unlock()
	g.running.Wait()
}
