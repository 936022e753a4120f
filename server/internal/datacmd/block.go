package datacmd

import (
	"errors"
	"math"
	"strings"
	"time"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// parseSeconds parses a timeout in seconds, which may have a fraction.
func parseSeconds(c *command.Call, arg string) (time.Duration, error) {
	f, ok := parseLongDouble(arg)
	if !ok {
		return 0, errors.New("ERR timeout is not a float or out of range")
	}
	seconds, _ := f.Float64()
	if seconds*1000 >= math.MaxInt64 {
		return 0, command.ErrNegativeTimeout // in Redis, it overflows
	}
	return c.Timeout(int64(math.Ceil(max(seconds, -1) * 1000)))
}

func blockingListCommands() []*command.Command {
	const flags = command.Write | command.Blocking | command.NoScript
	popKeys := []command.KeySpec{command.KeyRange(1, -2, 1, command.RW|command.Access|command.Delete)}
	return []*command.Command{
		{
			Name: "blpop", Arity: -3, Flags: flags, Keys: popKeys, Run: blockingPop("list", popElement(keyspace.Front)),
			Syntax: "key [key ...] timeout", Summary: "Pops the first element of the first list that has one, waiting if need be.",
		},
		{
			Name: "brpop", Arity: -3, Flags: flags, Keys: popKeys, Run: blockingPop("list", popElement(keyspace.Back)),
			Syntax: "key [key ...] timeout", Summary: "Pops the last element of the first list that has one, waiting if need be.",
		},
		{
			Name: "blmpop", Arity: -5, Flags: command.Write | command.Blocking,
			Keys:   []command.KeySpec{command.KeyCount(2, command.RW|command.Access|command.Delete)},
			Run:    blockingMultiPop("list", listEnds, multiPop.fromList),
			Syntax: "timeout numkeys key [key ...] LEFT | RIGHT [COUNT count]", Summary: "Takes elements from the first of several lists that has any, waiting if need be.",
		},
		{
			Name: "blmove", Arity: 6, Flags: flags | command.DenyOOM, Keys: listMoveKeys, Run: blmove,
			Syntax: "source destination LEFT | RIGHT LEFT | RIGHT timeout", Summary: "Moves an element from one list to another, waiting if need be.",
		},
		{
			Name: "brpoplpush", Arity: 4, Flags: flags | command.DenyOOM, Keys: listMoveKeys, Run: brpopLpush,
			Syntax: "source destination timeout", Summary: "Moves the last element of one list to the front of another, waiting if need be.",
		},
	}
}

func blockingSortedSetCommands() []*command.Command {
	const flags = command.Write | command.Blocking | command.NoScript | command.Fast
	popKeys := []command.KeySpec{command.KeyRange(1, -2, 1, command.RW|command.Access|command.Delete)}
	return []*command.Command{
		{
			Name: "bzpopmin", Arity: -3, Flags: flags, Keys: popKeys, Run: blockingPop("zset", popScored(keyspace.Front)),
			Syntax: "key [key ...] timeout", Summary: "Pops the lowest member of the first sorted set that has one, waiting if need be.",
		},
		{
			Name: "bzpopmax", Arity: -3, Flags: flags, Keys: popKeys, Run: blockingPop("zset", popScored(keyspace.Back)),
			Syntax: "key [key ...] timeout", Summary: "Pops the highest member of the first sorted set that has one, waiting if need be.",
		},
		{
			Name: "bzmpop", Arity: -5, Flags: command.Write | command.Blocking,
			Keys:   []command.KeySpec{command.KeyCount(2, command.RW|command.Access|command.Delete)},
			Run:    blockingMultiPop("zset", sortedSetEnds, multiPop.fromSortedSet),
			Syntax: "timeout numkeys key [key ...] MIN | MAX [COUNT count]", Summary: "Takes members from the first of several sorted sets that has any, waiting if need be.",
		},
	}
}

// orBlock pops from the first of the keys that exists, or else waits until one
// holds a value of the type. A value of another type then leaves it waiting.
func (pop popper) orBlock(c *command.Call, typeName string, keys []string, timeoutArg string) error {
	timeout, err := parseSeconds(c, timeoutArg)
	if err != nil {
		return err
	}
	if popped, err := pop.first(c, keys); popped || err != nil {
		return err
	}
	want := &txn.Want{Kind: "type", Value: typeName}
	return c.Block(command.Wait{Keys: keys, Timeout: timeout, Want: want, Serve: func(c *command.Call, key string) (bool, error) {
		if found := c.DB().Type(key); found != typeName {
			want.Miss(found)
			return false, nil
		}
		return pop(c, key)
	}})
}

func blockingPop(typeName string, pop popper) command.Handler {
	return func(c *command.Call) error {
		last := len(c.Args) - 1
		return pop.orBlock(c, typeName, c.Args[1:last], c.Args[last])
	}
}

func blockingMultiPop(typeName string, ends endNames, from func(multiPop) popper) command.Handler {
	return func(c *command.Call) error {
		p, err := parseMultiPop(c.Args[2:], ends)
		if err != nil {
			return err
		}
		return from(p).orBlock(c, typeName, p.keys, c.Args[1])
	}
}

// popElement replies with the key and the element.
func popElement(end keyspace.End) popper {
	return func(c *command.Call, key string) (bool, error) {
		l, err := c.DB().List(key)
		if !l.Exists() {
			return false, err
		}
		c.As(listPops[end])
		value := l.Pop(end, 1)[0]
		c.Propagate(strings.ToUpper(listPops[end]), key)
		return true, c.Strings([]string{key, value})
	}
}

// popScored replies with the key, the member and its score.
func popScored(end keyspace.End) popper {
	return func(c *command.Call, key string) (bool, error) {
		z, err := c.DB().SortedSet(key)
		if !z.Exists() {
			return false, err
		}
		c.As(sortedSetPops[end])
		e := z.Pop(end, 1)[0]
		c.Propagate(strings.ToUpper(sortedSetPops[end]), key)
		c.Reply.Array(3)
		c.Reply.Bulk(key)
		c.Reply.Bulk(e.Member)
		c.Reply.Double(e.Score)
		return true, nil
	}
}

func blmove(c *command.Call) error {
	m, err := parseListMove(c.Args[2:])
	if err != nil {
		return err
	}
	return m.orBlock(c, "LMOVE", c.Args[1], m.destination, command.Keyword(c.Args[3]), command.Keyword(c.Args[4]))
}

func brpopLpush(c *command.Call) error {
	return listMove{c.Args[2], keyspace.Back, keyspace.Front}.orBlock(c, "RPOPLPUSH", c.Args[1], c.Args[2])
}

// orBlock moves an element, or waits for one. plain is the command that does the
// same without waiting.
func (m listMove) orBlock(c *command.Call, plain ...string) error {
	pop := popper(func(c *command.Call, key string) (bool, error) {
		moved, err := m.pop(c, key)
		if moved {
			c.Propagate(plain...)
		}
		return moved, err
	})
	timeout := c.Args[len(c.Args)-1]
	if _, err := parseSeconds(c, timeout); err == nil && c.Source != command.FromClient && !c.DB().Exists(c.Args[1]) {
		return c.Null() // and not the null array of a timeout
	}
	return pop.orBlock(c, "list", c.Args[1:2], timeout)
}
