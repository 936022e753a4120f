package server

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/command"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn"
)

const (
	// maxUnsent is how much of a pipeline's replies may gather before they are
	// passed to the outbox.
	maxUnsent = 64 << 10
	// lingerTime is how long a closing connection waits for the client to close.
	lingerTime = 100 * time.Millisecond
)

// A conn is one client. One goroutine reads its requests and runs them, and owns
// all fields unless they say otherwise.
type conn struct {
	srv *Server
	nc  net.Conn
	id  int64

	// reply gathers replies until the requests that have arrived are used up.
	reply resp.Buffer
	out   outbox
	// flooded is set if the last read filled its buffer, so more is on its way.
	flooded bool
	// quitting is set once the connection is to close after its last reply.
	quitting bool

	tx      *txn.Tx
	session command.Session
	call    command.Call // the one running, kept here to spare an allocation
	multi   *multi       // nil outside MULTI
	watch   txn.Watch

	authenticated bool
	name          string
}

// A clientList numbers the connections.
type clientList struct {
	lastID atomic.Int64
}

func newConn(s *Server, nc net.Conn) *conn {
	c := &conn{srv: s, nc: nc, id: s.clients.lastID.Add(1), tx: s.txns.NewTx()}
	c.out.init(nc, s.txns.WaitSafe)
	c.session.Client = c
	c.authenticated = s.config.Load().RequirePass == ""
	return c
}

// connOf returns the client on whose behalf a call runs.
func connOf(call *command.Call) *conn {
	c, _ := call.Session.Client.(*conn)
	return c
}

// onConn makes a Handler of a method of conn.
func onConn(method func(*conn, *command.Call) error) command.Handler {
	return func(call *command.Call) error { return method(connOf(call), call) }
}

func (c *conn) serve() {
	// Errors from the socket's controls only mean that it is closed already.
	defer context.AfterFunc(c.srv.draining, func() { _ = c.nc.SetReadDeadline(time.Now()) })()
	defer context.AfterFunc(c.srv.aborting, func() { _ = c.nc.Close() })()
	defer c.close()

	requests := resp.NewReader(c)
	for !c.quitting && c.srv.aborting.Err() == nil {
		cfg := c.srv.config.Load()
		args, err := requests.Next(resp.Limits{
			Bulk:    cfg.ProtoMaxBulkLen,
			Request: cfg.ClientQueryBufferLimit,
			Guest:   c.needsAuth(),
		})
		if malformed, ok := errors.AsType[resp.ProtocolError](err); ok {
			c.reply.Error(malformed.Error())
		}
		if err != nil {
			return
		}
		if c.handle(args); c.reply.Len() > maxUnsent {
			c.flushLater()
		}
	}
}

// Read is how the parser asks for more input, which it does only when it has no
// whole request left. So a pipeline runs to its end, and then waits once for all
// of its commits.
func (c *conn) Read(p []byte) (int, error) {
	if c.flooded {
		c.flushLater()
	} else {
		c.flush()
	}
	n, err := c.nc.Read(p)
	c.flooded = n == len(p)
	return n, err
}

// flush waits until the replies so far are safe, and sends them.
func (c *conn) flush() {
	c.out.send(c.reply.Bytes(), c.tx.Seen())
	c.reply.Reset()
}

// flushLater is flush without the wait.
func (c *conn) flushLater() {
	c.out.post(c.reply.Bytes(), c.tx.Seen())
	c.reply.Reset()
}

func (c *conn) close() {
	c.srv.txns.Unwatch(&c.watch)
	c.flush()
	c.out.close()
	// Closing a socket with unread input resets it, which can cost the client
	// the replies that it has yet to read.
	if half, ok := c.nc.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_ = c.nc.SetReadDeadline(time.Now().Add(lingerTime))
		_, _ = io.Copy(io.Discard, c.nc)
	}
	_ = c.nc.Close() // nothing is left to lose
}
