package server

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/server/internal/memlimit"
)

// These bound a client whose class has no client-output-buffer-limit.
const (
	// maxBacklog is the unread output at which its requests have to wait.
	maxBacklog = 32 << 20
	// maxIgnored is how much may be pushed to it while it reads nothing at all.
	maxIgnored = 64 << 20
)

// maxGuestBacklog is the unread output at which a client that has yet to log in is dropped.
const maxGuestBacklog = 256 << 10

// sweepTraffic is how many bytes may come or go between two looks at maxmemory-clients.
const sweepTraffic = 8 << 20

// justNow stands for a time that dropIdleClients is to fill in, which spares requests the clock.
const justNow = -1

// usage is what a client holds, beside its outbox and what was read ahead. Its own
// goroutine keeps it, and any may read it.
type usage struct {
	request, reply, queued atomic.Int64
	// idleSince is when it began to wait for the client, in Unix nanoseconds, or zero.
	idleSince atomic.Int64
	// noEvict is set by CLIENT NO-EVICT.
	noEvict atomic.Bool
}

// footprint returns the memory in the client's buffers. Any goroutine may call it.
func (c *conn) footprint() int64 {
	u := &c.usage
	return u.request.Load() + u.reply.Load() + u.queued.Load() + int64(c.readAhead.Len()) + c.out.Backlog()
}

// drop closes the connection of a client that has passed a limit, and logs why.
func (c *conn) drop(why string, bytes int64) {
	if !c.killed.Load() {
		c.srv.log.Warn("dropped a client that "+why, "client", c.Address(), "bytes", bytes)
	}
	c.kill()
}

func (c *conn) hasOutputLimit() bool {
	limit := c.srv.config.Load().OutputLimit(c.class())
	return limit.Hard > 0 || limit.Soft > 0
}

// checkOutput reports whether the client may have so much output waiting, given
// since when it has had more than its soft limit.
func (c *conn) checkOutput(unsent int64, overSoftSince *time.Time) bool {
	limit := c.srv.config.Load().OutputLimit(c.class())
	if limit.Allows(unsent, overSoftSince) {
		return true
	}
	c.srv.log.Warn("dropped a client that passed client-output-buffer-limit", "client", c.Address(), "bytes", unsent)
	c.killed.Store(true)
	return false
}

// awaitReader holds back the next request while the client is far behind with its
// replies, so that one which never reads costs little more than it has sent.
//
// Input is still taken meanwhile, because many clients write a whole pipeline
// before they read. If that fills up as well, one side has to give: requests run
// again, up to a last limit.
func (c *conn) awaitReader() {
	if c.login.NeedsAuth() && c.out.Backlog() > maxGuestBacklog {
		c.drop("has not logged in, and reads no replies", c.out.Backlog())
	}
	if c.out.Backlog() <= maxBacklog || c.hasOutputLimit() {
		return
	}
	inputIsFull := func() bool { return int64(c.readAhead.Len()) > c.srv.config.Load().ClientQueryBufferLimit }
	if !inputIsFull() {
		c.rest(c.flushLater)
		c.looped.HandOff()
		c.usage.idleSince.Store(justNow)
		caughtUp := c.out.Below(maxBacklog / 2)
		inputEnded, stop := c.watchForHangUp()
		select {
		case <-caughtUp:
		case <-inputEnded:
			// A client may close its half of the connection, and still read.
			if !inputIsFull() {
				<-caughtUp
			}
		}
		stop()
		c.usage.idleSince.Store(0)
		c.out.HoldPushes()
	}
	if unsent := c.out.Backlog(); inputIsFull() && unsent > memlimit.MaxReply() {
		c.drop("sends requests, and reads no replies", unsent)
	}
}

// mayGrowReply is asked before the reply's buffer takes a large size.
func (c *conn) mayGrowReply(size int) bool {
	c.usage.reply.Store(int64(size))
	c.srv.evictClients()
	return !c.killed.Load()
}

// countTraffic adds to one of the counters of bytes. Buffers grow no faster than those do.
func (s *Server) countTraffic(counter *atomic.Int64, bytes int) {
	if total := counter.Add(int64(bytes)); total/sweepTraffic != (total-int64(bytes))/sweepTraffic {
		s.evictClients()
	}
}

// evictClients drops the clients with the largest buffers until all fit in
// maxmemory-clients, and in the heap.
func (s *Server) evictClients() {
	limit := s.config.Load().ClientMemoryLimit()
	if room := memlimit.HeapRoom(); room != memlimit.Uncapped {
		limit = min(cmp.Or(limit, room), room*3/4)
	}
	if limit == 0 {
		return
	}
	type holder struct {
		*conn
		bytes int64
	}
	var holders []holder
	var total int64
	// One sweep at a time, or each would drop its own victim for the same excess.
	s.network.evicting.Lock()
	defer s.network.evicting.Unlock()
	s.clients.each(func(c *conn) {
		if bytes := c.footprint(); bytes > 0 && c.is(clientConn) && !c.usage.noEvict.Load() {
			holders, total = append(holders, holder{c, bytes}), total+bytes
		}
	})
	slices.SortFunc(holders, func(a, b holder) int { return cmp.Compare(b.bytes, a.bytes) })
	for ; total > limit; holders = holders[1:] {
		s.counters.EvictedClients.Add(1)
		holders[0].drop("held the most when clients ran out of memory: see maxmemory-clients", holders[0].bytes)
		total -= holders[0].bytes
	}
}

// dropIdleClients applies timeout. Taking output counts as a sign of life.
func (s *Server) dropIdleClients() {
	timeout := time.Duration(s.config.Load().Timeout) * time.Second
	if timeout == 0 {
		return
	}
	s.data.Txns.Cron.KeepAwake()
	var idle []*conn
	now := time.Now().UnixNano()
	cutoff := now - int64(timeout)
	s.clients.each(func(c *conn) {
		c.usage.idleSince.CompareAndSwap(justNow, now)
		since := c.usage.idleSince.Load()
		exempt := !c.is(clientConn) || c.pubsub.Subscribed() || c.monitor.On()
		if !exempt && since > 0 && max(since, c.out.LastWrite()) < cutoff {
			idle = append(idle, c)
		}
	})
	for _, c := range idle {
		s.log.Debug("dropped an idle client", "client", c.Address())
		c.kill()
	}
}

// watchClients enforces the limits that no request may be there to prompt.
func (s *Server) watchClients(ctx context.Context) {
	s.data.Txns.Cron.Every(ctx, 250*time.Millisecond, func() {
		s.dropIdleClients()
		s.shedClients()
		s.evictClients()
	})
}
