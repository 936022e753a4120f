package datacmd

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn/command"
)

var listMoveKeys = []command.KeySpec{command.Key(1, command.RW|command.Access|command.Delete), command.Key(2, command.RW|command.Insert)}

func listFamily() command.Family {
	return command.Family{Name: "list", Categories: command.CatList, Commands: append([]*command.Command{
		{
			Name: "lpush", Arity: -3, Flags: fastGrowingWrite,
			Keys: firstKey(command.RW | command.Insert), Run: onList(push(keyspace.Front)),
			Syntax: "key element [element ...]", Summary: "Adds elements at the left of a list.",
		},
		{
			Name: "rpush", Arity: -3, Flags: fastGrowingWrite,
			Keys: firstKey(command.RW | command.Insert), Run: onList(push(keyspace.Back)),
			Syntax: "key element [element ...]", Summary: "Adds elements at the right of a list.",
		},
		{
			Name: "lpushx", Arity: -3, Flags: fastGrowingWrite, Event: "lpush",
			Keys: firstKey(command.RW | command.Insert), Run: onList(pushX(keyspace.Front)),
			Syntax: "key element [element ...]", Summary: "Adds elements at the left of a list, if it exists.",
		},
		{
			Name: "rpushx", Arity: -3, Flags: fastGrowingWrite, Event: "rpush",
			Keys: firstKey(command.RW | command.Insert), Run: onList(pushX(keyspace.Back)),
			Syntax: "key element [element ...]", Summary: "Adds elements at the right of a list, if it exists.",
		},
		{
			Name: "linsert", Arity: 5, Flags: growingWrite, Keys: firstKey(command.RW | command.Insert), Run: linsert,
			Syntax: "key BEFORE | AFTER pivot element", Summary: "Adds an element next to the first that equals a pivot.",
		},
		{
			Name: "lset", Arity: 4, Flags: growingWrite, Keys: firstKey(command.RW | command.Update), Run: onList(lset),
			Syntax: "key index element", Summary: "Replaces the element at a position.",
		},
		{
			Name: "lpop", Arity: -2, Flags: fastWrite,
			Keys: firstKey(command.RW | command.Access | command.Delete), Run: listPop(keyspace.Front),
			Syntax: "key [count]", Summary: "Takes elements from the left of a list.",
		},
		{
			Name: "rpop", Arity: -2, Flags: fastWrite,
			Keys: firstKey(command.RW | command.Access | command.Delete), Run: listPop(keyspace.Back),
			Syntax: "key [count]", Summary: "Takes elements from the right of a list.",
		},
		{
			Name: "lmpop", Arity: -4, Flags: command.Write,
			Keys:   []command.KeySpec{command.KeyCount(1, command.RW|command.Access|command.Delete)},
			Run:    multiPopper(listEnds, multiPop.fromList),
			Syntax: "numkeys key [key ...] LEFT | RIGHT [COUNT count]", Summary: "Takes elements from the first of several lists that has any.",
		},
		{
			Name: "lmove", Arity: 5, Flags: growingWrite, Keys: listMoveKeys, Run: lmove,
			Syntax: "source destination LEFT | RIGHT LEFT | RIGHT", Summary: "Moves an element from an end of one list to an end of another.",
		},
		{
			Name: "rpoplpush", Arity: 3, Flags: growingWrite, Keys: listMoveKeys, Run: rpopLpush,
			Syntax: "source destination", Summary: "Does the same as LMOVE with RIGHT LEFT.",
		},
		{
			Name: "lrem", Arity: 4, Flags: command.Write, Keys: firstKey(command.RW | command.Delete), Run: lrem,
			Syntax: "key count element", Summary: "Removes elements that equal a given one.",
		},
		{
			Name: "ltrim", Arity: 4, Flags: command.Write, Keys: firstKey(command.RW | command.Delete), Run: onListRange(ltrim),
			Syntax: "key start stop", Summary: "Cuts a list down to a range of positions.",
		},
		{
			Name: "llen", Arity: 2, Flags: fastRead, Keys: firstKey(command.RO), Run: onList(llen),
			Syntax: "key", Summary: "Counts the elements of a list.",
		},
		{
			Name: "lindex", Arity: 3, Flags: command.ReadOnly, Keys: firstKey(command.RO | command.Access), Run: onList(lindex),
			Syntax: "key index", Summary: "Returns the element at a position.",
		},
		{
			Name: "lrange", Arity: 4, Flags: command.ReadOnly, Keys: firstKey(command.RO | command.Access), Run: onListRange(lrange),
			Syntax: "key start stop", Summary: "Returns the elements in a range of positions.",
		},
		{
			Name: "lpos", Arity: -3, Flags: command.ReadOnly, Keys: firstKey(command.RO | command.Access), Run: lpos,
			Syntax: "key element [RANK rank] [COUNT count] [MAXLEN length]", Summary: "Finds where an element is in a list.",
		},
	}, blockingListCommands()...)}
}

