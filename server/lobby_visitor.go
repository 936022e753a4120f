package server

import (
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn/command"
)

const (
	// maxLobbyInput bounds what the lobby holds of a client's input. A larger
	// request waits for the data.
	maxLobbyInput = 256 << 10
	// lobbyWriteTime is how long a client in the lobby may leave its replies unread.
	lobbyWriteTime = 10 * time.Second
)

var errLoading = errors.New("LOADING Redis is loading the dataset in memory")

// lobbyCommands are those that clients open with. They need no transaction.
var lobbyCommands = []string{"hello", "auth", "echo", "quit", "multi", "client|setname", "client|setinfo", "client|id"}

// A visitor is a client in the lobby. Its conn has no transaction and no outbox.
type visitor struct {
	*conn
	input  []byte // from the start of the first unanswered request
	parsed int    // how much of input the parser has
}

// stay returns once the lobby can do no more for the client, and reports whether
// it is still there.
func (v *visitor) stay() bool {
	left, leave := context.WithCancel(context.Background())
	var waker sync.WaitGroup
	waker.Go(func() {
		select {
		case <-v.srv.loaded:
			// Errors from the socket's controls only mean that it is closed already.
			_ = v.nc.SetReadDeadline(time.Now())
		case <-left.Done():
		}
	})
	v.converse()
	// Reading on shows if the client gives up, and its request must then not run.
	for v.fill() {
	}
	leave()
	waker.Wait()
	_ = v.nc.SetDeadline(time.Time{})
	return !v.quitting
}

// converse answers requests, up to one that must wait. So must a malformed one,
// which the server then refuses.
func (v *visitor) converse() {
	requests := resp.NewReader(v)
	for !v.quitting {
		args, err := requests.Next(resp.Limits{Bulk: maxLobbyInput, Request: maxLobbyInput, Guest: !v.srv.usersReadEarly || v.needsAuth()})
		if err != nil || isClosed(v.srv.loaded) || !v.answer(args) {
			return
		}
		v.input, v.parsed = v.input[v.parsed:], 0
	}
}

// Read gives the parser a byte at a time, so that it takes none of the next request.
func (v *visitor) Read(p []byte) (int, error) {
	if v.parsed == len(v.input) && !v.fill() {
		return 0, io.EOF
	}
	p[0] = v.input[v.parsed]
	v.parsed++
	return 1, nil
}

// fill sends the replies so far, and reports whether it could then read more.
func (v *visitor) fill() bool {
	if v.reply.Len() > 0 {
		_ = v.nc.SetWriteDeadline(time.Now().Add(lobbyWriteTime))
		if _, err := v.nc.Write(v.reply.Bytes()); err != nil {
			v.quitting = true
		}
		v.reply.Reset()
	}
	if v.quitting || len(v.input) >= maxLobbyInput {
		return false
	}
	v.input = slices.Grow(v.input, resp.ReadBufferSize)
	n, err := v.nc.Read(v.input[len(v.input):][:resp.ReadBufferSize])
	v.input = v.input[:len(v.input)+n]
	v.quitting = n == 0 && !errors.Is(err, os.ErrDeadlineExceeded)
	return n > 0
}

// answer reports false if the request must wait.
func (v *visitor) answer(args []string) bool {
	call := &v.call
	*call = command.Call{Args: args, Reply: &v.reply, Session: &v.session, Config: v.srv.config.Load()}
	err := v.admit(call)
	switch {
	case call.Command == nil && isHTTP(args[0]):
		v.quitting = true
		return false
	case err != nil:
		if v.multi != nil {
			v.multi.spoil()
		}
	case !v.srv.usersReadEarly:
		return false
	case v.multi != nil:
		if call.Command.Name != "exec" || !v.multi.spoiled {
			return false
		}
		v.multi, err = nil, errors.New("EXECABORT Transaction discarded because of previous errors.")
	case call.Command.Name == "info":
		call.Reply.Verbatim("txt", v.srv.loadingInfo(args[1:]))
	case call.Command.Name == "select":
		return v.choose(call)
	case slices.Contains(lobbyCommands, call.Command.Name):
		err = call.Command.Run(call)
	default:
		return false
	}
	if err != nil {
		v.reply.Error(err.Error())
	}
	return true
}

// choose is SELECT, whose handler needs a keyspace. It leaves errors to that.
func (v *visitor) choose(call *command.Call) bool {
	db, err := command.ParseIntIn(call.Args[1], 0, call.Config.Databases-1)
	if err != nil || db > 0 && call.Config.ClusterEnabled {
		return false
	}
	v.session.DB = db
	call.Reply.Status("OK")
	return true
}

// admit finds the call's command, and returns why it may not run, if so.
func (v *visitor) admit(call *command.Call) (err error) {
	if known, _ := v.srv.commands.Lookup(call.Args[:1]); known == nil {
		return errLoading // it may be of a Lua plugin, which comes with the data
	}
	if call.Command, err = v.srv.commands.Lookup(call.Args); err != nil {
		return err
	}
	v.lastCommand = call.Command.Name
	if v.srv.usersReadEarly {
		err = v.authorize(call)
	}
	// Another node must learn at once that this one is of no use yet.
	if err == nil && (!call.Command.Is(command.Loading) || call.Command.Family == "nodes") {
		return errLoading
	}
	return err
}

// enter makes the visitor a client like any other.
func (v *visitor) enter() {
	s, c := v.srv, newConn(v.srv, v.nc)
	c.id = v.id
	c.opened = v.opened
	c.profile = v.profile
	c.session.DB = v.session.DB
	c.multi = v.multi
	c.lastActive = time.Since(c.opened)
	c.setProtocol(v.reply.Protocol())
	if s.usersReadEarly {
		c.login.account.Store(v.login.account.Load())
		c.login.authenticated = v.login.authenticated
	}
	c.readAhead.Write(v.input)
	c.publishStatus()
	s.clients.add(c)
	c.start()
}
