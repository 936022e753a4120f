package server

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/moonsett/moonsett/cluster"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// A blockedRoute is what routing needs of a request that waits for keys.
type blockedRoute struct {
	request cluster.Request
	route   command.Route
	// turn is set by whoever serves it.
	turn *turn
}

// A turn is what a blocked request has done as it was served.
type turn struct {
	wrote   bool
	reading txn.Reading
}

// blockedRoutes holds those of the clients that are blocked.
type blockedRoutes struct {
	mu     sync.Mutex
	byConn map[*conn]*blockedRoute
}

// blockedRoute returns nil outside a group.
func (c *conn) blockedRoute() *blockedRoute {
	if !c.srv.inGroup() {
		return nil
	}
	b := &blockedRoute{request: c.routing.request, route: c.session.Route}
	b.request.Keys = slices.Clone(b.request.Keys)
	c.reads.request.blocked = b
	return b
}

// track returns what ends the tracking.
func (l *blockedRoutes) track(c *conn, b *blockedRoute) (untrack func()) {
	if b == nil {
		return func() {}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byConn == nil {
		l.byConn = map[*conn]*blockedRoute{}
	}
	l.byConn[c] = b
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.byConn, c)
	}
}

func (l *blockedRoutes) all() map[*conn]*blockedRoute {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.byConn)
}

// resumeRouted gives a call that has blocked its turn, if it still belongs here. The turn is undone
// if the lease has ended meanwhile.
func (s *Server) resumeRouted(b *blockedRoute, call *command.Call, fn func() error) error {
	if b == nil {
		return fn()
	}
	done := new(turn)
	call.Tx.OnCommit(func(store.Seq) { b.turn = done })
	defer func() { *done = turn{call.Tx.Wrote(), call.Tx.Reading()} }()
	route := &call.Session.Route
	route.SoleCopy = false // that was before it blocked
	if err := s.cluster.Route(&b.request, route, new(call.DB())); err != nil {
		return err
	}
	return call.Tx.Try(func() error {
		if err := fn(); err != nil {
			return err
		}
		return s.cluster.Fence(route, call.Tx.Changed(txn.Step{}))
	})
}

// keepRouting sends away the clients that wait for what is no longer served here.
func (s *Server) keepRouting(ctx context.Context) {
	defer s.migrator.CloseAll()
	s.data.Txns.Cron.Every(ctx, upkeepInterval, func() {
		if s.inGroup() {
			s.data.Txns.Cron.KeepAwake() // routes change without any transaction
		}
		s.migrator.CloseIdle()
		for c, b := range s.clients.blocked.all() {
			route := b.route
			if redirect, ok := errors.AsType[*cluster.Redirect](s.cluster.Route(&b.request, &route, nil)); ok && redirect.Settled == nil {
				c.unblock(redirect)
			}
		}
		if s.config.Load().ClusterEnabled {
			s.broker.DropMovedChannels()
		}
	})
}
