// Package pause holds back commands for a time, for CLIENT PAUSE and during a failover.
package pause

import (
	"context"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/txn/command"
)

// A Pause holds back commands for a time. It does not change: a longer or a
// stricter one takes its place.
type Pause struct {
	until time.Time
	all   bool // and not only writes
	over  context.Context
	end   context.CancelFunc
	// ending lets keys expire before any write goes on. A write that merely could
	// not see an expired key would do something else on a replica.
	ending atomic.Bool
}

// Over returns a channel that is closed when the pause ends, or another takes its place.
func (p *Pause) Over() <-chan struct{} { return p.over.Done() }

// holds reports whether the pause holds back a request with these flags.
func (p *Pause) holds(flags command.Flags) bool {
	return p.all || flags&(command.Write|command.MayReplicate) != 0
}

// Pauses are those of one server. They are safe for concurrent use.
type Pauses struct {
	operator, failover pauser
}

// New returns pauses that call changed whenever one starts or ends.
func New(changed func()) *Pauses {
	return &Pauses{operator: pauser{changed: changed}, failover: pauser{changed: changed}}
}

// Any reports whether Holding could return a pause. It costs next to nothing.
func (ps *Pauses) Any() bool { return ps.ByOperator() || ps.failover.current.Load() != nil }

// ByOperator reports whether there is a CLIENT PAUSE.
func (ps *Pauses) ByOperator() bool { return ps.operator.current.Load() != nil }

// Holding returns a pause that holds back a request with these flags, or nil.
func (ps *Pauses) Holding(flags command.Flags) *Pause {
	for _, p := range [...]*Pause{ps.operator.current.Load(), ps.failover.current.Load()} {
		if p != nil && p.holds(flags) {
			return p
		}
	}
	return nil
}

// FreezesKeys reports whether no key may expire or be evicted, because writes are held back.
func (ps *Pauses) FreezesKeys() bool { return ps.operator.inForce() || ps.failover.inForce() }

// HoldWrites makes writers wait for a failover, or lets them go on.
func (ps *Pauses) HoldWrites(held bool) {
	if held {
		ps.failover.start(time.Now().Add(math.MaxInt64), false)
	} else {
		ps.failover.stop()
	}
}

// Unpause ends a CLIENT PAUSE, if there is one.
func (ps *Pauses) Unpause() { ps.operator.stop() }

// A pauser holds the pause that is in force for one reason.
type pauser struct {
	current atomic.Pointer[Pause]
	// changed is called, with mu held, when a pause starts or ends.
	changed func()
	mu      sync.Mutex
}

// start makes the pause last at least until the given time, and be at least as strict. It returns the pause.
func (p *pauser) start(until time.Time, all bool) *Pause {
	p.mu.Lock()
	defer p.mu.Unlock()
	next, old := &Pause{until: until, all: all}, p.current.Load()
	if old != nil {
		defer old.end()
		next.all = all || old.all
		if old.until.After(until) {
			next.until = old.until
		}
	}
	next.over, next.end = context.WithCancel(context.Background())
	p.current.Store(next)
	p.changed()
	timer := time.AfterFunc(time.Until(next.until), func() { p.clear(next) })
	context.AfterFunc(next.over, func() { timer.Stop() })
	return next
}

func (p *pauser) stop() {
	if current := p.current.Load(); current != nil {
		p.clear(current)
	}
}

func (p *pauser) clear(ended *Pause) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.current.Load() == ended {
		ended.ending.Store(true)
		p.changed()
		p.current.Store(nil)
		ended.end()
	}
}

func (p *pauser) inForce() bool {
	current := p.current.Load()
	return current != nil && !current.ending.Load()
}
