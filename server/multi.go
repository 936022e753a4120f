package server

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

func transactionFamily() command.Family {
	const anytime = command.NoScript | command.Loading | command.Stale
	const flags = anytime | command.Fast | command.AllowBusy
	return command.Family{Name: "transactions", Categories: command.CatTransaction, Commands: []*command.Command{
		{
			Name: "multi", Arity: -1, Flags: flags | command.Control | command.NeedsNoData, Run: command.On((*conn).startMulti),
			Syntax: "[ATOMIC]", Summary: "Starts queueing commands. With ATOMIC, the first that fails undoes them all.",
		},
		{
			Name: "exec", Arity: 1, Flags: anytime | command.SkipSlowlog | command.Control | command.RunsQueue, Run: command.On((*conn).exec),
			Summary: "Runs the queued commands as one unit.",
		},
		{
			Name: "discard", Arity: 1, Flags: flags | command.Control, Run: command.On((*conn).discard),
			Summary: "Drops the queued commands.",
		},
		{
			Name: "watch", Arity: -2, Flags: flags | command.Control, Run: command.On((*conn).watchKeys),
			Keys:   []command.KeySpec{command.KeyRange(1, -1, 1, command.RO)},
			Syntax: "key [key ...]", Summary: "Makes the next EXEC fail if any of the keys changes before it.",
		},
		{
			Name: "unwatch", Arity: 1, Flags: flags, Run: command.On((*conn).unwatch),
			Summary: "Forgets the watched keys.",
		},
	}}
}

// A multi is a transaction that is being queued.
type multi struct {
	queue []command.Call
	size  int64
	// atomic is set if a command that fails undoes the transaction.
	atomic bool
	// spoiled is set once a command has been refused, so that EXEC must be too.
	spoiled bool
}

func (m *multi) spoil() { *m = multi{spoiled: true} }

func (c *conn) startMulti(call *command.Call) error {
	atomic := len(call.Args) == 2 && command.Keyword(call.Args[1]) == "ATOMIC"
	if len(call.Args) > 1 && !atomic {
		if c.multi != nil {
			c.multi.spoil()
		}
		return call.Command.ArityError()
	}
	if c.multi != nil {
		return errors.New("ERR MULTI calls can not be nested")
	}
	c.multi = &multi{atomic: atomic || call.Config.RollbackOnError}
	return call.OK()
}

func (c *conn) enqueue(call *command.Call) error {
	const callOverhead, argOverhead = 96, 16
	m := c.multi
	if m.atomic && call.Command.Is(command.Irreversible) {
		return c.refuse(call, fmt.Errorf("ERR '%s' cannot be undone, so it is not allowed in an atomic transaction", call.Command.Name))
	}
	m.size += callOverhead
	for _, arg := range call.Args {
		m.size += argOverhead + int64(len(arg))
	}
	if m.size > call.Config.ClientQueryBufferLimit {
		return c.refuse(call, errors.New("ERR transaction is larger than client-query-buffer-limit"))
	}
	if !m.spoiled {
		queued := *call
		queued.Args, queued.Source = slices.Clone(call.Args), command.FromMulti
		m.queue = append(m.queue, queued)
	}
	call.Reply.Status("QUEUED")
	return nil
}

func (c *conn) discard(call *command.Call) error {
	if c.multi == nil {
		return errors.New("ERR DISCARD without MULTI")
	}
	c.endMulti()
	return call.OK()
}

func (c *conn) endMulti() {
	c.multi = nil
	c.endWatch()
}

func (c *conn) endWatch() {
	c.routing.watched = nil
	c.srv.data.Txns.Unwatch(&c.watch)
}

func (c *conn) exec(*command.Call) error {
	m := c.multi
	if m == nil {
		return errors.New("ERR EXEC without MULTI")
	}
	if m.spoiled {
		c.endMulti()
		return errors.New("EXECABORT Transaction discarded because of previous errors.")
	}
	c.tx.DeclareWatched(&c.watch)
	for i := range m.queue {
		m.queue[i].Declare()
	}
	err := c.transact(func() error { return c.runQueue(m) })
	if errors.Is(err, errReadmit) {
		return err
	}
	c.endMulti()
	if err != nil && !isRedirect(err) {
		return execAborted(err)
	}
	return err
}

func (c *conn) runQueue(m *multi) error {
	if !c.tx.Intact(&c.watch) || !c.watchedAreHere() {
		c.reply.NullArray()
		return nil
	}
	if err := c.admitQueue(m); err != nil {
		return err
	}
	footprint := c.tx.Footprint()
	c.reply.Array(len(m.queue))
	for i := range m.queue {
		call, start := &m.queue[i], c.reply.Len()
		call.Config = c.srv.config.Load()
		err := c.runQueued(call)
		if aborted := c.tx.Aborted(); aborted != nil {
			return aborted
		}
		if c.reply.Overflowed() {
			return errReplyTooLarge
		}
		// Undo keeps every value that the transaction has made, even those it has deleted.
		if c.tx.Footprint()-footprint > m.size+call.Config.ClientQueryBufferLimit {
			return errors.New("ERR it needs more memory than client-query-buffer-limit to be undone")
		}
		if err != nil && m.atomic {
			return fmt.Errorf("command %d (%s) failed: %w", i+1, call.Command.Name, err)
		}
		if err != nil {
			c.reply.Truncate(start)
			c.reply.Error(err.Error())
		}
	}
	return nil
}

func (c *conn) runQueued(call *command.Call) error {
	// The plugins and the client's rights may have changed since the command was queued.
	d := dispatcher{c.srv}
	if queued := call.Command; !queued.Holds() {
		if err := call.Find(d.Lookup); err != nil {
			call.Command = queued
			return d.Reject(call, err)
		}
	}
	if err := c.admit(call); err != nil {
		return d.Reject(call, err)
	}
	return d.Execute(call)
}

// execAborted is the reply to an EXEC that has changed nothing.
func execAborted(why error) error {
	return fmt.Errorf("EXECABORT Transaction discarded because of: %s", strings.TrimPrefix(why.Error(), "ERR "))
}

func (c *conn) watchKeys(call *command.Call) error {
	if c.multi != nil {
		return errors.New("ERR WATCH inside MULTI is not allowed")
	}
	call.Declare()
	err := c.transact(func() error {
		for _, key := range call.Args[1:] {
			c.tx.Watch(&c.watch, c.session.DB, key)
		}
		return nil
	})
	switch {
	case txn.IsOverdue(err):
		// A client that sends on without a look at the reply must not be left unguarded.
		for _, key := range call.Args[1:] {
			c.srv.data.Txns.WatchWithoutLock(&c.watch, c.session.DB, key)
		}
	case err != nil:
		return err
	}
	if call.Config.ClusterEnabled {
		for _, key := range call.Args[1:] {
			c.routing.watch(key)
		}
	}
	return call.OK()
}

func (c *conn) unwatch(call *command.Call) error {
	// EXEC needs the watch if it has to run again, and ends it anyway.
	if c.multi == nil {
		c.endWatch()
	}
	return call.OK()
}
