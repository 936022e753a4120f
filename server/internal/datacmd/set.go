package datacmd

import (
	"errors"
	"math/rand/v2"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn/command"
)

func setFamily() command.Family {
	sources := []command.KeySpec{command.KeyRange(1, -1, 1, command.RO|command.Access)}
	storeKeys := func(use command.KeyUse) []command.KeySpec {
		return []command.KeySpec{command.Key(1, use|command.Update), command.KeyRange(2, -1, 1, command.RO|command.Access)}
	}
	return command.Family{Name: "set", Categories: command.CatSet, Commands: []*command.Command{
		{
			Name: "sadd", Arity: -3, Flags: fastGrowingWrite, Keys: firstKey(command.RW | command.Insert), Run: onSet(sadd),
			Syntax: "key member [member ...]", Summary: "Adds members to a set, and counts the new ones.",
		},
		{
			Name: "srem", Arity: -3, Flags: fastWrite, Keys: firstKey(command.RW | command.Delete), Run: onSet(srem),
			Syntax: "key member [member ...]", Summary: "Removes members from a set.",
		},
		{
			Name: "smove", Arity: 4, Flags: fastWrite,
			Keys:   []command.KeySpec{command.Key(1, command.RW|command.Access|command.Delete), command.Key(2, command.RW|command.Insert)},
			Run:    onSet(smove),
			Syntax: "source destination member", Summary: "Moves a member from one set to another.",
		},
		{
			Name: "spop", Arity: -2, Flags: fastWrite | command.Nondeterministic,
			Keys: firstKey(command.RW | command.Access | command.Delete), Run: spop,
			Syntax: "key [count]", Summary: "Takes random members from a set.",
		},
		{
			Name: "scard", Arity: 2, Flags: fastRead, Keys: firstKey(command.RO), Run: onSet(scard),
			Syntax: "key", Summary: "Counts the members of a set.",
		},
		{
			Name: "sismember", Arity: 3, Flags: fastRead, Keys: firstKey(command.RO), Run: onSet(sisMember),
			Syntax: "key member", Summary: "Says whether a member is in a set.",
		},
		{
			Name: "smismember", Arity: -3, Flags: fastRead, Keys: firstKey(command.RO | command.Access), Run: onSet(smisMember),
			Syntax: "key member [member ...]", Summary: "Says which of several members are in a set.",
		},
		{
			Name: "smembers", Arity: 2, Flags: command.ReadOnly | command.Nondeterministic,
			Keys: firstKey(command.RO | command.Access), Run: onSet(smembers),
			Syntax: "key", Summary: "Returns all members of a set.",
		},
		{
			Name: "srandmember", Arity: -2, Flags: command.ReadOnly | command.Nondeterministic,
			Keys: firstKey(command.RO | command.Access), Run: srandMember,
			Syntax: "key [count]", Summary: "Returns random members of a set.",
		},
		{
			Name: "sscan", Arity: -3, Flags: command.ReadOnly | command.Nondeterministic,
			Keys: firstKey(command.RO | command.Access), Run: sscan,
			Syntax: "key cursor [MATCH pattern] [COUNT count]", Summary: "Returns some members, and a cursor for more.",
		},
		{
			Name: "sunion", Arity: -2, Flags: command.ReadOnly | command.Nondeterministic, Keys: sources, Run: showSet(union),
			Syntax: "key [key ...]", Summary: "Returns the members that are in any of several sets.",
		},
		{
			Name: "sinter", Arity: -2, Flags: command.ReadOnly | command.Nondeterministic, Keys: sources, Run: showSet(intersection),
			Syntax: "key [key ...]", Summary: "Returns the members that are in all of several sets.",
		},
		{
			Name: "sdiff", Arity: -2, Flags: command.ReadOnly | command.Nondeterministic, Keys: sources, Run: showSet(difference),
			Syntax: "key [key ...]", Summary: "Returns the members of the first set that are in none of the others.",
		},
		{
			Name: "sunionstore", Arity: -3, Flags: growingWrite, Keys: storeKeys(command.OW), Run: storeSet(union),
			Syntax: "destination key [key ...]", Summary: "Makes a key hold what SUNION would return.",
		},
		{
			Name: "sinterstore", Arity: -3, Flags: growingWrite, Keys: storeKeys(command.RW), Run: storeSet(intersection),
			Syntax: "destination key [key ...]", Summary: "Makes a key hold what SINTER would return.",
		},
		{
			Name: "sdiffstore", Arity: -3, Flags: growingWrite, Keys: storeKeys(command.OW), Run: storeSet(difference),
			Syntax: "destination key [key ...]", Summary: "Makes a key hold what SDIFF would return.",
		},
		{
			Name: "sintercard", Arity: -3, Flags: command.ReadOnly,
			Keys: []command.KeySpec{command.KeyCount(1, command.RO|command.Access)}, Run: sinterCard,
			Syntax: "numkeys key [key ...] [LIMIT limit]", Summary: "Counts what SINTER would return.",
		},
	}}
}

