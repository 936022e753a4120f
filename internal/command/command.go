// Package command describes commands, and implements those that work on data.
//
// Each command is one [Command] literal, in the file of its handler. That entry
// drives admission, locking and the reference; a handler holds only what the
// command means.
package command

import "sync/atomic"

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
	// Redact, if set, overwrites the secrets in a copy of the arguments.
	Redact func(args []string)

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

// A Family is the commands that belong to one section of the reference.
type Family struct {
	Name       string
	Categories Category
	Commands   []*Command
	// Plugin names the plugin that brings the commands, if one does.
	Plugin string
}

// DataFamilies returns the commands that need nothing but a transaction.
func DataFamilies() []Family {
	return []Family{
		keyFamily(),
		sortFamily(),
		stringFamily(),
		hashFamily(),
		listFamily(),
		setFamily(),
		sortedSetFamily(),
		streamFamily(),
		bitmapFamily(),
		hyperLogLogFamily(),
		geoFamily(),
	}
}

// Flags describe a command.
type Flags uint32

// These flags mean what they mean in Redis.
const (
	Write Flags = 1 << iota
	ReadOnly
	DenyOOM
	Admin
	PubSub
	NoScript
	Blocking
	Loading
	Stale
	SkipMonitor
	SkipSlowlog
	Fast
	NoAuth
	MayReplicate
	NoMandatoryKeys
	NoMulti
	AllowBusy
	Asking

	// AllKeys commands lock every slot.
	AllKeys
	// Survey commands read across the keyspace. Within a transaction or script
	// they lock every slot, so that what they saw stays true.
	Survey
	// Irreversible commands have effects that no undo reaches. A transaction
	// with one locks every slot first, and so never runs twice.
	Irreversible
	// Control commands steer a client's transactions. They are never queued by
	// MULTI, and run outside any transaction.
	Control
	// Peek commands look at keys without counting as a use of them.
	Peek
	// Varies marks a command whose reply or effect may differ on the same data,
	// through the clock, chance, or an order that nothing promises.
	Varies
)

// Is reports whether the command has any of the flags.
func (c *Command) Is(flags Flags) bool { return c.Flags&flags != 0 }

// A Category is a set of ACL categories.
type Category uint32

// The ACL categories, in Redis's order.
const (
	CatKeyspace Category = 1 << iota
	CatRead
	CatWrite
	CatSet
	CatSortedSet
	CatList
	CatHash
	CatString
	CatBitmap
	CatHyperLogLog
	CatGeo
	CatStream
	CatPubSub
	CatAdmin
	CatFast
	CatSlow
	CatBlocking
	CatDangerous
	CatConnection
	CatTransaction
	CatScripting
)

// impliedCategories returns the categories that follow from the flags.
func (c *Command) impliedCategories() Category {
	var implied Category
	for flag, category := range map[Flags]Category{
		Write:    CatWrite,
		Admin:    CatAdmin | CatDangerous,
		PubSub:   CatPubSub,
		Blocking: CatBlocking,
		Fast:     CatFast,
	} {
		if c.Is(flag) {
			implied |= category
		}
	}
	if c.Is(ReadOnly) && c.Categories&CatScripting == 0 {
		implied |= CatRead
	}
	if !c.Is(Fast) {
		implied |= CatSlow
	}
	return implied
}
