package datacmd

import (
	"errors"
	"math/big"
	"math/rand/v2"
	"strconv"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn/command"
)

func hashFamily() command.Family {
	return command.Family{Name: "hash", Categories: command.CatHash, Commands: []*command.Command{
		{
			Name: "hset", Arity: -4, Flags: fastGrowingWrite, Keys: firstKey(command.RW | command.Update), Run: hset,
			Syntax: "key field value [field value ...]", Summary: "Sets fields of a hash, and counts the new ones.",
		},
		{
			Name: "hmset", Arity: -4, Flags: fastGrowingWrite, Event: "hset", Keys: firstKey(command.RW | command.Update), Run: hmset,
			Syntax: "key field value [field value ...]", Summary: "Sets fields of a hash.",
		},
		{
			Name: "hsetnx", Arity: 4, Flags: fastGrowingWrite, Event: "hset",
			Keys: firstKey(command.RW | command.Insert), Run: onHash(hsetNX),
			Syntax: "key field value", Summary: "Sets a field, unless it exists.",
		},
		{
			Name: "hdel", Arity: -3, Flags: fastWrite, Keys: firstKey(command.RW | command.Delete), Run: onHash(hdel),
			Syntax: "key field [field ...]", Summary: "Deletes fields of a hash.",
		},
		{
			Name: "hincrby", Arity: 4, Flags: fastGrowingWrite, Keys: firstKey(command.RW | command.Access | command.Update), Run: hincrBy,
			Syntax: "key field increment", Summary: "Adds an integer to a field.",
		},
		{
			Name: "hincrbyfloat", Arity: 4, Flags: fastGrowingWrite,
			Keys: firstKey(command.RW | command.Access | command.Update), Run: hincrByFloat,
			Syntax: "key field increment", Summary: "Adds any number to a field.",
		},
		{
			Name: "hget", Arity: 3, Flags: fastRead, Keys: firstKey(command.RO | command.Access), Run: onHash(hget),
			Syntax: "key field", Summary: "Returns the value of a field.",
		},
		{
			Name: "hmget", Arity: -3, Flags: fastRead, Keys: firstKey(command.RO | command.Access), Run: onHash(hmget),
			Syntax: "key field [field ...]", Summary: "Returns the values of several fields.",
		},
		{
			Name: "hexists", Arity: 3, Flags: fastRead, Keys: firstKey(command.RO), Run: onHash(hexists),
			Syntax: "key field", Summary: "Says whether a field exists.",
		},
		{
			Name: "hstrlen", Arity: 3, Flags: fastRead, Keys: firstKey(command.RO), Run: onHash(hstrlen),
			Syntax: "key field", Summary: "Returns the length of a field's value.",
		},
		{
			Name: "hlen", Arity: 2, Flags: fastRead, Keys: firstKey(command.RO), Run: onHash(hlen),
			Syntax: "key", Summary: "Counts the fields of a hash.",
		},
		{
			Name: "hgetall", Arity: 2, Flags: command.ReadOnly | command.Nondeterministic,
			Keys: firstKey(command.RO | command.Access), Run: onHash(hgetAll),
			Syntax: "key", Summary: "Returns all fields of a hash, with their values.",
		},
		{
			Name: "hkeys", Arity: 2, Flags: command.ReadOnly | command.Nondeterministic,
			Keys: firstKey(command.RO | command.Access), Run: onHash(hkeys),
			Syntax: "key", Summary: "Returns all fields of a hash.",
		},
		{
			Name: "hvals", Arity: 2, Flags: command.ReadOnly | command.Nondeterministic,
			Keys: firstKey(command.RO | command.Access), Run: onHash(hvals),
			Syntax: "key", Summary: "Returns all values of a hash.",
		},
		{
			Name: "hrandfield", Arity: -2, Flags: command.ReadOnly | command.Nondeterministic,
			Keys: firstKey(command.RO | command.Access), Run: hrandField,
			Syntax: "key [count [WITHVALUES]]", Summary: "Returns random fields of a hash.",
		},
		{
			Name: "hscan", Arity: -3, Flags: command.ReadOnly | command.Nondeterministic,
			Keys: firstKey(command.RO | command.Access), Run: hscan,
			Syntax: "key cursor [MATCH pattern] [COUNT count]", Summary: "Returns some fields and values, and a cursor for more.",
		},
	}}
}

func onHash(run func(*command.Call, keyspace.Hash) error) command.Handler {
	return on(keyspace.DB.Hash, run)
}

func hset(c *command.Call) error {
	added, err := setFields(c)
	if err != nil {
		return err
	}
	return c.Int(added)
}

func hmset(c *command.Call) error {
	if _, err := setFields(c); err != nil {
		return err
	}
	return c.OK()
}

