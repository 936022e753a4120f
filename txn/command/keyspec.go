package command

import "github.com/moonsett/moonsett/internal/resp"

// A KeySpec says where some of a command's keys are, and what it does with them.
type KeySpec struct {
	Use KeyUse
	// If UseOf is set, Use is the most that any call does, and UseOf says what one
	// call does. Like Find, it must cope with arguments that make no sense.
	UseOf func(args []string) KeyUse

	// The keys run from argument First to Last, which counts from the end if it
	// is negative, in steps of Step.
	First, Last, Step int
	// If Counted is set, argument First instead says how many keys follow it.
	Counted bool
	// If Find is set, it alone says where the keys are. It is given arguments of
	// the right arity but of any content, and returns valid positions.
	Find func(args []string) []int
	// Keyword, if set, tells clients roughly what Find does.
	Keyword *KeywordSearch
}

// A KeywordSearch says that keys follow Word, which is not before argument From.
type KeywordSearch struct {
	Word string
	From int
	// If Half is set, the keys are the first half of what follows. Otherwise there is one.
	Half bool
}

// A KeyUse is one of RO, RW, OW and RM, with any of the others, as in Redis's
// key specifications.
type KeyUse uint16

// What a command does with a key.
const (
	RO KeyUse = 1 << iota // reads it
	RW                    // reads and changes it
	OW                    // overwrites it
	RM                    // removes it

	Access // shows or copies its data
	Update // changes data that is there
	Insert // adds data
	Delete // removes data

	// NotKey stands alone. It marks a name that has a slot but is no key: that of
	// a shard channel.
	NotKey
)

// Key is the spec of a single key.
func Key(at int, use KeyUse) KeySpec { return KeySpec{Use: use, First: at, Last: at, Step: 1} }

// KeyRange is the spec of the keys from first to last.
func KeyRange(first, last, step int, use KeyUse) KeySpec {
	return KeySpec{Use: use, First: first, Last: last, Step: step}
}

// KeyCount is the spec of the keys that follow their number.
func KeyCount(at int, use KeyUse) KeySpec {
	return KeySpec{Use: use, First: at, Step: 1, Counted: true}
}

// Movable reports whether it takes more than their number to find the keys among
// the arguments.
func (spec *KeySpec) Movable() bool { return spec.Counted || spec.Find != nil }

// EachKey calls visit for each key among args, which must have the command's
// arity. A count that makes no sense gives no keys, and is left for the handler
// to refuse.
func (c *Command) EachKey(args []string, visit func(key string, use KeyUse)) {
	for i := range c.Keys {
		spec := &c.Keys[i]
		use := spec.Use
		if spec.UseOf != nil {
			use = spec.UseOf(args)
		}
		spec.each(args, func(key string) { visit(key, use) })
	}
}

// eachKeyName calls visit for the same keys as EachKey, and spares the work of finding their uses.
func (c *Command) eachKeyName(args []string, visit func(key string)) {
	for i := range c.Keys {
		c.Keys[i].each(args, visit)
	}
}

func (spec *KeySpec) each(args []string, visit func(key string)) {
	switch {
	case spec.Use == NotKey:
	case spec.Find != nil:
		for _, at := range spec.Find(args) {
			visit(args[at])
		}
	default:
		first, last := spec.bounds(args)
		for at := first; at <= last; at += spec.Step {
			visit(args[at])
		}
	}
}

// EachName calls visit for all that decides the slot of a call: its keys, or its shard channels.
func (c *Command) EachName(args []string, visit func(name string, channel bool)) {
	if len(c.Keys) == 0 || c.Keys[0].Use != NotKey {
		c.EachKey(args, func(key string, _ KeyUse) { visit(key, false) })
		return
	}
	first, last := c.Keys[0].bounds(args)
	for at := first; at <= last; at++ {
		visit(args[at], true)
	}
}

func (spec *KeySpec) bounds(args []string) (first, last int) {
	switch {
	case spec.Counted:
		n, _ := resp.ParseInt(args[spec.First])
		if n < 0 || n >= int64(len(args)-spec.First) {
			n = 0
		}
		return spec.First + 1, spec.First + int(n)
	case spec.Last < 0:
		return spec.First, len(args) + spec.Last
	}
	return spec.First, min(spec.Last, len(args)-1)
}

// A ChannelSpec says where the channels are that a command publishes or subscribes to.
type ChannelSpec uint8

// The places of channels.
const (
	NoChannels   ChannelSpec = iota
	OneChannel               // the first argument
	ManyChannels             // every argument
	ManyPatterns             // every argument is a pattern of channels
)

// Among returns the channels or patterns among args, which must have the command's arity.
func (spec ChannelSpec) Among(args []string) []string {
	switch spec {
	case NoChannels:
		return nil
	case OneChannel:
		return args[1:2]
	}
	return args[1:]
}
