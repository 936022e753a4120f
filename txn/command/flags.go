package command

// Flags describe a command.
type Flags uint64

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
	// ScansKeyspace commands read across the keyspace. Within a transaction or
	// script they lock every slot, so that what they saw stays true.
	ScansKeyspace
	// Irreversible commands have effects that no undo reaches. A transaction
	// with one locks every slot first, and so never runs twice.
	Irreversible
	// Control commands steer a client's transactions. They are never queued by
	// MULTI, and run outside any transaction.
	Control
	// Peek commands look at keys without counting as a use of them.
	Peek
	// Nondeterministic marks a command whose reply or effect may differ on the same
	// data, through the clock, chance, or an order that nothing promises.
	Nondeterministic

	// RunsQueue marks EXEC, which is admitted as its queued commands would be.
	RunsQueue
	// CachesScript commands store the script that they are given, whatever it does.
	CachesScript
	// MovesKeys marks MIGRATE, which runs on either side of a slot's move.
	MovesKeys
	// NeedsNoData commands run without a transaction while the server is loading.
	NeedsNoData
	// WhileSubscribed commands are all that a RESP2 client with subscriptions may send.
	WhileSubscribed
	// OnSentinel commands are all that a sentinel without data knows.
	OnSentinel
	// AsksSentinel commands use the server as a sentinel, so their client need not
	// leave when it stops being the primary.
	AsksSentinel
	// BetweenNodes commands are how the members of a group reach each other.
	BetweenNodes
	// OverMaxClients commands may open a connection that is beyond maxclients, in
	// case it is another member's.
	OverMaxClients
	// KeepsAsking and KeepsCaching commands do not use up an ASKING or a CLIENT CACHING.
	KeepsAsking
	KeepsCaching
)

const (
	// Always are the flags of a command that works whatever state the data is in.
	Always = Loading | Stale
	// Administers are those of a command that administers the server.
	Administers = Always | Admin | NoScript
	// Handshake are those of a command that opens or closes a connection, and so always works.
	Handshake = Always | NoScript | Fast | NoAuth | AllowBusy | OnSentinel

	// inherited are the flags that subcommands take from their command.
	inherited = OnSentinel | AsksSentinel | BetweenNodes | OverMaxClients | KeepsCaching
)

// Is reports whether the command has any of the flags.
func (c *Command) Is(flags Flags) bool { return c.Flags&flags != 0 }
