package datacmd

import (
	"errors"
	"slices"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn/command"
)

// rangeCommands are the commands that work on a span of a sorted set.
func rangeCommands() []*command.Command {
	const (
		limit   = " [LIMIT offset count]"
		options = " [BYSCORE | BYLEX] [REV]" + limit
	)
	read, remove := firstKey(command.RO|command.Access), firstKey(command.RW|command.Delete)
	return []*command.Command{
		{
			Name: "zrange", Arity: -4, Flags: command.ReadOnly, Keys: read, Run: rangeQuery{}.show,
			Syntax: "key start stop" + options + " [WITHSCORES]", Summary: "Returns the members in a range of ranks, scores or names.",
		},
		{
			Name: "zrangestore", Arity: -5, Flags: growingWrite,
			Keys: []command.KeySpec{command.Key(1, command.OW|command.Update), command.Key(2, command.RO|command.Access)}, Run: zrangeStore,
			Syntax: "destination source start stop" + options, Summary: "Makes a key hold what ZRANGE would return.",
		},
		{
			Name: "zrevrange", Arity: -4, Flags: command.ReadOnly, Keys: read, Run: fixedRange("", keyspace.Back),
			Syntax: "key start stop [WITHSCORES]", Summary: "Does the same as ZRANGE with REV.",
		},
		{
			Name: "zrangebyscore", Arity: -4, Flags: command.ReadOnly, Keys: read, Run: fixedRange("BYSCORE", keyspace.Front),
			Syntax: "key min max [WITHSCORES]" + limit, Summary: "Does the same as ZRANGE with BYSCORE.",
		},
		{
			Name: "zrevrangebyscore", Arity: -4, Flags: command.ReadOnly, Keys: read, Run: fixedRange("BYSCORE", keyspace.Back),
			Syntax: "key max min [WITHSCORES]" + limit, Summary: "Does the same as ZRANGE with BYSCORE REV.",
		},
		{
			Name: "zrangebylex", Arity: -4, Flags: command.ReadOnly, Keys: read, Run: fixedRange("BYLEX", keyspace.Front),
			Syntax: "key min max" + limit, Summary: "Does the same as ZRANGE with BYLEX.",
		},
		{
			Name: "zrevrangebylex", Arity: -4, Flags: command.ReadOnly, Keys: read, Run: fixedRange("BYLEX", keyspace.Back),
			Syntax: "key max min" + limit, Summary: "Does the same as ZRANGE with BYLEX REV.",
		},
		{
			Name: "zcount", Arity: 4, Flags: fastRead, Keys: read, Run: countSpan(byScore),
			Syntax: "key min max", Summary: "Counts the members in a range of scores.",
		},
		{
			Name: "zlexcount", Arity: 4, Flags: fastRead, Keys: read, Run: countSpan(byLex),
			Syntax: "key min max", Summary: "Counts the members in a range of names.",
		},
		{
			Name: "zremrangebyrank", Arity: 4, Flags: command.Write, Keys: remove, Run: removeSpan(byRank),
			Syntax: "key start stop", Summary: "Removes the members in a range of ranks.",
		},
		{
			Name: "zremrangebyscore", Arity: 4, Flags: command.Write, Keys: remove, Run: removeSpan(byScore),
			Syntax: "key min max", Summary: "Removes the members in a range of scores.",
		},
		{
			Name: "zremrangebylex", Arity: 4, Flags: command.Write, Keys: remove, Run: removeSpan(byLex),
			Syntax: "key min max", Summary: "Removes the members in a range of names.",
		},
	}
}

// A selection is the elements of a sorted set from one rank up to another.
type selection struct {
	set      keyspace.SortedSet
	from, to int
}

func (s *selection) len() int { return s.to - s.from }

func selectSpan(c *command.Call, parse spanParser, key, lower, upper string) (s selection, err error) {
	ranks, err := parse(lower, upper)
	if err != nil {
		return s, err
	}
	s.set, err = c.DB().SortedSet(key)
	s.from, s.to = ranks(&s.set)
	return s, err
}

