package datacmd

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"strconv"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn/command"
)

func xadd(c *command.Call) error {
	var t trimming
	var noMkStream bool
	args, err := t.parse(c.Args[2:])
	for err == nil && len(args) > 0 && command.Keyword(args[0]) == "NOMKSTREAM" {
		noMkStream = true
		args, err = t.parse(args[1:])
	}
	var wanted newID
	if err == nil && len(args) > 0 {
		wanted, err = parseNewID(args[0])
	}
	switch err = cmp.Or(err, t.check()); {
	case err != nil:
		return err
	case len(args) < 3 || len(args)%2 == 0:
		return c.Command.ArityError()
	case wanted.IsZero() && !wanted.anySeq:
		return errors.New("ERR The ID specified in XADD must be greater than 0-0")
	}

	s, err := c.DB().Stream(c.Args[1])
	if err != nil {
		return err
	}
	if noMkStream && !s.Exists() {
		return c.Null()
	}
	id, err := wanted.after(s.History().LastID, c.Tx.Now())
	if err != nil {
		return err
	}
	s.Create()
	s.Add(id, args[1:], c.Config.StreamNodeMaxEntries)
	_, exact := t.apply(c, &s)
	if c.Tx.Streaming() {
		c.Propagate(slices.Concat(c.Args[:2], exact, []string{id.String()}, args[1:])...)
	}
	return c.Bulk(id.String())
}

func xtrim(c *command.Call) error {
	var t trimming
	rest, err := t.parse(c.Args[2:])
	switch {
	case err != nil:
		return err
	case len(rest) > 0:
		return command.ErrSyntax
	case !t.given && t.Limit == 0:
		return errors.New("ERR syntax error, XTRIM must be called with a trimming strategy")
	}
	if err := t.check(); err != nil {
		return err
	}
	s, err := c.DB().Stream(c.Args[1])
	if err != nil {
		return err
	}
	removed, exact := t.apply(c, &s)
	if exact != nil {
		c.Propagate(slices.Concat(c.Args[:2], exact)...)
	}
	return c.Int(removed)
}

// A trimming is the options with which XADD and XTRIM trim.
type trimming struct {
	keyspace.StreamTrim
	given, limitGiven bool
}

// parse takes such options from the front of args.
func (t *trimming) parse(args []string) (rest []string, err error) {
	for len(args) > 1 && err == nil {
		switch option := command.Keyword(args[0]); option {
		case "MAXLEN", "MINID":
			if len(args) > 2 && (args[1] == "~" || args[1] == "=") {
				t.Approximate, args = args[1] == "~", args[1:]
			}
			err = t.parseThreshold(option, args[1])
		case "LIMIT":
			t.Limit, err = parseTrimCount(option, args[1])
			t.limitGiven = true
		default:
			return args, nil
		}
		args = args[2:]
	}
	return args, err
}

func (t *trimming) parseThreshold(option, arg string) (err error) {
	switch {
	case t.given:
		return errors.New("ERR syntax error, MAXLEN and MINID options at the same time are not compatible")
	case option == "MAXLEN":
		t.MaxLen, err = parseTrimCount(option, arg)
	default:
		t.MaxLen = math.MaxInt
		t.MinID, err = parseID(arg)
	}
	t.given = true
	return err
}

func parseTrimCount(option, arg string) (int, error) {
	n, err := command.ParseInt(arg)
	if err == nil && n < 0 {
		err = errors.New("ERR The " + option + " argument must be >= 0.")
	}
	return int(n), err
}

func (t *trimming) check() error {
	switch {
	case t.Limit > 0 && !t.given:
		return errors.New("ERR syntax error, LIMIT cannot be used without specifying a trimming strategy")
	case t.limitGiven && !t.Approximate:
		return errors.New("ERR syntax error, LIMIT cannot be used without the special ~ option")
	}
	return nil
}

// apply trims, if that was asked for. If replicas must know, it also returns
// options that remove the same entries whatever their nodes.
func (t *trimming) apply(c *command.Call, s *keyspace.Stream) (removed int, exact []string) {
	if !t.given {
		return 0, nil
	}
	if t.Approximate && !t.limitGiven {
		const nodes, usualSize, largestSize = 100, 100, 10_000
		t.Limit = nodes * min(cmp.Or(c.Config.StreamNodeMaxEntries, usualSize), largestSize)
	}
	c.As("xtrim")
	if removed = s.Trim(t.StreamTrim); removed > 0 && c.Tx.Streaming() {
		exact = []string{"MAXLEN", "=", strconv.Itoa(s.Len())}
	}
	return removed, exact
}
