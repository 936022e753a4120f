package server

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// A pause holds back commands for a time. It does not change: a longer or a
// stricter one takes its place.
type pause struct {
	until time.Time
	all   bool // and not only writes
	over  context.Context
	end   context.CancelFunc
	// ending lets keys expire before any write goes on. A write that merely could
	// not see an expired key would do something else on a replica.
	ending atomic.Bool
}

// holds reports whether the pause holds back a request with these flags.
func (p *pause) holds(flags command.Flags) bool {
	return p.all || flags&(command.Write|command.MayReplicate) != 0
}

// A pauser holds the pause that is in force.
type pauser struct {
	current atomic.Pointer[pause]
	// changed is called, with mu held, when a pause starts or ends.
	changed func()
	mu      sync.Mutex
}

// start makes the pause last at least until the given time, and be at least as strict. It returns the pause.
func (p *pauser) start(until time.Time, all bool) *pause {
	p.mu.Lock()
	defer p.mu.Unlock()
	next, old := &pause{until: until, all: all}, p.current.Load()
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

func (p *pauser) clear(ended *pause) {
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

// paused reports whether writes are held back, by CLIENT PAUSE or by FAILOVER.
func (s *Server) paused() bool {
	return s.pauser.inForce() || s.handover.inForce()
}

// heldBy returns a pause that holds back a request, or nil.
func (c *conn) heldBy(call *command.Call) *pause {
	if p := c.srv.pauser.current.Load(); p != nil && p.holds(c.flagsOf(call)) {
		return p
	}
	if p := c.srv.handover.current.Load(); p != nil && p.holds(c.flagsOf(call)) {
		return p
	}
	return nil
}

// waitOutPause returns when no pause holds back the call, or the client has gone.
func (c *conn) waitOutPause(call *command.Call) {
	for p := c.heldBy(call); p != nil && !c.quitting; p = c.heldBy(call) {
		c.park(p.over.Done(), nil)
	}
}

// clientPause holds every slot, so no write that began before it ends after it. It
// begins at the commit, since the rest of its transaction may still write.
func (s *Server) clientPause(call *command.Call) error {
	if len(call.Args) > 4 {
		return call.SubcommandError()
	}
	mode := "ALL"
	if len(call.Args) == 4 {
		if mode = command.Keyword(call.Args[3]); mode != "ALL" && mode != "WRITE" {
			return errors.New("ERR CLIENT PAUSE mode must be WRITE or ALL")
		}
	}
	length, err := call.ParseMillis(call.Args[2])
	if err != nil {
		return err
	}
	call.Tx.AlterAtCommit(txn.Admission, nil)
	call.Tx.OnCommit(func(store.Seq) {
		p := s.pauser.start(time.Now().Add(length), mode == "ALL")
		connOf(call).answerAfter(func(r *irreversible) bool { return p.holds(r.flags) })
	})
	return call.OK()
}

func (s *Server) clientUnpause(call *command.Call) error {
	call.Tx.OnCommit(func(store.Seq) { s.pauser.stop() })
	return call.OK()
}
