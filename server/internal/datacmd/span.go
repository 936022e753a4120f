package datacmd

import (
	"cmp"
	"errors"
	"strings"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn/command"
)

// An indexRange is a first and a last position. Negative ones count from the end.
type indexRange struct{ start, stop int }

func parseIndexRange(start, stop string) (indexRange, error) {
	first, err := command.ParseInt(start)
	if err != nil {
		return indexRange{}, err
	}
	last, err := command.ParseInt(stop)
	return indexRange{int(first), int(last)}, err
}

// within returns the positions, from one up to another, that the range covers
// among n elements.
func (r indexRange) within(n int) (from, to int) {
	if r.start < 0 {
		r.start += n
	}
	if r.stop < 0 {
		r.stop += n
	}
	from = min(max(r.start, 0), n)
	return from, max(min(r.stop, n-1)+1, from)
}

// A span selects the elements of a sorted set from one rank up to another.
type span func(*keyspace.SortedSet) (from, to int)

// A spanParser parses the lower and the upper bound of a span.
type spanParser func(lower, upper string) (span, error)

func byRank(start, stop string) (span, error) {
	r, err := parseIndexRange(start, stop)
	return func(z *keyspace.SortedSet) (from, to int) { return r.within(z.Len()) }, err
}

func byScore(lower, upper string) (span, error) {
	return between(lower, upper, parseScoreBound, "ERR min or max is not a float")
}

func byLex(lower, upper string) (span, error) {
	return between(lower, upper, parseLexBound, "ERR min or max not valid string range item")
}

// A bound is one end of a span of scores or members.
type bound struct {
	// compare is negative for an element below the bound, and positive above.
	compare   func(keyspace.Scored) int
	exclusive bool
}

func between(lower, upper string, parse func(string) (bound, bool), invalid string) (span, error) {
	lo, ok1 := parse(lower)
	hi, ok2 := parse(upper)
	if !ok1 || !ok2 {
		return nil, errors.New(invalid)
	}
	return func(z *keyspace.SortedSet) (from, to int) {
		from = lo.rank(z, lo.exclusive)
		return from, max(hi.rank(z, !hi.exclusive), from)
	}, nil
}

// rank counts the elements below the bound, and those on it too if past is set.
func (b bound) rank(z *keyspace.SortedSet, past bool) int {
	return z.Search(func(e keyspace.Scored) bool {
		order := b.compare(e)
		return order > 0 || order == 0 && !past
	})
}

// parseScoreBound parses one end of a range of scores. As in Redis, it reads up to a NUL, skips
// leading blanks, takes nothing for zero, and rounds what is out of range.
func parseScoreBound(arg string) (b bound, ok bool) {
	arg, _, _ = strings.Cut(arg, "\x00")
	if arg, b.exclusive = strings.CutPrefix(arg, "("); arg == "" {
		arg = "0"
	}
	score, _, ok := parseDouble(strings.TrimLeft(arg, " \t\n\v\f\r"))
	b.compare = func(e keyspace.Scored) int { return cmp.Compare(e.Score, score) }
	return b, ok
}

func parseLexBound(arg string) (b bound, ok bool) {
	switch sign, _, _ := strings.Cut(arg, "\x00"); {
	case sign == "-":
		b.compare = func(keyspace.Scored) int { return +1 }
	case sign == "+":
		b.compare = func(keyspace.Scored) int { return -1 }
	case strings.HasPrefix(arg, "[") || strings.HasPrefix(arg, "("):
		b.compare = func(e keyspace.Scored) int { return strings.Compare(e.Member, arg[1:]) }
		b.exclusive = arg[0] == '('
	}
	return b, b.compare != nil
}
