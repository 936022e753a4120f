package datacmd

import (
	"errors"
	"iter"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn/command"
)

func sortedSetFamily() command.Family {
	return command.Family{Name: "sorted-set", Categories: command.CatSortedSet, Commands: slices.Concat([]*command.Command{
		{
			Name: "zadd", Arity: -4, Flags: fastGrowingWrite, Keys: firstKey(command.RW | command.Update), Run: zaddOptions{}.run,
			Syntax:  "key [NX | XX] [GT | LT] [CH] [INCR] score member [score member ...]",
			Summary: "Adds members to a sorted set, or changes their scores.",
		},
		{
			Name: "zincrby", Arity: 4, Flags: fastGrowingWrite,
			Keys: firstKey(command.RW | command.Access | command.Update), Run: zaddOptions{incr: true}.run,
			Syntax: "key increment member", Summary: "Adds a number to a member's score.",
		},
		{
			Name: "zrem", Arity: -3, Flags: fastWrite, Keys: firstKey(command.RW | command.Delete), Run: onSortedSet(zrem),
			Syntax: "key member [member ...]", Summary: "Removes members from a sorted set.",
		},
		{
			Name: "zpopmin", Arity: -2, Flags: fastWrite,
			Keys: firstKey(command.RW | command.Access | command.Delete), Run: zpop(keyspace.Front),
			Syntax: "key [count]", Summary: "Takes the members with the lowest scores.",
		},
		{
			Name: "zpopmax", Arity: -2, Flags: fastWrite,
			Keys: firstKey(command.RW | command.Access | command.Delete), Run: zpop(keyspace.Back),
			Syntax: "key [count]", Summary: "Takes the members with the highest scores.",
		},
		{
			Name: "zmpop", Arity: -4, Flags: command.Write,
			Keys:   []command.KeySpec{command.KeyCount(1, command.RW|command.Access|command.Delete)},
			Run:    multiPopper(sortedSetEnds, multiPop.fromSortedSet),
			Syntax: "numkeys key [key ...] MIN | MAX [COUNT count]", Summary: "Takes members from the first of several sorted sets that has any.",
		},
		{
			Name: "zcard", Arity: 2, Flags: fastRead, Keys: firstKey(command.RO), Run: onSortedSet(zcard),
			Syntax: "key", Summary: "Counts the members of a sorted set.",
		},
		{
			Name: "zscore", Arity: 3, Flags: fastRead, Keys: firstKey(command.RO | command.Access), Run: onSortedSet(zscore),
			Syntax: "key member", Summary: "Returns the score of a member.",
		},
		{
			Name: "zmscore", Arity: -3, Flags: fastRead, Keys: firstKey(command.RO | command.Access), Run: onSortedSet(zmscore),
			Syntax: "key member [member ...]", Summary: "Returns the scores of several members.",
		},
		{
			Name: "zrank", Arity: 3, Flags: fastRead, Keys: firstKey(command.RO | command.Access), Run: zrank(keyspace.Front),
			Syntax: "key member", Summary: "Counts the members that come before a given one.",
		},
		{
			Name: "zrevrank", Arity: 3, Flags: fastRead, Keys: firstKey(command.RO | command.Access), Run: zrank(keyspace.Back),
			Syntax: "key member", Summary: "Counts the members that come after a given one.",
		},
		{
			Name: "zrandmember", Arity: -2, Flags: command.ReadOnly | command.Nondeterministic,
			Keys: firstKey(command.RO | command.Access), Run: zrandMember,
			Syntax: "key [count [WITHSCORES]]", Summary: "Returns random members of a sorted set.",
		},
		{
			Name: "zscan", Arity: -3, Flags: command.ReadOnly | command.Nondeterministic,
			Keys: firstKey(command.RO | command.Access), Run: zscan,
			Syntax: "key cursor [MATCH pattern] [COUNT count]", Summary: "Returns some members and scores, and a cursor for more.",
		},
	}, rangeCommands(), combineCommands(), blockingSortedSetCommands())}
}

func onSortedSet(run func(*command.Call, keyspace.SortedSet) error) command.Handler {
	return on(keyspace.DB.SortedSet, run)
}

// replyScored replies with an array of n elements.
func replyScored(c *command.Call, n int, elements iter.Seq[keyspace.Scored], withScores bool) error {
	startElement := elementArray(c, n, withScores)
	for e := range elements {
		startElement()
		c.Reply.Bulk(e.Member)
		if withScores {
			c.Reply.Double(e.Score)
		}
	}
	return nil
}

// writePair writes an array of a member and its score, in either protocol.
func writePair(w resp.Writer, e keyspace.Scored) {
	w.Array(2)
	w.Bulk(e.Member)
	w.Double(e.Score)
}

// doubleOrNull writes f if ok is set, and otherwise null.
func doubleOrNull(w resp.Writer, f float64, ok bool) {
	if ok {
		w.Double(f)
	} else {
		w.Null()
	}
}

type zaddOptions struct{ nx, xx, gt, lt, ch, incr bool }

// parse consumes the options that args starts with, and returns the elements.
func (opts *zaddOptions) parse(args []string) ([]keyspace.Scored, error) {
	for len(args) > 0 && opts.take(args[0]) {
		args = args[1:]
	}
	switch {
	case len(args) == 0 || len(args)%2 != 0:
		return nil, command.ErrSyntax
	case opts.nx && opts.xx:
		return nil, errors.New("ERR XX and NX options at the same time are not compatible")
	case opts.gt && opts.lt || opts.nx && (opts.gt || opts.lt):
		return nil, errors.New("ERR GT, LT, and/or NX options at the same time are not compatible")
	case opts.incr && len(args) > 2:
		return nil, errors.New("ERR INCR option supports a single increment-element pair")
	}
	elements := make([]keyspace.Scored, len(args)/2)
	for i := range elements {
		score, err := parseScore(args[2*i])
		if err != nil {
			return nil, err
		}
		elements[i] = keyspace.Scored{Member: args[2*i+1], Score: score}
	}
	return elements, nil
}

