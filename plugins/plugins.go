// Package plugins lets a Go program add commands to Moonsett.
//
// A plugin is a value that is passed to the server:
//
//	func main() {
//		server.Main(server.Plugins(lock.Plugin(), throttle.Plugin(), mine))
//	}
//
// Its commands run in a transaction, as built-in ones do, and work on data by
// calling other commands. That alone makes them atomic, durable, replicated,
// subject to ACL, and callable from MULTI and scripts.
package plugins

import (
	"log/slog"
	"time"
)

// A Plugin is a named set of commands. All but its name is optional.
type Plugin struct {
	// Name is made of letters, digits and underscores.
	Name     string
	Commands []Command
	Settings []Setting

	// Start is called once the settings are set and the data is loaded, before any
	// client is served. An error stops the server from starting.
	Start func(Env) error
	// Stop is called, if Start has not failed, after the last command and event.
	Stop func() error
	// OnEvent is told of every change to a key once its commit is safe. Calls come
	// one at a time, and for each key in order.
	OnEvent func(Event)
}

// Env is what a plugin is given as it starts.
type Env struct {
	Log *slog.Logger
}

// A Setting is the directive "plugin.name value" of a config file or command line.
type Setting struct {
	Name    string
	Default string
	// Set is called once, with the value or else the default. An error stops the
	// server from starting.
	Set func(value string) error
}

// An Event is a change to a key.
type Event struct {
	DB  int
	Key string
	// Name is that of the keyspace notification, such as "hset" or "expired". A
	// database that is emptied or replaced as a whole gives "flush", with no key.
	Name string
	// Missed counts the events before this one that were dropped because OnEvent
	// had fallen far behind. Writers never wait for a plugin.
	Missed int
}

// A Command is a command that clients can call.
type Command struct {
	// Name is matched in any letter case. By custom it is "PLUGIN.VERB".
	Name string
	// Arity counts the arguments, the name included. -n means n or more.
	Arity int
	Keys  Keys
	Flags Flags
	// Syntax shows the arguments after the name, and Summary says in a sentence
	// what the command does. COMMAND DOCS shows both.
	Syntax, Summary string
	Run             Handler
}

// Keys says which arguments are keys, counting the command's name as 0. They are
// locked before the command runs, and checked against the client's ACL. The zero
// value means none.
type Keys struct {
	First int
	// Last counts from the end if it is negative. Zero means the same as First.
	Last int
	// Step is the distance from one key to the next. Zero means 1.
	Step int
}

// Flags describe a command.
type Flags uint

// The flags of a command.
const (
	// Write lets it change data. Without it, a command only reads.
	Write Flags = 1 << iota
	// AllowOOM lets a Write command run although maxmemory is reached, as one that
	// frees memory should.
	AllowOOM
	// Blocking says that it may call Block.
	Blocking
	// Admin puts it in the ACL categories @admin and @dangerous.
	Admin
	// Fast puts it in the ACL category @fast.
	Fast
)

// A Handler runs a command, and returns its reply. That is one of these, which
// clients get in whichever of RESP2 and RESP3 they speak:
//
//	nil                             null
//	string, []byte                  a string
//	Status                          a status, such as OK
//	int, int64                      an integer
//	float64, bool                   as such in RESP3; a string, and 1 or 0, in RESP2
//	[]any, []string, []int64, []Reply   an array
//	map[string]any, map[string]string   a map, in the order of its keys
//	Reply                           what another command replied, in the shape that it has in RESP2
//
// If it returns an error or panics, all that it changed is undone. An error that
// does not start with a code in capitals, such as "WRONGTYPE ", is given "ERR ".
//
// Handlers run concurrently, and one may be run more than once for a single
// request. So it must have no effect other than through its Call.
type Handler func(Call) (reply any, err error)

// A Status is a reply of one short line.
type Status string

// OK is the usual Status.
const OK Status = "OK"

// A Call is one run of a command. It is valid until the handler returns, and only
// in its goroutine. It may gain methods, so a test double must embed it.
type Call interface {
	// Args returns the arguments, the command's name first. They must not be changed.
	Args() []string

	// Do runs another command within the transaction. One that fails changes
	// nothing. It may use keys that were not declared, at some cost, but the
	// client's ACL is not asked about it.
	Do(args ...string) (Reply, error)

	// Now returns the time, which stands still during a transaction.
	Now() time.Time

	// Next draws from the server's sequence. Each number is below 2^53, and above
	// all that were drawn before: by any plugin, before any restart or FLUSHALL, and
	// on the primary that this server has taken over from.
	Next() (int64, error)

	// Block returns an error for the handler to return. The client then waits,
	// holding no lock, and the handler is run again each time one of the keys
	// changes or expires, for the oldest waiter first. If the handler blocks again,
	// the first wait goes on. At the timeout, unless that is zero, the reply is
	// null. Inside MULTI or a script it is null at once.
	Block(timeout time.Duration, keys ...string) error
	// BlockBehind returns an error that makes the client wait, as that of Block does, for a key
	// that has one holder at a time, such as a lock. It costs the same however many wait. The
	// client waits as owner, and has found that holder has the key. When a waiter has had its turn
	// and blocks in this way again, those behind it in the same command get no turn for that
	// change, unless one of them waits as the holder.
	BlockBehind(timeout time.Duration, key, owner, holder string) error

	// Waiting returns how many clients wait for key, through Block, with a prior claim
	// to this one's. Those who have just had their turn and blocked again have none.
	Waiting(key string) int

	// Hold says that the reply tells the client that key is its own for ttl from Now, as
	// that of a lock does. It returns the time to live to give the key, which is longer
	// only where commits are too slow for ttl.
	//
	// A reply is sent once its commit is safe, and that of a hold never once the hold has
	// ended. If half of ttl has gone by then, the handler is run again, ahead of all who
	// wait for key, and must make good what it did before. A hold of 5 s or more that was
	// not waited for is not run again: if it has ended, the connection is closed. Inside
	// MULTI or a script, Hold does nothing.
	Hold(key string, ttl time.Duration) time.Duration

	call()
}
