package server

import (
	"errors"
	"fmt"

	"github.com/moonsett/moonsett/internal/command"
	"github.com/moonsett/moonsett/txn"
)

// families returns the commands that need more than a transaction.
func (s *Server) families() []command.Family {
	return []command.Family{
		transactionFamily(),
		connectionFamily(),
		s.serverFamily(),
		s.scripts.Family(),
	}
}

// handle takes a request all the way to its reply.
func (c *conn) handle(args []string) {
	call := &c.call
	*call = command.Call{Args: args, Reply: &c.reply, Tx: c.tx, Session: &c.session, Config: c.srv.config.Load()}
	d := dispatcher{c.srv}

	var err error
	if call.Command, err = d.Lookup(args); err == nil {
		err = d.Admit(call)
	}
	switch {
	case err != nil:
		err = c.refuse(call, err)
	case call.Command.Is(command.Control):
		err = call.Command.Run(call)
	case c.multi != nil:
		err = c.enqueue(call)
	default:
		call.Declare()
		err = c.transact(func() error { return txn.Keep(d.Execute(call)) })
	}
	if err != nil {
		c.reply.Error(err.Error())
	}
}

// refuse deals with a request that is not going to run, and returns its reply.
func (c *conn) refuse(call *command.Call, why error) error {
	switch {
	case call.Command == nil && isHTTP(call.Args[0]):
		// A web page can make a browser post commands to a local port.
		c.srv.log.Warn("dropped a client that sent HTTP, which may be a cross-protocol attack", "client", c.nc.RemoteAddr())
		c.quitting = true
		return nil
	case call.Command != nil && call.Command.Name == "exec":
		c.endMulti()
		return execAborted(why)
	case c.multi != nil:
		c.multi.spoil()
	}
	return why
}

func isHTTP(name string) bool {
	name = command.Keyword(name)
	return name == "POST" || name == "HOST:"
}

// transact runs fn as a transaction whose keys have been declared. It takes back
// what a run had replied if the run is repeated, or fails.
func (c *conn) transact(fn func() error) error {
	start, db := c.reply.Len(), c.session.DB
	err := c.tx.Run(func() error {
		c.reply.Truncate(start)
		c.session.DB = db
		return fn()
	})
	if err != nil {
		c.reply.Truncate(start)
		c.session.DB = db
	}
	return err
}

// dispatcher is the server's command.Dispatcher.
type dispatcher struct{ *Server }

func (d dispatcher) Lookup(args []string) (*command.Command, error) { return d.commands.Lookup(args) }

func (d dispatcher) Permits(call *command.Call) bool {
	return !connOf(call).needsAuth() || call.Command.Is(command.NoAuth)
}

func (d dispatcher) Admit(call *command.Call) error {
	c := connOf(call)
	switch {
	case !d.Permits(call):
		return errNoAuth
	case call.Source != command.FromClient:
	case c.multi != nil && call.Command.Is(command.NoMulti):
		return errors.New("ERR Command not allowed inside a transaction")
	case !call.Command.Is(command.AllowBusy):
		return d.scripts.Busy()
	}
	return nil
}

func (d dispatcher) Execute(call *command.Call) error {
	err := call.Run()
	if p, ok := err.(*txn.PanicError); ok { //nolint:errorlint // a wrapped one has been logged
		d.log.Error("a command panicked, and was undone", "command", call.Command.Name, "panic", p.Value, "stack", string(p.Stack))
		return fmt.Errorf("%w", p)
	}
	return err
}
