package datacmd

import (
	"errors"
	"strings"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn/command"
)

func objectCommand() *command.Command {
	const flags = command.ReadOnly | command.Peek | command.Nondeterministic
	keys := []command.KeySpec{command.Key(2, command.RO)}
	return &command.Command{
		Name: "object", Arity: -2, Summary: "Describes how a key is held.",
		Subcommands: []*command.Command{
			{
				Name: "encoding", Arity: 3, Flags: flags, Keys: keys, Run: onProfile(objectEncoding),
				Syntax: "key", Summary: "Returns the name of Redis's general encoding for the key's type.",
			},
			{
				Name: "idletime", Arity: 3, Flags: flags, Keys: keys, Run: onProfile(objectIdleTime),
				Syntax: "key", Summary: "Returns the seconds since a key was last used.",
			},
			{
				Name: "freq", Arity: 3, Flags: flags, Keys: keys, Run: onProfile(objectFreq),
				Syntax: "key", Summary: "Returns a key's logarithmic count of uses.",
			},
			{
				Name: "refcount", Arity: 3, Flags: flags, Keys: keys,
				Run:    onProfile(func(c *command.Call, _ keyspace.Profile) error { return c.Int(1) }),
				Syntax: "key", Summary: "Returns 1, since no value is shared.",
			},
		},
	}
}

// onProfile makes a Handler for a subcommand that describes a key. It answers null for a missing
// key.
func onProfile(run func(*command.Call, keyspace.Profile) error) command.Handler {
	return func(c *command.Call) error {
		p, ok := c.DB().Profile(c.Args[2])
		if !ok {
			return c.Null()
		}
		return run(c, p)
	}
}

var encodings = map[string]string{"hash": "hashtable", "set": "hashtable", "list": "quicklist", "zset": "skiplist", "stream": "stream"}

func objectEncoding(c *command.Call, _ keyspace.Profile) error {
	s, err := c.DB().String(c.Args[2])
	if err != nil {
		return c.Bulk(encodings[c.DB().Type(c.Args[2])])
	}
	const maxEmbedded = 44
	if s.Len() > maxEmbedded {
		return c.Bulk("raw")
	}
	if _, ok := resp.ParseInt(s.Value()); ok {
		return c.Bulk("int")
	}
	return c.Bulk("embstr")
}

const policyNote = " Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust."

func objectIdleTime(c *command.Call, p keyspace.Profile) error {
	if strings.HasSuffix(c.Config.MaxMemoryPolicy, "-lfu") {
		return errors.New("ERR An LFU maxmemory policy is selected, idle time not tracked." + policyNote)
	}
	return c.Int(int(p.Idle.Seconds()))
}

func objectFreq(c *command.Call, p keyspace.Profile) error {
	if !strings.HasSuffix(c.Config.MaxMemoryPolicy, "-lfu") {
		return errors.New("ERR An LFU maxmemory policy is not selected, access frequency not tracked." + policyNote)
	}
	return c.Int(p.Frequency)
}