func onList(run func(*command.Call, keyspace.List) error) command.Handler {
	return on(keyspace.DB.List, run)
}

// onListRange makes a Handler of a function that works on a range of a list, given as "key start
// stop".
func onListRange(run func(c *command.Call, l keyspace.List, from, to int) error) command.Handler {
	return func(c *command.Call) error {
		r, err := parseIndexRange(c.Args[2], c.Args[3])
		if err != nil {
			return err
		}
		l, err := c.DB().List(c.Args[1])
		if err != nil {
			return err
		}
		from, to := r.within(l.Len())
		return run(c, l, from, to)
	}
}

func push(end keyspace.End) func(*command.Call, keyspace.List) error {
	return func(c *command.Call, l keyspace.List) error {
		for _, value := range c.Args[2:] {
			l.Push(end, value)
		}
		return c.Int(l.Len())
	}
}

func pushX(end keyspace.End) func(*command.Call, keyspace.List) error {
	return func(c *command.Call, l keyspace.List) error {
		if !l.Exists() {
			return c.Int(0)
		}
		return push(end)(c, l)
	}
}

func linsert(c *command.Call) error {
	side, err := endNames{"BEFORE", "AFTER"}.parse(c.Args[2])
	if err != nil {
		return err
	}
	l, err := c.DB().List(c.Args[1])
	if err != nil {
		return err
	}
	if !l.Exists() {
		return c.Int(0)
	}
	for i, value := range l.From(keyspace.Front) {
		if value == c.Args[3] {
			if side == keyspace.Back {
				i++
			}
			l.Insert(i, c.Args[4])
			return c.Int(l.Len())
		}
	}
	return c.Int(-1)
}

// parseIndex parses a position among n elements. A negative one counts from the end.
func parseIndex(arg string, n int) (i int, inRange bool, err error) {
	index, err := command.ParseInt(arg)
	if i = int(index); i < 0 {
		i += n
	}
	return i, 0 <= i && i < n, err
}

func lset(c *command.Call, l keyspace.List) error {
	i, inRange, err := parseIndex(c.Args[2], l.Len())
	switch {
	case !l.Exists():
		return errNoSuchKey
	case err != nil:
		return err
	case !inRange:
		return errors.New("ERR index out of range")
	}
	l.Set(i, c.Args[3])
	return c.OK()
}

func listPop(end keyspace.End) command.Handler {
	return func(c *command.Call) error {
		if len(c.Args) > 3 {
			return c.Command.ArityError()
		}
		count, given, err := parsePopCount(c.Args[2:])
		if err != nil {
			return err
		}
		l, err := c.DB().List(c.Args[1])
		switch {
		case err != nil:
			return err
		case !l.Exists() && given:
			c.Reply.NullArray()
			return nil
		case !l.Exists():
			return c.Null()
		case given:
			return c.Strings(l.Pop(end, count))
		}
		return c.Bulk(l.Pop(end, 1)[0])
	}
}

// fromList replies with the key, and an array of the elements.
func (p multiPop) fromList() popper {
	return func(c *command.Call, key string) (bool, error) {
		l, err := c.DB().List(key)
		if !l.Exists() {
			return false, err
		}
		c.As(listPops[p.end])
		popped := l.Pop(p.end, p.count)
		c.Restate(strings.ToUpper(listPops[p.end]), key, strconv.Itoa(len(popped)))
		c.Reply.Array(2)
		c.Reply.Bulk(key)
		return true, c.Strings(popped)
	}
}

// A listMove is what LMOVE does with its source.
type listMove struct {
	destination string
	from, to    keyspace.End
}

// parseListMove parses "destination LEFT|RIGHT LEFT|RIGHT".
func parseListMove(args []string) (m listMove, err error) {
	m.destination = args[0]
	if m.from, err = listEnds.parse(args[1]); err == nil {
		m.to, err = listEnds.parse(args[2])
	}
	return m, err
}

