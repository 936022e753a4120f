package server

import (
	"errors"
	"fmt"
	"time"

	"github.com/moonsett/moonsett/server/internal/pubsub"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// handle takes a request all the way to its reply.
func (c *conn) handle(args []string) {
	c.muted = c.replyMode != repliesOn
	if c.replyMode == skipOneReply {
		c.replyMode = repliesOn
	}
	c.replyStart = c.reply.Len()
	call := &c.call
	err := c.attempt(args)
	for err != nil && errors.Is(err, errReadmit) {
		*call = command.Call{Killed: call.Killed}
		err = c.attempt(args)
	}
	if err != nil {
		c.reply.Error(err.Error())
	}
	if c.muted {
		c.reply.Truncate(c.replyStart)
	}
	c.endRequest()
	c.srv.tracker.Limit(c.srv.config.Load().TrackingTableMaxKeys)
	c.TakePushes()
	*call = command.Call{}
}

// endRequest forgets what was only for the request that has run.
func (c *conn) endRequest() {
	if c.usesUp(command.KeepsCaching) {
		c.tracking.EndCaching()
	}
	if c.usesUp(command.KeepsAsking) {
		c.session.Route.Asking = false
	}
	c.noteReply()
	c.tellOfHold()
	c.routing.endRequest()
}

// usesUp reports whether the last command ends the effect of an ASKING or CLIENT CACHING, given
// the flag of those that do not. Within MULTI none does.
func (c *conn) usesUp(keeps command.Flags) bool {
	return c.multi == nil && (c.lastCommand == nil || !c.lastCommand.Is(keeps))
}

// attempt takes a request from its admission to its end. It fills in c.call, which must be blank.
func (c *conn) attempt(args []string) error {
	call := &c.call
	call.Args = args
	call.Reply = &c.reply
	call.Tx = c.tx
	call.Session = &c.session
	call.Config = c.srv.config.Load()
	err := c.dispatch(call)
	if c.waiting != nil {
		return c.finishWaiting()
	}
	return err
}

func (c *conn) finishWaiting() error {
	wait := c.waiting
	c.waiting = nil
	err := wait()
	if err != nil && !errors.Is(err, errReadmit) {
		c.srv.counters.CountFailure(c.call.Command, err)
	}
	return err
}

func (c *conn) dispatch(call *command.Call) (err error) {
	d, version := dispatcher{c.srv}, c.srv.data.Txns.Version()
	c.admittedAs = c.login.User()
	if call.Command, err = d.Lookup(call.Args); err == nil {
		c.lastCommand = call.Command
		err = c.admit(call)
	}
	switch {
	case c.killed.Load():
		return nil
	// These are answered without a transaction, which would check what they have read.
	case (err != nil || c.multi != nil) && !worksWhileBusy(call) && c.tx.ChangedSince(version):
		return errReadmit
	case err != nil && !c.awaitSettled(err):
		return c.refuse(call, err)
	case err != nil || c.heldBy(call) != nil:
		c.waitOutPause(call)
		if c.quitting {
			return nil
		}
		return errReadmit // much may have changed since it was admitted
	case call.Command.Is(command.Control):
		return d.Execute(call)
	case c.multi != nil:
		return c.enqueue(call)
	}
	call.Declare()
	return c.transact(func() error { return txn.Keep(d.Execute(call)) })
}

// refuse deals with a request that is not going to run, and returns its reply.
func (c *conn) refuse(call *command.Call, why error) error {
	if call.Command != nil && call.Command.Refused != nil {
		call.Command.Refused(call)
	}
	switch {
	case call.Command == nil && isHTTP(call.Args[0]):
		// A web page can make a browser post commands to a local port.
		c.srv.log.Warn("dropped a client that sent HTTP, which may be a cross-protocol attack", "client", c.nc.RemoteAddr())
		c.quitting = true
		return nil
	case call.Command != nil && call.Command.Is(command.RunsQueue):
		c.endMulti()
		if !isRedirect(why) {
			why = execAborted(why)
		}
	case c.multi != nil:
		c.multi.spoil()
	}
	return dispatcher{c.srv}.Reject(call, why)
}

func isHTTP(name string) bool {
	name = command.Keyword(name)
	return name == "POST" || name == "HOST:"
}

// transact runs the present request as a transaction whose keys have been
// declared. It takes back what a run had replied if the run is repeated, or fails.
func (c *conn) transact(fn func() error) error {
	db, locked := c.session.DB, false
	restart := func() {
		c.reply.Truncate(c.replyStart)
		c.session.DB, c.waiting = db, nil
	}
	err := c.tx.Run(func() error {
		restart()
		locked = true
		if c.call.Command.Is(command.Irreversible) {
			c.beginIrreversible()
			defer c.endIrreversibleIfAborted()
		}
		if !(*admission)(c).Holds() {
			return errReadmit
		}
		if !worksWhileBusy(&c.call) {
			c.tx.Consult(txn.Admission, (*admission)(c))
		}
		footprint := c.tx.Footprint()
		err := c.runRouted(fn)
		return c.admitOutcome(c.tx.Footprint()-footprint, err)
	})
	if c.irreversible != nil || c.forbidden != nil {
		c.awaitForbidden()
	}
	if err != nil {
		restart()
	}
	if err != nil && !locked && !c.call.Command.Is(command.Control) {
		return dispatcher{c.srv}.Reject(&c.call, err)
	}
	return err
}

var errReplyTooLarge = errors.New("ERR the reply is too large, so the command was undone")

// A dispatcher is the command.Dispatcher through which transactions and scripts make their calls.
type dispatcher struct{ *Server }

func (d dispatcher) Lookup(args []string) (*command.Command, error) { return d.commands.Lookup(args) }

func (dispatcher) Permits(call *command.Call) bool { return connOf(call).login.Check(call) == nil }

func (dispatcher) Admit(call *command.Call) error { return connOf(call).admit(call) }

// connOf returns the client on whose behalf a call runs.
func connOf(call *command.Call) *conn { return call.Session.Client.(*conn) }

func (d dispatcher) Reject(call *command.Call, why error) error {
	d.counters.CountRejection(call.Command, why)
	return why
}

func (d dispatcher) Execute(call *command.Call) (err error) {
	c, cmd := connOf(call), call.Command
	if cmd.Is(command.Irreversible) {
		if err := d.data.Scripts.Settle(call); err != nil {
			return err
		}
		c.noteIrreversible(call)
	}
	// A script is shown to monitors before the commands that it calls.
	runsScript := cmd.FlagsOf != nil
	if runsScript {
		d.monitors.Show(call)
	}
	// Scripts keep their own pace, since one slow script says nothing of the others.
	if cmd.Is(command.Admin|command.MovesKeys) || !runsScript && cmd.Pace.Slow() {
		c.looped.HandOff()
	}
	start := d.startOf(call)
	if cmd.Is(command.Control) {
		err = cmd.Run(call)
	} else {
		err = call.Run()
	}
	if call.Tx.Aborted() != nil || err != nil && errors.Is(err, errReadmit) {
		return err
	}
	took := time.Since(d.started) - start
	cmd.Pace.Note(took)
	d.counters.CountCall(cmd, took, err)
	d.metrics.Observe(cmd, took)
	if !runsScript {
		d.monitors.Show(call)
	}
	if call.Hold != nil && err == nil {
		c.confirmHold(call)
	}
	if call.Wait != nil {
		c.block(call)
	} else {
		d.slowLog.Consider(call, c.srv.config.Load(), c.name, took)
	}
	if cmd.Is(command.ReadOnly) {
		d.afterRead(c, call)
	}
	return d.logPanic(cmd, err)
}

// startOf returns the uptime at which a call begins. The clock is a good part of a short request's
// cost, so a client's own call makes do with its transaction's reading.
func (d dispatcher) startOf(call *command.Call) time.Duration {
	if call.Source == command.FromClient && !call.Command.Is(command.Control) {
		return call.Tx.Began().Sub(d.started)
	}
	return time.Since(d.started) // which reads one clock, where time.Now reads two
}

// logPanic returns err, after logging it if it is a panic.
func (d dispatcher) logPanic(cmd *command.Command, err error) error {
	if p, ok := err.(*txn.PanicError); ok { //nolint:errorlint // a wrapped one has been logged
		d.log.Error("a command panicked, and was undone", "command", cmd.Name, "panic", p.Value, "stack", string(p.Stack))
		return fmt.Errorf("%w", p)
	}
	return err
}

func (d dispatcher) afterRead(c *conn, call *command.Call) {
	d.tracker.NoteRead(c, call)
	if call.Config.KeyspaceEvents.Has('m') && call.Command.FlagsOf == nil {
		pubsub.NotifyMisses(call)
	}
}
