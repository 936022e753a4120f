package server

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

// A monitorList holds the clients that have sent MONITOR.
type monitorList struct {
	active atomic.Bool // there are some

	mu    sync.Mutex // held while a line is sent, so that none follows a RESET
	conns []*conn
}

func (c *conn) monitor(call *command.Call) error {
	if call.Source == command.FromMulti {
		return errors.New("ERR MONITOR isn't allowed for DENY BLOCKING client")
	}
	if c.monitoring {
		return nil
	}
	c.setMonitoring(true)
	return call.OK()
}

func (c *conn) setMonitoring(on bool) {
	if c.monitoring == on {
		return
	}
	c.monitoring = on
	l := &c.srv.monitors
	l.mu.Lock()
	defer l.mu.Unlock()
	if on {
		l.conns = append(l.conns, c)
	} else {
		l.conns = slices.DeleteFunc(l.conns, func(other *conn) bool { return other == c })
	}
	l.active.Store(len(l.conns) > 0)
}

// show tells the monitors of a call, at its commit. So they see calls in the
// order of their locks, and none that was undone or ran twice.
func (l *monitorList) show(c *conn, call *command.Call) {
	if !l.active.Load() || call.Command.Is(command.Admin) {
		return
	}
	now, from := time.Now(), c.address()
	if call.Source == command.FromScript {
		from = "lua"
	}
	line := fmt.Appendf(nil, "%d.%06d [%d %s]", now.Unix(), now.Nanosecond()/1000, call.Session.DB, from)
	for _, arg := range redacted(call) {
		line = resp.AppendQuoted(append(line, ' '), arg)
	}
	send := func(after store.Seq) {
		l.mu.Lock()
		defer l.mu.Unlock()
		for _, monitor := range l.conns {
			monitor.push(after, func(b *resp.Buffer) { b.Status(string(line)) })
		}
	}
	if call.Command.Is(command.Control) {
		send(call.Tx.Seen())
	} else {
		call.Tx.Retain(len(line))
		call.Tx.OnCommit(send)
	}
}