// take reports whether arg is an option, and sets it.
func (opts *zaddOptions) take(arg string) bool {
	switch command.Keyword(arg) {
	case "NX":
		opts.nx = true
	case "XX":
		opts.xx = true
	case "GT":
		opts.gt = true
	case "LT":
		opts.lt = true
	case "CH":
		opts.ch = true
	case "INCR":
		opts.incr = true
	default:
		return false
	}
	return true
}

// allows reports whether a member may get a score.
func (opts *zaddOptions) allows(score, old float64, existed bool) bool {
	if !existed {
		return !opts.xx
	}
	return !opts.nx && (!opts.gt || score > old) && (!opts.lt || score < old)
}

// run runs ZADD, with these options and those of the call.
func (opts zaddOptions) run(c *command.Call) error {
	elements, err := opts.parse(c.Args[2:])
	if err != nil {
		return err
	}
	z, err := c.DB().SortedSet(c.Args[1])
	if err != nil {
		return err
	}
	if opts.incr {
		return opts.increment(c, &z, elements[0])
	}
	n := 0
	for _, e := range elements {
		if old, existed := z.Score(e.Member); opts.allows(e.Score, old, existed) {
			z.Set(e.Member, e.Score)
			if !existed || opts.ch && e.Score != old {
				n++
			}
		}
	}
	return c.Int(n)
}

func (opts *zaddOptions) increment(c *command.Call, z *keyspace.SortedSet, e keyspace.Scored) error {
	old, existed := z.Score(e.Member)
	if existed && !opts.nx {
		if e.Score += old; math.IsNaN(e.Score) {
			return errors.New("ERR resulting score is not a number (NaN)")
		}
	}
	allowed := opts.allows(e.Score, old, existed)
	if allowed {
		c.As("zincr")
		z.Set(e.Member, e.Score)
	}
	doubleOrNull(c.Reply, e.Score, allowed)
	return nil
}

func zrem(c *command.Call, z keyspace.SortedSet) error  { return c.Int(count(c.Args[2:], z.Remove)) }
func zcard(c *command.Call, z keyspace.SortedSet) error { return c.Int(z.Len()) }

func zpop(end keyspace.End) command.Handler {
	return func(c *command.Call) error {
		n, given, err := parsePopCount(c.Args[2:])
		if err != nil {
			return err
		}
		z, err := c.DB().SortedSet(c.Args[1])
		if err != nil {
			return err
		}
		popped := z.Pop(end, n)
		if given || len(popped) == 0 {
			return replyScored(c, len(popped), slices.Values(popped), true)
		}
		writePair(c.Reply, popped[0])
		return nil
	}
}

// fromSortedSet replies with the key, and an array of pairs.
func (p multiPop) fromSortedSet() popper {
	return func(c *command.Call, key string) (bool, error) {
		z, err := c.DB().SortedSet(key)
		if !z.Exists() {
			return false, err
		}
		c.As(sortedSetPops[p.end])
		popped := z.Pop(p.end, p.count)
		c.Restate(strings.ToUpper(sortedSetPops[p.end]), key, strconv.Itoa(len(popped)))
		c.Reply.Array(2)
		c.Reply.Bulk(key)
		c.Reply.Array(len(popped))
		for _, e := range popped {
			writePair(c.Reply, e)
		}
		return true, nil
	}
}

func zscore(c *command.Call, z keyspace.SortedSet) error {
	score, ok := z.Score(c.Args[2])
	doubleOrNull(c.Reply, score, ok)
	return nil
}

func zmscore(c *command.Call, z keyspace.SortedSet) error {
	c.Reply.Array(len(c.Args) - 2)
	for _, member := range c.Args[2:] {
		score, ok := z.Score(member)
		doubleOrNull(c.Reply, score, ok)
	}
	return nil
}

func zrank(end keyspace.End) command.Handler {
	return onSortedSet(func(c *command.Call, z keyspace.SortedSet) error {
		rank, ok := z.Rank(c.Args[2])
		switch {
		case !ok:
			return c.Null()
		case end == keyspace.Back:
			return c.Int(z.Len() - 1 - rank)
		}
		return c.Int(rank)
	})
}

func zrandMember(c *command.Call) (err error) {
	var count int
	var withScores bool
	if len(c.Args) > 2 {
		if count, withScores, err = parsePickCount(c.Args[2:], "WITHSCORES"); err != nil {
			return err
		}
	}
	z, err := c.DB().SortedSet(c.Args[1])
	switch {
	case err != nil:
		return err
	case len(c.Args) == 2 && !z.Exists():
		return c.Null()
	case len(c.Args) == 2:
		return c.Bulk(z.At(rand.IntN(z.Len())).Member)
	}
	n, ranks := pick(z.Len(), count)
	return replyScored(c, n, func(yield func(keyspace.Scored) bool) {
		ranks(func(rank int) bool { return yield(z.At(rank)) })
	}, withScores)
}

func zscan(c *command.Call) error {
	return scanCollection(c, func(key string) (elementScanner, error) {
		z, err := c.DB().SortedSet(key)
		if !z.Exists() {
			return nil, err
		}
		return func(cursor uint64, count int, add func(...string)) uint64 {
			return z.Scan(cursor, count, func(member string, score float64) { add(member, resp.FormatFloat(score)) })
		}, nil
	})
}