func setFields(c *command.Call) (added int, err error) {
	if len(c.Args)%2 != 0 {
		return 0, c.Command.ArityError()
	}
	h, err := c.DB().Hash(c.Args[1])
	if err != nil {
		return 0, err
	}
	return h.SetAll(c.Args[2:]...), nil
}

func hsetNX(c *command.Call, h keyspace.Hash) error {
	_, taken := h.Get(c.Args[2])
	return c.Flag(!taken && h.Set(c.Args[2], c.Args[3]))
}

func hdel(c *command.Call, h keyspace.Hash) error { return c.Int(count(c.Args[2:], h.Delete)) }
func hlen(c *command.Call, h keyspace.Hash) error { return c.Int(h.Len()) }

func hincrBy(c *command.Call) error {
	delta, err := command.ParseInt(c.Args[3])
	if err != nil {
		return err
	}
	h, err := c.DB().Hash(c.Args[1])
	if err != nil {
		return err
	}
	var n int64
	if value, ok := h.Get(c.Args[2]); ok {
		if n, ok = resp.ParseInt(value); !ok {
			return errors.New("ERR hash value is not an integer")
		}
	}
	if n, err = addInt(n, delta); err != nil {
		return err
	}
	h.Set(c.Args[2], strconv.FormatInt(n, 10))
	c.Reply.Int(n)
	return nil
}

func hincrByFloat(c *command.Call) error {
	delta, ok := parseLongDouble(c.Args[3])
	if !ok {
		return errNotFloat
	}
	if delta.IsInf() {
		return errors.New("ERR value is NaN or Infinity")
	}
	h, err := c.DB().Hash(c.Args[1])
	if err != nil {
		return err
	}
	n := new(big.Float)
	if value, ok := h.Get(c.Args[2]); ok {
		if n, ok = parseLongDouble(value); !ok {
			return errors.New("ERR hash value is not a float")
		}
	}
	sum, err := addLongDouble(n, delta)
	if err != nil {
		return err
	}
	h.Set(c.Args[2], sum)
	c.Restate("HSET", c.Args[1], c.Args[2], sum) // another machine may round otherwise
	return c.Bulk(sum)
}

func hget(c *command.Call, h keyspace.Hash) error {
	value, ok := h.Get(c.Args[2])
	bulkOrNull(c.Reply, value, ok)
	return nil
}

func hmget(c *command.Call, h keyspace.Hash) error {
	c.Reply.Array(len(c.Args) - 2)
	for _, field := range c.Args[2:] {
		value, ok := h.Get(field)
		bulkOrNull(c.Reply, value, ok)
	}
	return nil
}

func hexists(c *command.Call, h keyspace.Hash) error {
	_, ok := h.Get(c.Args[2])
	return c.Flag(ok)
}

func hstrlen(c *command.Call, h keyspace.Hash) error {
	value, _ := h.Get(c.Args[2])
	return c.Int(len(value))
}

func hgetAll(c *command.Call, h keyspace.Hash) error {
	c.Reply.Map(h.Len())
	for field, value := range h.All {
		c.Reply.Bulk(field)
		c.Reply.Bulk(value)
	}
	return nil
}

func hkeys(c *command.Call, h keyspace.Hash) error {
	c.Reply.Array(h.Len())
	for field := range h.All {
		c.Reply.Bulk(field)
	}
	return nil
}

func hvals(c *command.Call, h keyspace.Hash) error {
	c.Reply.Array(h.Len())
	for _, value := range h.All {
		c.Reply.Bulk(value)
	}
	return nil
}

func hrandField(c *command.Call) (err error) {
	var count int
	var withValues bool
	if len(c.Args) > 2 {
		if count, withValues, err = parsePickCount(c.Args[2:], "WITHVALUES"); err != nil {
			return err
		}
	}
	h, err := c.DB().Hash(c.Args[1])
	if err != nil {
		return err
	}
	if len(c.Args) == 2 {
		if !h.Exists() {
			return c.Null()
		}
		field, _ := h.At(rand.IntN(h.Len()))
		return c.Bulk(field)
	}

	n, positions := pick(h.Len(), count)
	startElement := elementArray(c, n, withValues)
	for i := range positions {
		field, value := h.At(i)
		startElement()
		c.Reply.Bulk(field)
		if withValues {
			c.Reply.Bulk(value)
		}
	}
	return nil
}

func hscan(c *command.Call) error {
	return scanCollection(c, func(key string) (elementScanner, error) {
		h, err := c.DB().Hash(key)
		if !h.Exists() {
			return nil, err
		}
		return func(cursor uint64, count int, add func(...string)) uint64 {
			return h.Scan(cursor, count, func(field, value string) { add(field, value) })
		}, nil
	})
}
