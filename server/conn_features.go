package server

import (
	"github.com/moonsett/moonsett/internal/message"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/server/internal/acl"
	"github.com/moonsett/moonsett/server/internal/migrate"
	"github.com/moonsett/moonsett/server/internal/monitor"
	"github.com/moonsett/moonsett/server/internal/netio"
	"github.com/moonsett/moonsett/server/internal/pause"
	"github.com/moonsett/moonsett/server/internal/pubsub"
	"github.com/moonsett/moonsett/server/internal/settings"
	"github.com/moonsett/moonsett/server/internal/slowlog"
	"github.com/moonsett/moonsett/server/internal/status"
	"github.com/moonsett/moonsett/server/internal/tracking"
	"github.com/moonsett/moonsett/txn/command"
)

// These methods are a conn as the features see it. Each of them declares the few that it
// needs, and says what they do.
var _ interface {
	command.Client
	acl.Client
	migrate.Client
	monitor.Client
	pause.Client
	pubsub.Client
	settings.Client
	slowlog.Client
	status.Client
	tracking.Client
} = (*conn)(nil)

func (c *conn) ID() int64                   { return c.id }
func (c *conn) Login() *acl.Login           { return &c.login }
func (c *conn) Monitor() *monitor.Session   { return &c.monitor }
func (c *conn) PubSub() *pubsub.Session     { return &c.pubsub }
func (c *conn) Tracking() *tracking.Session { return &c.tracking }
func (c *conn) InMulti() bool               { return c.multi != nil }
func (c *conn) IsLocal() bool               { return !netio.IsRemote(c.nc.RemoteAddr()) }
func (c *conn) Quit()                       { c.quitting = true }
func (c *conn) ReadsAllKeys() bool          { return c.login.ReadsAllKeys() }
func (c *conn) Subscribed() bool            { return c.pubsub.Subscribed() }

func (c *conn) Subscriptions(kind message.Kind) []string { return c.pubsub.Names(kind) }

func (c *conn) Incoming() *migrate.Incoming { return &c.routing.transfer }

func (c *conn) RouteInnerCall(call *command.Call) error { return c.srv.cluster.RouteInnerCall(call) }

func (c *conn) ReserveSequence(call *command.Call, number int64) error {
	return c.srv.cluster.ReserveSequence(call, number)
}

// MayCache is false on a replica, since only its primary changes what that holds.
func (c *conn) MayCache() bool {
	return !c.srv.replication.IsReplica() && !host{c.srv}.CannotConfirm(c.srv.config.Load())
}

// Address gives a client on a Unix socket, which could call itself anything, the server's
// address, as Redis does.
func (c *conn) Address() string {
	if c.isOnUnixSocket() {
		return c.localAddress()
	}
	return c.nc.RemoteAddr().String()
}

func (c *conn) Describe() string {
	c.PublishStatus()
	return c.listEntry()
}

// Push may be called by any goroutine.
func (c *conn) Push(after store.Seq, write func(*resp.Buffer)) {
	var b resp.Buffer
	b.SetProtocol(int(c.protocol.Load()))
	write(&b)
	if ignored := c.out.Push(b.Bytes(), after); ignored > maxIgnored && !c.hasOutputLimit() {
		c.drop("reads nothing of what is pushed to it", ignored)
	}
	c.srv.countTraffic(&c.srv.counters.OutputBytes, b.Len())
}

func (c *conn) TakePushes() {
	if c.out.HoldsPushes() {
		c.flushLater()
		c.out.ReleasePushes()
		c.out.HoldPushes()
		c.replyStart = 0
	}
}

func (c *conn) PushReply() *resp.Buffer {
	c.muted = false
	return &c.reply
}

func (c *conn) DisconnectIf(unwanted func(acl.Client) bool) {
	for _, other := range c.srv.clients.all() {
		if unwanted(other) {
			c.disconnect(other)
		}
	}
	c.answerAfter(func(r *irreversible) bool { return r.client.login.User() != r.user })
}

func (c *conn) AnswerAfterIrreversible(matches func(command.Flags) bool) {
	c.answerAfter(func(r *irreversible) bool { return matches(r.flags) })
}