func countSpan(parse spanParser) command.Handler {
	return func(c *command.Call) error {
		s, err := selectSpan(c, parse, c.Args[1], c.Args[2], c.Args[3])
		if err != nil {
			return err
		}
		return c.Int(s.len())
	}
}

func removeSpan(parse spanParser) command.Handler {
	return func(c *command.Call) error {
		s, err := selectSpan(c, parse, c.Args[1], c.Args[2], c.Args[3])
		if err != nil {
			return err
		}
		s.set.RemoveRange(s.from, s.to)
		return c.Int(s.len())
	}
}

// A rangeQuery is the options of ZRANGE and its kin.
type rangeQuery struct {
	by            string       // BYSCORE, BYLEX, or "" for ranks
	end           keyspace.End // where the reply starts
	offset, limit int64        // a negative limit is none
	withScores    bool

	fixed  bool // the command's name has settled by and end
	stored bool
}

func fixedRange(by string, end keyspace.End) command.Handler {
	return rangeQuery{by: by, end: end, fixed: true}.show
}

func (q *rangeQuery) parse(args []string) (err error) {
	for q.limit = -1; len(args) > 0 && err == nil; args = args[1:] {
		switch option := command.Keyword(args[0]); {
		case option == "WITHSCORES" && !q.stored:
			q.withScores = true
		case option == "LIMIT" && len(args) > 2:
			if q.offset, err = command.ParseInt(args[1]); err == nil {
				q.limit, err = command.ParseInt(args[2])
			}
			args = args[2:]
		case option == "REV" && !q.fixed && q.end == keyspace.Front:
			q.end = keyspace.Back
		case (option == "BYSCORE" || option == "BYLEX") && !q.fixed && q.by == "":
			q.by = option
		default:
			err = command.ErrSyntax
		}
	}
	switch {
	case err != nil:
		return err
	case q.by == "" && q.limit != -1:
		return errors.New("ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX")
	case q.by == "BYLEX" && q.withScores:
		return errors.New("ERR syntax error, WITHSCORES not supported in combination with BYLEX")
	}
	return nil
}

// run selects by the arguments "key start stop [option ...]".
func (q *rangeQuery) run(c *command.Call, args []string) (s selection, err error) {
	if err := q.parse(args[3:]); err != nil {
		return s, err
	}
	key, start, stop := args[0], args[1], args[2]
	if q.by == "" {
		s, err = selectSpan(c, byRank, key, start, stop)
		if q.end == keyspace.Back {
			s.from, s.to = s.set.Len()-s.to, s.set.Len()-s.from
		}
		return s, err
	}

	parse := byScore
	if q.by == "BYLEX" {
		parse = byLex
	}
	if q.end == keyspace.Front {
		s, err = selectSpan(c, parse, key, start, stop)
		s.from += upTo(q.offset, s.len())
		s.to = s.from + upTo(q.limit, s.len())
	} else {
		s, err = selectSpan(c, parse, key, stop, start)
		s.to -= upTo(q.offset, s.len())
		s.from = s.to - upTo(q.limit, s.len())
	}
	return s, err
}

// upTo returns how many of n elements an offset or a limit covers. A negative
// one covers them all.
func upTo(count int64, n int) int {
	if count < 0 {
		return n
	}
	return min(int(count), n)
}

func (q rangeQuery) show(c *command.Call) error {
	s, err := q.run(c, c.Args[1:])
	if err != nil {
		return err
	}
	return replyScored(c, s.len(), s.set.Range(s.from, s.to, q.end), q.withScores)
}

func zrangeStore(c *command.Call) error {
	q := rangeQuery{stored: true}
	s, err := q.run(c, c.Args[2:])
	if err != nil {
		return err
	}
	c.DB().StoreSortedSet(c.Args[1], slices.Collect(s.set.Range(s.from, s.to, keyspace.Front)))
	return c.Int(s.len())
}
