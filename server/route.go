package server

import (
	"cmp"
	"errors"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/cluster"
	"github.com/moonsett/moonsett/server/internal/migrate"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// routing is what a connection needs in a cluster or Sentinel group.
type routing struct {
	// request describes the present one, if routed is set.
	request cluster.Request
	routed  bool
	// heldSince is when it was first held back for a change of roles or slots to settle.
	heldSince time.Time
	watched   map[string]bool
	// transfer describes the MIGRATE at the other end, if there is one.
	transfer migrate.Incoming
	// dismissed is set, by any goroutine, once the connection is to run nothing more.
	dismissed atomic.Bool
}

func isRedirect(err error) bool {
	_, ok := errors.AsType[*cluster.Redirect](err)
	return ok
}

func (c *conn) describeRequest(call *command.Call) {
	req := &c.routing.request
	*req = cluster.Request{Keys: req.Keys[:0], Flags: c.flagsOf(call)}
	channels := 0
	add := func(call *command.Call) {
		req.Flags |= call.Command.Flags & command.ReadOnly
		call.Command.EachName(call.Args, func(name string, channel bool) {
			req.Keys = append(req.Keys, name)
			if channel {
				channels++
			}
		})
	}
	add(call)
	if c.runsQueue(call) {
		for i := range c.multi.queue {
			add(&c.multi.queue[i])
		}
	}
	req.Channel = channels > 0 && channels == len(req.Keys)
}

// awaitSettled reports whether it has waited for a change that may let the request run after all.
func (c *conn) awaitSettled(why error) bool {
	redirect, ok := errors.AsType[*cluster.Redirect](why)
	if !ok || redirect.Settled == nil {
		return false
	}
	if c.routing.heldSince.IsZero() {
		c.routing.heldSince = time.Now()
	}
	left := cluster.SettleTime - time.Since(c.routing.heldSince)
	if left > 0 {
		c.park(redirect.Settled, time.After(left))
	}
	return left > 0
}

// runRouted runs fn if the request still belongs here now that it has its locks, and undoes
// it if the lease has ended meanwhile.
func (c *conn) runRouted(fn func() error) error {
	node, route := &c.srv.cluster, &c.session.Route
	if !node.InGroup() {
		return fn()
	}
	if !c.routing.routed || c.routing.dismissed.Load() {
		return errReadmit // the server has been enrolled, or demoted, since the admission
	}
	defer c.noteRun()
	err := node.Route(&c.routing.request, route, new(c.tx.DB(0)))
	if redirect, ok := errors.AsType[*cluster.Redirect](err); ok && redirect.Settled != nil {
		return errReadmit
	} else if err != nil {
		// A key that was found expired must stay gone, since the client now creates it elsewhere.
		return txn.Keep(err)
	}
	if t := &c.routing.transfer; t.Ticket != nil && c.call.Command.Is(command.Asking) {
		if err := node.CheckTicket(c.call.Args[1], t.Source, *t.Ticket); err != nil {
			return err
		}
		c.tx.AdvanceSequence(t.Floor)
	}
	err = fn()
	return cmp.Or(node.Fence(route, c.tx.Changed(txn.Step{})), err)
}

func (r *routing) watch(key string) {
	if r.watched == nil {
		r.watched = map[string]bool{}
	}
	r.watched[key] = true
}

// watchedAreHere reports false if a watched key may since have been changed on another node.
func (c *conn) watchedAreHere() bool {
	for key := range c.routing.watched {
		if c.srv.cluster.Route(&cluster.Request{Keys: []string{key}}, new(c.session.Route), new(c.tx.DB(0))) != nil {
			return false
		}
	}
	return true
}

func (r *routing) endRequest() {
	clear(r.request.Keys)
	if cap(r.request.Keys) > 64 {
		r.request.Keys = nil
	}
	r.routed, r.heldSince = false, time.Time{}
}
