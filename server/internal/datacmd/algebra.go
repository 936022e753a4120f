package datacmd

import (
	"cmp"
	"iter"
	"math"
	"slices"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn/command"
)

// An operand is a set or a sorted set, as an input to a union, an intersection
// or a difference. The members of a set all have the score 1.
type operand struct {
	size     int
	elements iter.Seq[keyspace.Scored]
	score    func(member string) (float64, bool)
	weight   float64
}

// openOperands opens each of the keys, so that one of the wrong type is refused
// even if the result does not depend on it.
func openOperands(c *command.Call, keys []string, open func(keyspace.DB, string) (operand, error)) (operands []operand, err error) {
	operands = make([]operand, len(keys))
	for i, key := range keys {
		if operands[i], err = open(c.DB(), key); err != nil {
			return nil, err
		}
	}
	return operands, nil
}

func setOperand(db keyspace.DB, key string) (operand, error) {
	s, err := db.Set(key)
	elements := func(yield func(keyspace.Scored) bool) {
		for i := range s.Len() {
			if !yield(keyspace.Scored{Member: s.At(i), Score: 1}) {
				return
			}
		}
	}
	return operand{s.Len(), elements, func(member string) (float64, bool) { return 1, s.Has(member) }, 1}, err
}

// sortedSetOperand opens a key that holds a sorted set or a set.
func sortedSetOperand(db keyspace.DB, key string) (operand, error) {
	z, err := db.SortedSet(key)
	if err != nil {
		return setOperand(db, key)
	}
	return operand{z.Len(), z.Range(0, z.Len(), keyspace.Front), z.Score, 1}, nil
}

// An aggregate merges one more score of a member into the result so far.
type aggregate func(sofar, score float64) float64

func sumOfScores(sofar, score float64) float64 { return zeroIfNaN(sofar + score) }

// Unlike min and max, these two pass over a score that is NaN.

func leastScore(sofar, score float64) float64 {
	if score < sofar {
		return score
	}
	return sofar
}

func greatestScore(sofar, score float64) float64 {
	if score > sofar {
		return score
	}
	return sofar
}

// zeroIfNaN settles what zero times infinity is, and infinity minus itself.
func zeroIfNaN(f float64) float64 {
	if math.IsNaN(f) {
		return 0
	}
	return f
}

// An operation yields each member of its result once, in no particular order. It
// may reorder the operands, none of which may change while it yields.
type operation func([]operand, aggregate) iter.Seq[keyspace.Scored]

// sortBySize also fixes the order in which scores are added up, and so rounded.
func sortBySize(operands []operand) {
	slices.SortStableFunc(operands, func(a, b operand) int { return cmp.Compare(a.size, b.size) })
}

func union(operands []operand, merge aggregate) iter.Seq[keyspace.Scored] {
	sortBySize(operands)
	largest := operands[len(operands)-1].size
	result, positions := make([]keyspace.Scored, 0, largest), make(map[string]int, largest)
	for _, o := range operands {
		for e := range o.elements {
			e.Score = zeroIfNaN(e.Score * o.weight)
			if at, seen := positions[e.Member]; seen {
				result[at].Score = merge(result[at].Score, e.Score)
			} else {
				positions[e.Member], result = len(result), append(result, e)
			}
		}
	}
	return slices.Values(result)
}

func intersection(operands []operand, merge aggregate) iter.Seq[keyspace.Scored] {
	sortBySize(operands)
	return func(yield func(keyspace.Scored) bool) {
	candidates:
		for e := range operands[0].elements {
			e.Score = zeroIfNaN(e.Score * operands[0].weight)
			for _, o := range operands[1:] {
				score, ok := o.score(e.Member)
				if !ok {
					continue candidates
				}
				e.Score = merge(e.Score, score*o.weight)
			}
			if !yield(e) {
				return
			}
		}
	}
}

// difference reads a much smaller operand through, and only probes any other. So
// neither many small operands nor a few huge ones make it slow.
func difference(operands []operand, _ aggregate) iter.Seq[keyspace.Scored] {
	var probed []operand
	excluded := map[string]bool{}
	for _, o := range operands[1:] {
		if o.size > operands[0].size/4 {
			probed = append(probed, o)
			continue
		}
		for e := range o.elements {
			excluded[e.Member] = true
		}
	}
	return func(yield func(keyspace.Scored) bool) {
		for e := range operands[0].elements {
			holds := func(o operand) bool {
				_, ok := o.score(e.Member)
				return ok
			}
			if !excluded[e.Member] && !slices.ContainsFunc(probed, holds) && !yield(e) {
				return
			}
		}
	}
}

// countCommon returns the size of an intersection, or limit if that is less.
func countCommon(operands []operand, limit int) (n int) {
	for range intersection(operands, sumOfScores) {
		n++
		if n == limit {
			break
		}
	}
	return n
}

// parseCommonLimit parses "[LIMIT limit]".
func parseCommonLimit(args []string) (limit int, err error) {
	for limit = math.MaxInt; len(args) > 0 && err == nil; args = args[2:] {
		if len(args) < 2 || command.Keyword(args[0]) != "LIMIT" {
			return 0, command.ErrSyntax
		}
		limit, err = parseLimit("LIMIT", args[1])
	}
	return limit, err
}
