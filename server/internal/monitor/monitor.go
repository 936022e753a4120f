// Package monitor has MONITOR, which shows a client each command as it commits.
package monitor

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn/command"
)

// A Client is a connection that may be a monitor, or whose commands are shown.
type Client interface {
	Address() string
	// Push sends a message once after is safe.
	Push(after store.Seq, write func(*resp.Buffer))
	Monitor() *Session
}

// A Session is one client's part. The zero value is no monitor.
type Session struct{ on atomic.Bool }

// On reports whether the client is a monitor. Any goroutine may call it.
func (s *Session) On() bool { return s.on.Load() }

// Monitors are the clients that have sent MONITOR. The zero value has none.
type Monitors struct {
	active atomic.Bool // there are some

	mu      sync.Mutex // held while a line is sent, so that none follows a RESET
	clients []Client
}

// Command returns MONITOR.
func (m *Monitors) Command() *command.Command {
	return &command.Command{
		Name: "monitor", Arity: 1, Flags: command.Administers, Run: command.On(m.add),
		Summary: "Shows each command as it commits.",
	}
}

func (m *Monitors) add(c Client, call *command.Call) error {
	if call.Source == command.FromMulti {
		return errors.New("ERR MONITOR isn't allowed for DENY BLOCKING client")
	}
	if c.Monitor().on.Swap(true) {
		return nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.clients = append(m.clients, c)
	m.active.Store(true)
	return call.OK()
}

// Remove ends a client's monitoring, if it is a monitor.
func (m *Monitors) Remove(c Client) {
	if !c.Monitor().on.Swap(false) {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.clients = slices.DeleteFunc(m.clients, func(other Client) bool { return other == c })
	m.active.Store(len(m.clients) > 0)
}

// Show tells the monitors of a call, at its commit. So they see calls in the
// order of their locks, and none that was undone or ran twice.
func (m *Monitors) Show(call *command.Call) {
	if !m.active.Load() || call.Command.Is(command.Admin) {
		return
	}
	line := describe(call)
	send := func(after store.Seq) {
		m.mu.Lock()
		defer m.mu.Unlock()
		for _, c := range m.clients {
			c.Push(after, func(b *resp.Buffer) { b.Status(line) })
		}
	}
	if call.Command.Is(command.Control) {
		send(call.Tx.Seen())
	} else {
		call.Tx.Retain(len(line))
		call.Tx.OnCommit(send)
	}
}

func describe(call *command.Call) string {
	now, from := time.Now(), "lua"
	if call.Source != command.FromScript {
		from = call.Session.Client.(Client).Address()
	}
	line := fmt.Appendf(nil, "%d.%06d [%d %s]", now.Unix(), now.Nanosecond()/1000, call.Session.DB, from)
	for _, arg := range call.RedactedArgs() {
		line = resp.AppendQuoted(append(line, ' '), arg)
	}
	return string(line)
}
