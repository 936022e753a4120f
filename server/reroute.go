package server

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/moonsett/moonsett/cluster"
	"github.com/moonsett/moonsett/internal/message"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// A blockedRoute is what routing needs of a request that waits for keys.
type blockedRoute struct {
	request cluster.Request
	route   command.Route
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
	b := &blockedRoute{c.routing.request, c.session.Route}
	b.request.Keys = slices.Clone(b.request.Keys)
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

// resumeRouted is runRouted for the turn of a call that has blocked.
func (s *Server) resumeRouted(b *blockedRoute, call *command.Call, fn func() error) error {
	if b == nil {
		return fn()
	}
	route := &call.Session.Route
	if err := s.group.Route(&b.request, route, new(call.DB())); err != nil {
		return err
	}
	return call.Tx.Try(func() error {
		if err := fn(); err != nil {
			return err
		}
		return s.group.Fence(route, call.Tx.Changed(txn.Step{}))
	})
}

// keepRouting sends away the clients that wait for what is no longer served here.
func (s *Server) keepRouting(ctx context.Context) {
	ticker := time.NewTicker(upkeepInterval)
	defer ticker.Stop()
	defer s.group.targets.closeIdle(0)
	for {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		s.group.targets.closeIdle(targetIdleTime)
		for c, b := range s.group.blocked.all() {
			route := b.route
			if redirect, ok := errors.AsType[*cluster.Redirect](s.group.Route(&b.request, &route, nil)); ok && redirect.Settled == nil {
				c.unblock(redirect)
			}
		}
		if s.config.Load().ClusterEnabled {
			s.dropMovedChannels()
		}
	}
}

func (s *Server) dropMovedChannels() {
	moved := slices.DeleteFunc(s.hub.Names(message.Shard), s.group.HasChannel)
	if len(moved) == 0 {
		return
	}
	for _, c := range s.clients.all() {
		for _, name := range moved {
			c.dropChannel(name)
		}
	}
}

// dropChannel unsubscribes a client from a shard channel, and tells it so. Any goroutine may call it.
func (c *conn) dropChannel(name string) {
	c.mu.Lock()
	_, subscribed := c.subscriptions[message.Shard][name]
	if subscribed = subscribed && !slices.Contains(c.routing.movedChannels, name); subscribed {
		c.routing.movedChannels = append(c.routing.movedChannels, name)
	}
	left := len(c.subscriptions[message.Shard]) - len(c.routing.movedChannels)
	c.mu.Unlock()
	if !subscribed {
		return
	}
	c.srv.hub.Unsubscribe((*subscriber)(c), message.Shard, name)
	c.push(0, func(b *resp.Buffer) {
		b.Push(3)
		b.Bulk("sunsubscribe")
		b.Bulk(name)
		b.Int(int64(left))
	})
}

func (c *conn) forgetMovedChannels() {
	if !c.listening.Load() {
		return
	}
	c.changeSubscriptions(func(s *subscriptions) {
		for _, name := range c.routing.movedChannels {
			delete(s[message.Shard], name)
		}
		c.routing.movedChannels = nil
	})
}
