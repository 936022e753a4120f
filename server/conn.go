package server

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/replication"
	"github.com/moonsett/moonsett/server/internal/acl"
	"github.com/moonsett/moonsett/server/internal/memlimit"
	"github.com/moonsett/moonsett/server/internal/monitor"
	"github.com/moonsett/moonsett/server/internal/netio"
	"github.com/moonsett/moonsett/server/internal/pubsub"
	"github.com/moonsett/moonsett/server/internal/tracking"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

const (
	// maxUnsent is how much of a pipeline's replies may gather before they are
	// passed to the outbox.
	maxUnsent = 64 << 10
	// lingerTime is how long a closing connection waits for the client to close.
	lingerTime = 100 * time.Millisecond
	// connOverhead is roughly the memory of an idle connection.
	connOverhead = 20 << 10
)

// A conn is one client. One goroutine reads its requests and runs them, and owns
// all fields unless they say otherwise. That may be a coroutine of an event loop, so
// whatever is about to wait, or to run long, first calls looped.HandOff.
type conn struct {
	// These never change.
	srv    *Server
	nc     net.Conn
	looped *netio.LoopConn // nc if a loop has it, or else nil, whose methods do nothing
	id     int64
	opened time.Time

	// Any goroutine may use these.
	out      netio.Outbox
	protocol atomic.Int32
	killed   atomic.Bool
	answered atomic.Bool  // another client has ended its wait for keys, which it may not know yet
	role     atomic.Int32 // a connRole
	usage    usage

	// Others read these under mu, and the owner changes them under it.
	mu           sync.Mutex
	status       clientStatus
	interruption interruption // set while it waits for something that may be cut short
	waiter       *txn.Waiter  // set while it waits for keys

	// readAhead is input that arrived while the client was blocked.
	readAhead netio.Queue
	lastRead  int
	// flooded is set if the last read filled its buffer, so more is on its way.
	flooded bool
	spell   spell
	// reply gathers replies until the requests that have arrived are used up.
	reply      resp.Buffer
	replyStart int // where the present request's begins
	replyMode  replyMode
	muted      bool // the present request's reply is dropped
	// quitting is set once the connection is to close after its last reply.
	quitting bool

	tx      *txn.Tx
	session command.Session
	call    command.Call // the one running, kept here to spare an allocation
	multi   *multi       // nil outside MULTI
	watch   txn.Watch
	// waiting is set by a call whose reply must wait for something. It writes that reply.
	waiting func() error
	blocked bool
	// irreversible is set while the present request is listed as one. Its reply waits for the forbidden.
	irreversible *irreversible
	forbidden    []*irreversible
	// outOfMemory says how things stood when the present request came.
	outOfMemory bool
	// admittedAs is the user as it was then.
	admittedAs *acl.User

	profile
	routing      routing
	reads        reads
	holds        holds
	handshake    handshake
	peer         replication.Peer
	stopDraining func() bool
	lastCommand  *command.Command // nil before the first
	lastActive   time.Duration    // since it was opened

	// The features own these.
	login    acl.Login
	pubsub   pubsub.Session
	tracking tracking.Session
	monitor  monitor.Session
}

// A connRole says what is at the other end.
type connRole int32

const (
	clientConn connRole = iota
	replicaConn
	primaryConn
	nodeConn // another member of the cluster or Sentinel group
)

func (c *conn) is(role connRole) bool { return connRole(c.role.Load()) == role }

func newConn(s *Server, nc net.Conn) *conn {
	c := &conn{srv: s, nc: nc, opened: time.Now(), tx: s.data.Txns.NewTx()}
	c.out.Init(nc, c.holds.checking(s.safeWaiter()), c.checkOutput)
	c.looped, _ = nc.(*netio.LoopConn)
	c.session.Client, c.tx.Owner = c, c
	c.tx.BeforeDelay = c.looped.HandOff
	c.setProtocol(2)
	c.resetLogin()
	c.PublishStatus()
	return c
}

func (c *conn) resetLogin() {
	c.srv.access.LogOut(&c.login)
	c.handshake = handshake{}
}

func (c *conn) setProtocol(version int) {
	c.reply.SetProtocol(version)
	c.protocol.Store(int32(version))
}

// run sees a connection from its handshake to its close.
func (c *conn) run(converse func()) {
	c.followDraining()
	defer func() { c.stopDraining() }()
	defer context.AfterFunc(c.srv.aborting, c.kill)()
	defer c.close()
	if c.shakeHands() {
		converse()
	}
}

