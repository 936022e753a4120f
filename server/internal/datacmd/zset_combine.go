package datacmd

import (
	"errors"
	"fmt"
	"slices"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn/command"
)

// combineCommands are the commands that make one sorted set out of several.
func combineCommands() []*command.Command {
	const (
		keys     = "numkeys key [key ...]"
		weighted = keys + " [WEIGHTS weight [weight ...]] [AGGREGATE SUM | MIN | MAX]"
	)
	sources := []command.KeySpec{command.KeyCount(1, command.RO|command.Access)}
	storeKeys := []command.KeySpec{command.Key(1, command.OW|command.Update), command.KeyCount(2, command.RO|command.Access)}
	zunion := combination{op: union, weighted: true}
	zinter := combination{op: intersection, weighted: true}
	zdiff := combination{op: difference}
	return []*command.Command{
		{
			Name: "zunion", Arity: -3, Flags: command.ReadOnly, Keys: sources, Run: zunion.show,
			Syntax: weighted + " [WITHSCORES]", Summary: "Returns the members that are in any of several sorted sets.",
		},
		{
			Name: "zinter", Arity: -3, Flags: command.ReadOnly, Keys: sources, Run: zinter.show,
			Syntax: weighted + " [WITHSCORES]", Summary: "Returns the members that are in all of several sorted sets.",
		},
		{
			Name: "zdiff", Arity: -3, Flags: command.ReadOnly, Keys: sources, Run: zdiff.show,
			Syntax: keys + " [WITHSCORES]", Summary: "Returns the members of the first sorted set that are in none of the others.",
		},
		{
			Name: "zunionstore", Arity: -4, Flags: growingWrite, Keys: storeKeys, Run: zunion.store,
			Syntax: "destination " + weighted, Summary: "Makes a key hold what ZUNION would return.",
		},
		{
			Name: "zinterstore", Arity: -4, Flags: growingWrite, Keys: storeKeys, Run: zinter.store,
			Syntax: "destination " + weighted, Summary: "Makes a key hold what ZINTER would return.",
		},
		{
			Name: "zdiffstore", Arity: -4, Flags: growingWrite, Keys: storeKeys, Run: zdiff.store,
			Syntax: "destination " + keys, Summary: "Makes a key hold what ZDIFF would return.",
		},
		{
			Name: "zintercard", Arity: -3, Flags: command.ReadOnly, Keys: sources, Run: zinterCard,
			Syntax: keys + " [LIMIT limit]", Summary: "Counts what ZINTER would return.",
		},
	}
}

// openCounted opens the keys of "numkeys key [key ...]", and returns what follows.
func openCounted(c *command.Call, args []string) (operands []operand, rest []string, err error) {
	n, err := command.ParseInt(args[0])
	switch args = args[1:]; {
	case err != nil:
		return nil, nil, err
	case n < 1:
		return nil, nil, fmt.Errorf("ERR at least 1 input key is needed for '%s' command", c.Command.Name)
	case n > int64(len(args)):
		return nil, nil, command.ErrSyntax
	}
	operands, err = openOperands(c, args[:n], sortedSetOperand)
	return operands, args[n:], err
}

// A combination is ZUNION or one of its kin, with its options.
type combination struct {
	op       operation
	weighted bool // it takes WEIGHTS and AGGREGATE
	stored   bool

	merge      aggregate
	withScores bool
}

var aggregates = map[string]aggregate{"SUM": sumOfScores, "MIN": leastScore, "MAX": greatestScore}

func (cb *combination) parse(args []string, operands []operand) (err error) {
	for cb.merge = sumOfScores; len(args) > 0; args = args[1:] {
		switch option := command.Keyword(args[0]); {
		case option == "WEIGHTS" && cb.weighted && len(args) > len(operands):
			for i := range operands {
				args = args[1:]
				if operands[i].weight, err = parseScore(args[0]); err != nil {
					return errors.New("ERR weight value is not a float")
				}
			}
		case option == "AGGREGATE" && cb.weighted && len(args) > 1:
			args = args[1:]
			if cb.merge = aggregates[command.Keyword(args[0])]; cb.merge == nil {
				return command.ErrSyntax
			}
		case option == "WITHSCORES" && !cb.stored:
			cb.withScores = true
		default:
			return command.ErrSyntax
		}
	}
	return nil
}

// run returns the result, in order, for "numkeys key [key ...] [option ...]".
func (cb *combination) run(c *command.Call, args []string) ([]keyspace.Scored, error) {
	operands, options, err := openCounted(c, args)
	if err != nil {
		return nil, err
	}
	if err := cb.parse(options, operands); err != nil {
		return nil, err
	}
	return slices.SortedFunc(cb.op(operands, cb.merge), keyspace.Scored.Compare), nil
}

func (cb combination) show(c *command.Call) error {
	result, err := cb.run(c, c.Args[1:])
	if err != nil {
		return err
	}
	return replyScored(c, len(result), slices.Values(result), cb.withScores)
}

func (cb combination) store(c *command.Call) error {
	cb.stored = true
	result, err := cb.run(c, c.Args[2:])
	if err != nil {
		return err
	}
	c.DB().StoreSortedSet(c.Args[1], result)
	return c.Int(len(result))
}

func zinterCard(c *command.Call) error {
	operands, options, err := openCounted(c, c.Args[1:])
	if err != nil {
		return err
	}
	limit, err := parseCommonLimit(options)
	if err != nil {
		return err
	}
	return c.Int(countCommon(operands, limit))
}
