package command

import (
	"fmt"
	"strings"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/txn"
)

// A Call is one run of a command. A handler may keep the strings of Args, but
// neither the slice nor the Call.
type Call struct {
	Command *Command
	// Args starts with the command's name, and has the command's arity.
	Args    []string
	Source  Source
	Reply   resp.Writer
	Tx      *txn.Tx
	Session *Session
	Config  *config.Config
	// Parent is the call of the script that makes this one, if any.
	Parent *Call
	// Begun is set within a script that was admitted as a whole, or has written.
	// A lack of memory or of replicas must then not leave it half done.
	Begun bool
	// Private is set within a script whose writes are not for replicas.
	Private bool
	// AnySlot is set within a script that may use the keys of any slot that is served here.
	AnySlot bool
	// Wait is set by a handler that has blocked.
	Wait *Wait
	// Hold is set by a client's handler whose reply is true only for a time.
	Hold *Hold
	// Killed is why the call's script was killed, if it was. It lasts through
	// reruns of the transaction, in which the script fails without running.
	Killed error

	propagated, varied bool
}

// A Source is where a call comes from.
type Source uint8

// The sources of calls.
const (
	FromClient Source = iota
	FromMulti
	FromScript
	FromPrimary
)

// A Session is what lasts from one of a client's calls to the next. A script
// works on a copy.
type Session struct {
	DB int
	Client
	Route Route
	Retry Retry
}

// A Route is what the present request has been admitted for, in a cluster or Sentinel group.
type Route struct {
	// Slot is that of its keys, if it is Bound to one.
	Slot  slot.Slot
	Bound bool
	// Asking and ReadOnly are as the commands of those names have set them.
	Asking, ReadOnly bool
	// Leased is set if it counts on the server's being the primary.
	Leased bool
	// SoleCopy is set once other nodes have said that they have none of its keys.
	SoleCopy bool
}

// A Client is the server's own record of a client.
type Client interface {
	// ReadsAllKeys reports whether the client has the right to read any key.
	ReadsAllKeys() bool
	// RouteInnerCall returns why a call that a script or plugin makes may not have its keys, if so.
	RouteInnerCall(*Call) error
	// MayCache reports whether a read may store what it has worked out, as a write of its own.
	MayCache() bool
	// ReserveSequence returns why a number that a call has drawn from the sequence may not be given out, if so.
	ReserveSequence(call *Call, number int64) error
}

// A Dispatcher is the path that every call takes, whatever its source.
type Dispatcher interface {
	// Lookup finds the command that args call, and checks their number.
	Lookup(args []string) (*Command, error)
	// Permits reports whether the client has the right to make the call.
	Permits(*Call) bool
	// Admit returns why the call may not run, if so.
	Admit(*Call) error
	// Reject counts a call that was not admitted, and returns why.
	Reject(call *Call, why error) error
	// Execute runs an admitted call within its transaction.
	Execute(*Call) error
}

// Declare tells the transaction, before it runs, what the call will lock.
func (c *Call) Declare() {
	if c.needsAll() {
		c.Tx.DeclareAll()
	} else {
		c.Command.eachKeyName(c.Args, c.Tx.Declare)
	}
}

// Flags returns the flags of this call of the command.
func (c *Call) Flags() Flags {
	if c.Command.FlagsOf != nil {
		return c.Command.FlagsOf(c)
	}
	return c.Command.Flags
}

// Find gives a call that a script or plugin makes its command. If there is none, that holds
// for the rest of the transaction.
func (c *Call) Find(lookup func(args []string) (*Command, error)) (err error) {
	if c.Command, err = lookup(c.Args); err == nil {
		return nil
	}
	return c.Tx.Try(func() (err error) {
		c.Tx.Consult(txn.Plugins, nil)
		c.Command, err = lookup(c.Args)
		return err
	})
}

// Consulting makes a handler that reads all of a guard's state see one version of it.
func Consulting(g txn.Guard, run Handler) Handler {
	return func(c *Call) error {
		c.Tx.Consult(g, nil)
		return run(c)
	}
}

// Altering is for the handler of an Irreversible command that changes a guard's state.
func Altering(g txn.Guard, run Handler) Handler {
	return func(c *Call) error {
		c.Tx.Alter(g)
		return run(c)
	}
}

// Run runs the handler, and undoes its changes if it fails.
func (c *Call) Run() error { return c.run(c.Command.Run) }

func (c *Call) run(handler Handler) error {
	return c.Tx.Try(func() error {
		if c.needsAll() {
			c.Tx.LockAll()
		}
		if c.Command.loaded {
			c.Tx.Consult(txn.Plugins, c.Command)
		}
		if c.Command.Is(Irreversible) {
			c.Tx.Settle()
		}
		if c.Parent != nil && c.Config.ClusterEnabled && !c.Tx.Replaying() {
			if err := c.Session.RouteInnerCall(c); err != nil {
				c.Tx.Abort(err)
				return err
			}
		}
		c.propagated, c.varied = false, false
		c.As(c.Command.Event)
		step := c.Tx.Step()
		err := handler(c)
		if c.Tx.Streaming() && err == nil && c.Command.Is(Write) && !c.propagated && c.Tx.Changed(step) {
			c.Restate(c.Args...)
		}
		return err
	})
}

func (c *Call) intent(event string) keyspace.Intent {
	return keyspace.Intent{Event: event, Read: c.Command.Is(ReadOnly) && c.Command.Keys != nil, Peek: c.Command.Is(Peek)}
}

// As gives the changes that follow another keyspace event than the command's.
func (c *Call) As(event string) { c.Tx.Intend(c.intent(event)) }

// Propagate gives replicas a command in place of this one, for when repeating
// this one could have another outcome. It is called after the changes that it
// stands for, as often as need be; with no arguments, to send nothing at all.
//
// Otherwise a Write command that changes something is sent as it came.
func (c *Call) Propagate(args ...string) {
	c.varied = true
	c.Restate(args...)
}

// Restate gives replicas a command in plainer words than this one. Unlike after Propagate, a
// script that has made the call may still be replayed whole.
func (c *Call) Restate(args ...string) {
	c.propagated = true
	if len(args) > 0 && !c.Private {
		c.Tx.Propagate(c.Session.DB, args)
	}
}

// Propagated reports whether the handler has called Propagate or Restate.
func (c *Call) Propagated() bool { return c.propagated }

// Replayable reports whether the call that has run would reply and do the same on
// a replica. Of the commands without keys, only PING, ECHO and SELECT would.
func (c *Call) Replayable() bool {
	return !c.varied && !c.Command.Is(Nondeterministic) && (c.Command.Keys != nil || c.Command.Categories&CatConnection != 0 && c.Command.Is(Fast))
}

// A Relayed error is one that a script got from a command and failed with. It
// has been counted once already.
type Relayed struct{ error }

// Relay marks err as Relayed.
func Relay(err error) error { return Relayed{err} }

func (c *Call) needsAll() bool {
	return c.Command.Is(AllKeys) || c.Source != FromClient && c.Command.Is(ScansKeyspace|Irreversible)
}

// SubcommandError is the error for arguments that a subcommand cannot make out.
func (c *Call) SubcommandError() error {
	return fmt.Errorf("ERR unknown subcommand or wrong number of arguments for '%s'. Try %s HELP.",
		Excerpt(c.Args[1]), strings.ToUpper(c.Args[0]))
}

// DB returns the selected database.
func (c *Call) DB() keyspace.DB { return c.Tx.DB(c.Session.DB) }