func onSet(run func(*command.Call, keyspace.Set) error) command.Handler {
	return on(keyspace.DB.Set, run)
}

func sadd(c *command.Call, s keyspace.Set) error      { return c.Int(count(c.Args[2:], s.Add)) }
func srem(c *command.Call, s keyspace.Set) error      { return c.Int(count(c.Args[2:], s.Remove)) }
func scard(c *command.Call, s keyspace.Set) error     { return c.Int(s.Len()) }
func sisMember(c *command.Call, s keyspace.Set) error { return c.Flag(s.Has(c.Args[2])) }
func smembers(c *command.Call, s keyspace.Set) error  { return replySet(c, s.Members()) }

func replySet(c *command.Call, members []string) error {
	c.Reply.Set(len(members))
	for _, member := range members {
		c.Reply.Bulk(member)
	}
	return nil
}

func smisMember(c *command.Call, s keyspace.Set) error {
	c.Reply.Array(len(c.Args) - 2)
	for _, member := range c.Args[2:] {
		if s.Has(member) {
			c.Reply.Int(1)
		} else {
			c.Reply.Int(0)
		}
	}
	return nil
}

func smove(c *command.Call, source keyspace.Set) error {
	if !source.Exists() {
		return c.Flag(false)
	}
	destination, err := c.DB().Set(c.Args[2])
	if err != nil {
		return err
	}
	member := c.Args[3]
	found := source.Has(member)
	if found && c.Args[1] != c.Args[2] {
		c.As("srem")
		source.Remove(member)
		c.As("sadd")
		destination.Add(member)
	}
	return c.Flag(found)
}

func spop(c *command.Call) error {
	n, given, err := parsePopCount(c.Args[2:])
	if err != nil {
		return err
	}
	s, err := c.DB().Set(c.Args[1])
	if err != nil {
		return err
	}
	popped := make([]string, min(n, s.Len()))
	for i := range popped {
		popped[i] = s.At(rand.IntN(s.Len()))
		s.Remove(popped[i])
	}
	if len(popped) > 0 && c.Tx.Streaming() {
		c.Propagate(append([]string{"SREM", c.Args[1]}, popped...)...)
	}
	switch {
	case !given && len(popped) == 0:
		return c.Null()
	case !given:
		return c.Bulk(popped[0])
	case !s.Exists():
		keyspace.SortIntegers(popped)
	}
	return replySet(c, popped)
}

func srandMember(c *command.Call) (err error) {
	if len(c.Args) > 3 {
		return command.ErrSyntax
	}
	var count int
	if len(c.Args) == 3 {
		if count, _, err = parsePickCount(c.Args[2:], ""); err != nil {
			return err
		}
	}
	s, err := c.DB().Set(c.Args[1])
	switch {
	case err != nil:
		return err
	case len(c.Args) == 2 && !s.Exists():
		return c.Null()
	case len(c.Args) == 2:
		return c.Bulk(s.At(rand.IntN(s.Len())))
	case count >= s.Len():
		return c.Strings(s.Members())
	}
	n, positions := pick(s.Len(), count)
	c.Reply.Array(n)
	for i := range positions {
		c.Reply.Bulk(s.At(i))
	}
	return nil
}

func sscan(c *command.Call) error {
	return scanCollection(c, func(key string) (elementScanner, error) {
		s, err := c.DB().Set(key)
		if !s.Exists() {
			return nil, err
		}
		return func(cursor uint64, count int, add func(...string)) uint64 {
			return s.Scan(cursor, count, func(member string) { add(member) })
		}, nil
	})
}

func combineSets(c *command.Call, op operation, keys []string) (members []string, err error) {
	operands, err := openOperands(c, keys, setOperand)
	if err != nil {
		return nil, err
	}
	for e := range op(operands, sumOfScores) {
		members = append(members, e.Member)
	}
	return members, nil
}

func showSet(op operation) command.Handler {
	return func(c *command.Call) error {
		members, err := combineSets(c, op, c.Args[1:])
		if err != nil {
			return err
		}
		keyspace.SortIntegers(members)
		return replySet(c, members)
	}
}

func storeSet(op operation) command.Handler {
	return func(c *command.Call) error {
		members, err := combineSets(c, op, c.Args[2:])
		if err != nil {
			return err
		}
		c.DB().StoreSet(c.Args[1], members)
		return c.Int(len(members))
	}
}

func sinterCard(c *command.Call) error {
	n, err := parseNumKeys(c.Args[1])
	if err != nil {
		return err
	}
	args := c.Args[2:]
	if n > len(args) {
		return errors.New("ERR Number of keys can't be greater than number of args")
	}
	limit, err := parseCommonLimit(args[n:])
	if err != nil {
		return err
	}
	operands, err := openOperands(c, args[:n], setOperand)
	if err != nil {
		return err
	}
	return c.Int(countCommon(operands, limit))
}
