// Package command describes commands, finds them by name, and runs one within a transaction.
//
// Each command is one [Command] literal, in the file of its handler. That entry
// drives admission, locking and the reference; a handler holds only what the
// command means. Nothing else tests a command's name: it tests a flag.
package command

import (
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/task"
)

// A Command is an entry in the command table.
type Command struct {
	// Name is in lower case. The table turns a subcommand's into "parent|name".
	Name string
	// Arity counts the arguments, the name included. -n means n or more.
	Arity int
	Flags Flags
	// Categories are the ACL categories beyond those of the command's family
	// and those that follow from Flags. The table adds these.
	Categories Category
	Keys       []KeySpec
	// Channels says which arguments need a right to a channel.
	Channels ChannelSpec
	// Event is the keyspace event of its changes, if that is not its name.
	Event string
	// Syntax shows the arguments after the name, as in "key [count]".
	Syntax  string
	Summary string

	// Run is nil for a command that is nothing without a subcommand.
	Run         Handler
	Subcommands []*Command
	// FlagsOf, if set, gives the flags of one call, such as those a script declares.
	FlagsOf func(*Call) Flags
	// Refused, if set, is told of a client's call that is not admitted, whatever its arity.
	Refused func(*Call)
	// Redact, if set, overwrites the secrets in a copy of the arguments.
	Redact func(args []string)

	// Pace is kept by the dispatcher.
	Pace task.Pace

	// These are set by the table. IDs count from zero, subcommands included.
	Family   string
	ID       int
	loaded   bool // it comes and goes while the server runs
	unloaded atomic.Bool
}

// Holds makes a command a txn.Fact: that it is still in the table.
func (c *Command) Holds() bool { return !c.unloaded.Load() }

// A Handler runs a command. It either writes one reply and returns nil, or
// returns an error worded as Redis words it, code first. What it had written or
// changed is then taken back.
type Handler func(*Call) error

// On makes a Handler of a function that needs the client which makes the call. C is the
// interface that the caller's package declares for it.
func On[C any](run func(C, *Call) error) Handler {
	return func(call *Call) error { return run(call.Session.Client.(C), call) }
}

// A Family is the commands that belong to one section of the reference.
type Family struct {
	Name       string
	Categories Category
	Commands   []*Command
	// Plugin names the plugin that brings the commands, if one does.
	Plugin string
}
