package server

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/moonsett/moonsett/internal/message"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/server/internal/tracking"
	"github.com/moonsett/moonsett/txn/command"
)

// A profile is what a client has said about itself.
type profile struct {
	name, libName, libVersion string
	noEvict                   bool
}

// A clientStatus is a copy of a connection's state that other goroutines may read. It
// is brought up to date before the client can have seen any change.
type clientStatus struct {
	profile
	user       string
	db         int
	command    *command.Command
	lastActive time.Duration
	lastRead   int // the size of the last read
	queued     int // -1 outside MULTI
	queuedSize int64
	tracking   *tracking.Options
	blocked    bool
}

// PublishStatus makes that copy.
func (c *conn) PublishStatus() {
	s := clientStatus{
		profile: c.profile, user: c.login.User().Name(), db: c.session.DB, command: c.lastCommand, lastActive: c.lastActive,
		lastRead: c.lastRead, queued: -1, tracking: c.tracking.Options(), blocked: c.blocked,
	}
	if c.multi != nil {
		s.queued, s.queuedSize = len(c.multi.queue), c.multi.size
	}
	// They seldom change, and each store costs as much as a lock.
	if old := &c.status; old.queuedSize != s.queuedSize || old.noEvict != s.noEvict {
		c.usage.queued.Store(s.queuedSize)
		c.usage.noEvict.Store(c.noEvict)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.status = s
}

func (c *conn) publishedStatus() clientStatus {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.status
}

// isBlocked reports whether the client waits, and has not been answered. Any goroutine may call it.
func (c *conn) isBlocked() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.status.blocked && !c.answered.Load()
}

// class returns the client's type, as CLIENT KILL and the output limits name it.
func (c *conn) class() string {
	switch {
	case c.is(replicaConn):
		return "replica"
	case c.is(primaryConn):
		return "master"
	case c.pubsub.Subscribed():
		return "pubsub"
	}
	return "normal"
}

// listEntry returns the client's line in CLIENT LIST. Any goroutine may call it.
func (c *conn) listEntry() string {
	s := c.publishedStatus()
	var flags command.FlagList
	flags.Add("O", c.monitor.On())
	flags.Add("S", c.is(replicaConn))
	flags.Add("M", c.is(primaryConn))
	flags.Add("P", c.pubsub.Subscribed())
	flags.Add("x", s.queued >= 0)
	flags.Add("b", s.blocked)
	flags.Add("t", s.tracking != nil)
	flags.Add("R", c.srv.tracker.RedirectIsBroken(c))
	flags.Add("B", s.tracking.Broadcast())
	flags.Add("U", c.isOnUnixSocket())
	flags.Add("e", s.noEvict)
	lastCommand := "NULL"
	if s.command != nil {
		lastCommand = s.command.Name
	}
	channels, patterns, shards := c.pubsub.Len(message.Channel), c.pubsub.Len(message.Pattern), c.pubsub.Len(message.Shard)
	unsent, events := c.out.Backlog(), "r"
	if unsent > 0 {
		events = "rw"
	}
	// There is one queue of output, and no separate copy of the arguments.
	return fmt.Sprintf("id=%d addr=%s laddr=%s fd=%d name=%s age=%d idle=%d flags=%s db=%d sub=%d psub=%d ssub=%d multi=%d "+
		"qbuf=%d qbuf-free=%d argv-mem=0 multi-mem=%d rbs=0 rbp=0 obl=0 oll=%d omem=%d tot-mem=%d events=%s cmd=%s user=%s "+
		"redir=%d resp=%d lib-name=%s lib-ver=%s",
		c.id, c.Address(), c.localAddress(), c.out.FD(), s.name, int(time.Since(c.opened).Seconds()),
		int((time.Since(c.opened) - s.lastActive).Seconds()), cmp.Or(strings.Join(flags, ""), "N"), s.db,
		channels, patterns, shards, s.queued,
		s.lastRead, max(resp.ReadBufferSize-s.lastRead, 0), s.queuedSize, min(unsent, 1), unsent, connOverhead+c.footprint(), events,
		lastCommand, s.user, s.tracking.Redirect(), c.protocol.Load(), s.libName, s.libVersion)
}