// pop is a popper that replies with the element it has moved.
func (m listMove) pop(c *command.Call, key string) (bool, error) {
	source, err := c.DB().List(key)
	if !source.Exists() {
		return false, err
	}
	destination, err := c.DB().List(m.destination)
	if err != nil {
		return false, err
	}
	value := source.At(0)
	if m.from == keyspace.Back {
		value = source.At(source.Len() - 1)
	}
	// Push first: the two may be one list, whose key would go with its last element.
	c.As(listPushes[m.to])
	destination.Push(m.to, value)
	c.As(listPops[m.from])
	source.Pop(m.from, 1)
	return true, c.Bulk(value)
}

func (m listMove) run(c *command.Call) error {
	if moved, err := m.pop(c, c.Args[1]); moved || err != nil {
		return err
	}
	return c.Null()
}

func lmove(c *command.Call) error {
	m, err := parseListMove(c.Args[2:])
	if err != nil {
		return err
	}
	return m.run(c)
}

func rpopLpush(c *command.Call) error {
	return listMove{c.Args[2], keyspace.Back, keyspace.Front}.run(c)
}

// fromEnd splits a count into the end that its sign stands for, and its size.
func fromEnd(n int64) (keyspace.End, int) {
	if n < 0 {
		return keyspace.Back, int(-max(n, -math.MaxInt))
	}
	return keyspace.Front, int(n)
}

func lrem(c *command.Call) error {
	n, err := command.ParseInt(c.Args[2])
	if err != nil {
		return err
	}
	l, err := c.DB().List(c.Args[1])
	if err != nil {
		return err
	}
	end, limit := fromEnd(n)
	return c.Int(l.Remove(c.Args[3], end, limit))
}

func ltrim(c *command.Call, l keyspace.List, from, to int) error {
	if l.Exists() {
		l.Trim(from, to)
	}
	return c.OK()
}

func llen(c *command.Call, l keyspace.List) error { return c.Int(l.Len()) }

func lindex(c *command.Call, l keyspace.List) error {
	i, inRange, err := parseIndex(c.Args[2], l.Len())
	switch {
	case err != nil && l.Exists():
		return err
	case !inRange:
		return c.Null()
	}
	return c.Bulk(l.At(i))
}

func lrange(c *command.Call, l keyspace.List, from, to int) error {
	c.Reply.Array(to - from)
	for i := from; i < to; i++ {
		c.Reply.Bulk(l.At(i))
	}
	return nil
}

// lposOptions are the arguments of LPOS.
type lposOptions struct {
	rank          int64
	count, maxLen int
	counted       bool
}

func parseLposOptions(args []string) (opts lposOptions, err error) {
	opts = lposOptions{rank: 1, count: 1, maxLen: math.MaxInt}
	for ; len(args) > 0 && err == nil; args = args[2:] {
		if len(args) < 2 {
			return opts, command.ErrSyntax
		}
		switch name := command.Keyword(args[0]); name {
		case "RANK":
			if opts.rank, err = command.ParseInt(args[1]); err == nil && opts.rank == 0 {
				err = errors.New("ERR RANK can't be zero: use 1 to start from the first match, " +
					"2 from the second ... or use negative to start from the end of the list")
			}
		case "COUNT":
			opts.counted = true
			opts.count, err = parseLimit(name, args[1])
		case "MAXLEN":
			opts.maxLen, err = parseLimit(name, args[1])
		default:
			err = command.ErrSyntax
		}
	}
	return opts, err
}

// parseLimit parses the argument of an option for which zero means no limit.
func parseLimit(name, arg string) (int, error) {
	n, err := parseCount(arg)
	if err != nil {
		return 0, fmt.Errorf("ERR %s can't be negative", name)
	}
	return cmp.Or(n, math.MaxInt), nil
}

func lpos(c *command.Call) error {
	opts, err := parseLposOptions(c.Args[3:])
	if err != nil {
		return err
	}
	l, err := c.DB().List(c.Args[1])
	if err != nil {
		return err
	}
	var found []int
	end, rank := fromEnd(opts.rank)
	for i, value := range l.From(end) {
		if value == c.Args[2] {
			rank--
			if rank <= 0 {
				found = append(found, i)
			}
		}
		opts.maxLen--
		if opts.maxLen == 0 || len(found) == opts.count {
			break
		}
	}
	if opts.counted {
		c.Reply.Array(len(found))
	} else if len(found) == 0 {
		return c.Null()
	}
	for _, i := range found {
		c.Reply.Int(int64(i))
	}
	return nil
}