func (c *conn) serve() {
	c.reply.Limit, c.reply.MayGrow = int(memlimit.MaxReply()), c.mayGrowReply
	requests := resp.NewReader(c)
	for !c.quitting && !c.killed.Load() {
		cfg := c.srv.network.limits.Fit(c.srv.config.Load())
		args, err := requests.Next(resp.Limits{
			Bulk:    cfg.ProtoMaxBulkLen,
			Request: cfg.ClientQueryBufferLimit,
			Guest:   c.login.NeedsAuth(),
		})
		if malformed, ok := errors.AsType[resp.ProtocolError](err); ok {
			c.reply.Error(malformed.Error())
		}
		if err != nil {
			return
		}
		c.awaitReader()
		if c.killed.Load() {
			return
		}
		if batch := requests.Batch(); len(batch) > 1 {
			c.prefetch(batch)
		}
		c.handle(args)
		c.spell.requests++
		if c.usage.request.Load() != 0 { // in a pipeline it seldom is, and a store costs as much as a lock
			c.usage.request.Store(0)
		}
		if c.reply.Len() > maxUnsent || c.usage.reply.Load() > 0 {
			c.flushLater()
		}
	}
}

func (c *conn) localAddress() string {
	if c.isOnUnixSocket() {
		return c.nc.LocalAddr().String() + ":0"
	}
	return c.nc.LocalAddr().String()
}

func (c *conn) isOnUnixSocket() bool {
	_, ok := c.nc.LocalAddr().(*net.UnixAddr)
	return ok
}

// followDraining makes reads fail once the server drains.
func (c *conn) followDraining() {
	// Errors from the socket's controls only mean that it is closed already.
	c.stopDraining = context.AfterFunc(c.srv.draining, func() { _ = c.nc.SetReadDeadline(time.Now()) })
}

// Read is how the parser asks for more input, which it does only when it has no
// whole request left. So a pipeline runs to its end, and then waits once for all
// of its commits.
func (c *conn) Read(p []byte) (n int, err error) {
	if c.readAhead.Len() > 0 {
		n = copy(p, c.readAhead.Take(len(p)))
		c.usage.request.Add(int64(n))
		return n, nil
	}
	c.endSpell()
	if c.flooded {
		c.rest(c.flushLater)
	} else {
		c.rest(c.flushSoon)
	}
	c.usage.idleSince.Store(justNow)
	c.looped.AwaitInput()
	n, err = c.out.Read(p)
	c.usage.idleSince.Store(0)
	c.out.HoldPushes()
	c.lastRead = n
	c.flooded = n == len(p)
	c.lastActive = time.Since(c.opened)
	c.usage.request.Add(int64(n))
	c.srv.countTraffic(&c.srv.counters.InputBytes, n)
	if c.spell.pace.Slow() {
		c.looped.HandOff()
	}
	return n, err
}

// rest ends a spell of work, with one of the flushes. Until the next one, pushes
// go straight out.
func (c *conn) rest(flush func()) {
	c.PublishStatus()
	flush()
	c.out.ReleasePushes()
}

// kill closes the connection, and drops what it has yet to run or send. Any
// goroutine may call it.
func (c *conn) kill() {
	c.killed.Store(true)
	c.srv.clients.remove(c)
	c.out.Fail()
}

// forget ends all that the server keeps for the client.
func (c *conn) forget() {
	c.endMulti()
	c.pubsub.LeaveAll(c.tx)
	c.srv.tracker.Remove(c)
	c.srv.monitors.Remove(c)
}

func (c *conn) close() {
	if c.is(replicaConn) || c.is(nodeConn) {
		return // the socket is no longer ours
	}
	c.looped.HandOff()
	if c.id != 0 { // or it is counted as unwanted
		c.srv.network.closing.Add(1)
		defer c.srv.network.closing.Add(-1)
	}
	c.forget()
	// One that is slow to read its last replies stays where CLIENT KILL finds it.
	if c.out.Backlog() == 0 {
		c.srv.clients.remove(c)
	}
	c.flush()
	c.usage.idleSince.Store(justNow)
	c.out.Close()
	c.srv.clients.remove(c)
	// Closing a socket with unread input resets it, which can cost the client
	// the replies that it has yet to read.
	if half, ok := c.nc.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_ = c.nc.SetReadDeadline(time.Now().Add(lingerTime))
		_, _ = io.Copy(io.Discard, c.nc)
	}
	_ = c.nc.Close() // nothing is left to lose
}
