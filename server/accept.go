package server

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/server/internal/netio"
	"github.com/moonsett/moonsett/txn/command"
)

const (
	// maxUnwanted bounds the connections over maxclients that are open at once.
	maxUnwanted = 64
	// probationTime is how long one of them has to show that it is another node.
	probationTime = 2 * time.Second
)

var (
	errTooManyClients = errors.New("ERR max number of clients reached")
	errProtected      = errors.New("DENIED Redis is running in protected mode because protected mode is enabled and no password is set " +
		"for the default user. Only clients on the server's own host are accepted. Set a password with requirepass or, " +
		"if all who can reach the server are trusted, set protected-mode to no.")
)

func (s *Server) accept(l net.Listener) error {
	closeListener := func() { _ = l.Close() } // it holds nothing that could be lost
	defer closeListener()
	defer context.AfterFunc(s.draining, closeListener)()
	for {
		nc, err := l.Accept()
		switch {
		case err == nil:
			s.welcome(s.network.adopt(l, nc))
		case s.draining.Err() != nil:
			return nil
		case errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE),
			errors.Is(err, syscall.ENOBUFS), errors.Is(err, syscall.ENOMEM):
			// These pass when other clients leave.
			s.log.Warn("cannot accept a connection", "error", err)
			time.Sleep(100 * time.Millisecond)
		default:
			return fmt.Errorf("accept: %w", err)
		}
	}
}

// welcome starts the goroutine that serves a connection, or turns it away.
func (s *Server) welcome(nc net.Conn) {
	c := newConn(s, nc)
	switch {
	case s.config.Load().ProtectedMode && c.login.User().Open() && netio.IsRemote(nc.RemoteAddr()):
		c.refuseEntry(errProtected)
	case !s.clients.addWithin(c, s.admissionLimit()):
		c.refuseEntry(errTooManyClients)
	default:
		c.start()
	}
}

// start has a client that is in the list served.
func (c *conn) start() {
	c.srv.counters.Connections.Add(1)
	c.spawn(func() { c.run(c.serve) })
}

// spawn starts the connection's goroutine, or closes it if the server is stopping.
func (c *conn) spawn(work func()) {
	if !c.srv.workers.StartWith(c.looped.Start, work) {
		c.kill()
	}
}

func (c *conn) refuseEntry(why error) {
	s := c.srv
	if s.network.unwanted.Add(1) <= maxUnwanted {
		c.spawn(func() { c.turnAway(why) })
		return
	}
	// In a flood, only what can be said without waiting is said.
	s.network.unwanted.Add(-1)
	s.counters.RejectedConnections.Add(1)
	c.reply.Error(why.Error())
	c.out.TryWrite(c.reply.Bytes())
	c.kill()
}

// shakeHands starts TLS on a connection that has it, and reports whether all is well.
func (c *conn) shakeHands() bool {
	err := netio.Handshake(c.srv.draining, c.nc)
	if err != nil {
		c.srv.counters.FailedHandshakes.Add(1)
		c.srv.log.Debug("a TLS handshake failed", "client", c.Address(), "error", err)
	}
	return err == nil
}

// turnAway answers a connection with why it is not wanted, unless it turns out
// to be another node: a full server must stay in touch with its group.
func (c *conn) turnAway(why error) {
	release := sync.OnceFunc(func() { c.srv.network.unwanted.Add(-1) })
	defer release()
	defer time.AfterFunc(probationTime, func() {
		if c.is(nodeConn) {
			release()
		} else {
			// These end its reads, and leave a moment to send the error. They fail once it is closed.
			_ = c.nc.SetReadDeadline(time.Now())
			_ = c.nc.SetWriteDeadline(time.Now().Add(probationTime))
		}
	}).Stop()
	c.run(func() {
		if errors.Is(why, errTooManyClients) && c.srv.inGroup() {
			c.serveOnProbation()
		}
		if !c.is(nodeConn) {
			c.srv.counters.RejectedConnections.Add(1)
			c.reply.Error(why.Error())
		}
	})
}

// serveOnProbation runs the requests with which a node begins, and stops at any other.
func (c *conn) serveOnProbation() {
	const maxRequest = 1 << 20
	requests := resp.NewReader(c)
	for !c.quitting && time.Since(c.opened) < probationTime {
		args, err := requests.Next(resp.Limits{Bulk: maxRequest, Request: maxRequest, Guest: c.login.NeedsAuth()})
		if err != nil {
			return
		}
		if cmd, _ := c.srv.commands.LookupOriginal(args[:1]); cmd == nil || !cmd.Is(command.OverMaxClients) {
			return
		}
		c.handle(args)
	}
}
