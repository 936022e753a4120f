package server

import (
	"sync"

	"github.com/moonsett/moonsett/server/internal/acl"
	"github.com/moonsett/moonsett/txn/command"
)

// An irreversible is a request that has begun, and that cannot be undone. A kill, a pause or a
// change of rights comes too late to stop it, and so is answered only when it has ended.
//
// Invariants:
//  1. A request is listed before it checks its admission, and whoever forbids it reads the list
//     afterwards. So one of the two sees the other.
//  2. It is not listed while it waits for its slots.
//  3. A client waits only once it holds no lock and is off the list, so there is no deadlock.
type irreversible struct {
	client *conn
	user   *acl.User
	flags  command.Flags
	ended  chan struct{}
}

// An irreversibleList holds those that are under way. It is safe for concurrent use.
type irreversibleList struct {
	mu  sync.Mutex
	all map[*irreversible]struct{}
}

func (c *conn) beginIrreversible() {
	c.endIrreversible() // of a run whose commit was refused
	c.irreversible = &irreversible{c, c.admittedAs, c.call.Command.Flags, make(chan struct{})}
	l := &c.srv.clients.irreversibles
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.all == nil {
		l.all = map[*irreversible]struct{}{}
	}
	l.all[c.irreversible] = struct{}{}
}

// endIrreversible takes the client's request off the list, if it is there.
func (c *conn) endIrreversible() {
	if c.irreversible == nil {
		return
	}
	l := &c.srv.clients.irreversibles
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.all, c.irreversible)
	close(c.irreversible.ended)
	c.irreversible = nil
}

// endIrreversibleIfAborted ends a run. Unless that is to be repeated, it stays listed for its commit.
func (c *conn) endIrreversibleIfAborted() {
	if c.tx.Aborted() != nil {
		c.endIrreversible()
	}
}

// answerAfter holds back the present request's reply for those that it has just forbidden.
func (c *conn) answerAfter(forbidden func(*irreversible) bool) {
	l := &c.srv.clients.irreversibles
	l.mu.Lock()
	defer l.mu.Unlock()
	for request := range l.all {
		if forbidden(request) {
			c.forbidden = append(c.forbidden, request)
		}
	}
}

// awaitForbidden follows a transaction, and waits for what answerAfter has found.
func (c *conn) awaitForbidden() {
	c.endIrreversible()
	for _, request := range c.forbidden {
		c.looped.HandOff()
		<-request.ended
	}
	c.forbidden = nil
}
