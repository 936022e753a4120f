package server

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn/command"
)

const (
	// maxEarlyInput bounds what is held of a client's input. A larger
	// request waits for the data.
	maxEarlyInput = 256 << 10
	// earlyWriteTime is how long a client may leave its replies unread.
	earlyWriteTime = 10 * time.Second
)

var errLoading = errors.New("LOADING Redis is loading the dataset in memory")

// An earlyClient has connected while the data loads. Its conn has no transaction and no outbox.
type earlyClient struct {
	*conn
	input  []byte // from the start of the first unanswered request
	parsed int    // how much of input the parser has
}

// stay returns once no more can be done for the client without the data, and reports whether
// it is still there.
func (e *earlyClient) stay() bool {
	left, leave := context.WithCancel(context.Background())
	var waker sync.WaitGroup
	waker.Go(func() {
		select {
		case <-e.srv.loaded:
			// Errors from the socket's controls only mean that it is closed already.
			_ = e.nc.SetReadDeadline(time.Now())
		case <-left.Done():
		}
	})
	e.converse()
	// Reading on shows if the client gives up, and its request must then not run.
	for e.fill() {
	}
	leave()
	waker.Wait()
	_ = e.nc.SetDeadline(time.Time{})
	return !e.quitting
}

// converse answers requests, up to one that must wait. So must a malformed one,
// which the server then refuses.
func (e *earlyClient) converse() {
	requests := resp.NewReader(e)
	for !e.quitting {
		args, err := requests.Next(resp.Limits{Bulk: maxEarlyInput, Request: maxEarlyInput, Guest: !e.srv.usersReadEarly || e.login.NeedsAuth()})
		if err != nil || isClosed(e.srv.loaded) || !e.answer(args) {
			return
		}
		e.input, e.parsed = e.input[e.parsed:], 0
	}
}

// Read gives the parser a byte at a time, so that it takes none of the next request.
func (e *earlyClient) Read(p []byte) (int, error) {
	if e.parsed == len(e.input) && !e.fill() {
		return 0, io.EOF
	}
	p[0] = e.input[e.parsed]
	e.parsed++
	return 1, nil
}

// fill sends the replies so far, and reports whether it could then read more.
func (e *earlyClient) fill() bool {
	if e.reply.Len() > 0 {
		_ = e.nc.SetWriteDeadline(time.Now().Add(earlyWriteTime))
		if _, err := e.nc.Write(e.reply.Bytes()); err != nil {
			e.quitting = true
		}
		e.reply.Reset()
	}
	if e.quitting || len(e.input) >= maxEarlyInput {
		return false
	}
	e.input = slices.Grow(e.input, resp.ReadBufferSize)
	n, err := e.nc.Read(e.input[len(e.input):][:resp.ReadBufferSize])
	e.input = e.input[:len(e.input)+n]
	e.quitting = n == 0 && !errors.Is(err, os.ErrDeadlineExceeded)
	return n > 0
}

// answer reports false if the request must wait.
func (e *earlyClient) answer(args []string) bool {
	call := &e.call
	*call = command.Call{Args: args, Reply: &e.reply, Session: &e.session, Config: e.srv.config.Load()}
	err := e.admit(call)
	switch {
	case call.Command == nil && isHTTP(args[0]):
		e.quitting = true
		return false
	case err != nil:
		if e.multi != nil {
			e.multi.spoil()
		}
	case !e.srv.usersReadEarly:
		return false
	case e.multi != nil:
		if !call.Command.Is(command.RunsQueue) || !e.multi.spoiled {
			return false
		}
		e.multi, err = nil, errors.New("EXECABORT Transaction discarded because of previous errors.")
	case call.Command.Is(command.NeedsNoData):
		err = call.Command.Run(call)
	default:
		return false
	}
	if err != nil {
		e.reply.Error(err.Error())
	}
	return true
}

// admit finds the call's command, and returns why it may not run, if so.
func (e *earlyClient) admit(call *command.Call) (err error) {
	if known, _ := e.srv.commands.Lookup(call.Args[:1]); known == nil {
		return errLoading // it may be of a Lua plugin, which comes with the data
	}
	if call.Command, err = e.srv.commands.Lookup(call.Args); err != nil {
		return err
	}
	e.lastCommand = call.Command
	if e.srv.usersReadEarly {
		err = e.srv.access.Authorize(e.conn, call)
	}
	// Another node must learn at once that this one is of no use yet.
	if err == nil && (!call.Command.Is(command.Loading) || call.Command.Is(command.BetweenNodes)) {
		return errLoading
	}
	return err
}

// enter makes it a client like any other, on the connection that replaces its own.
func (e *earlyClient) enter(nc net.Conn) {
	s, c := e.srv, newConn(e.srv, nc)
	c.id = e.id
	c.opened = e.opened
	c.profile = e.profile
	c.session.DB = e.session.DB
	c.multi = e.multi
	c.lastActive = time.Since(c.opened)
	c.setProtocol(e.reply.Protocol())
	if s.usersReadEarly {
		c.login.TakeOver(&e.login)
	}
	c.readAhead.Write(e.input)
	c.PublishStatus()
	s.clients.add(c)
	c.start()
}
