package server

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/command"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/internal/store"
)

// A monitorList holds the clients that have sent MONITOR.
type monitorList struct {
	mu    sync.Mutex              // serializes changes
	conns atomic.Pointer[[]*conn] // nil if there are none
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
	var conns []*conn
	if old := l.conns.Load(); old != nil {
		conns = slices.DeleteFunc(slices.Clone(*old), func(other *conn) bool { return other == c })
	}
	if on {
		conns = append(conns, c)
	}
	if len(conns) == 0 {
		l.conns.Store(nil)
	} else {
		l.conns.Store(&conns)
	}
}

// show tells the monitors of a call, at its commit. So they see calls in the
// order of their locks, and none that was undone or ran twice.
func (l *monitorList) show(c *conn, call *command.Call) {
	conns := l.conns.Load()
	if conns == nil || call.Command.Is(command.Admin) {
		return
	}
	now, from := time.Now(), c.nc.RemoteAddr().String()
	if call.Source == command.FromScript {
		from = "lua"
	}
	line := fmt.Appendf(nil, "%d.%06d [%d %s]", now.Unix(), now.Nanosecond()/1000, call.Session.DB, from)
	for _, arg := range redacted(call) {
		line = resp.AppendQuoted(append(line, ' '), arg)
	}
	send := func(after store.Seq) {
		for _, monitor := range *conns {
			monitor.push(after, func(b *resp.Buffer) { b.Status(string(line)) })
		}
	}
	if call.Command.Is(command.Control) {
		send(call.Tx.Seen())
	} else {
		call.Tx.OnCommit(send)
	}
}
