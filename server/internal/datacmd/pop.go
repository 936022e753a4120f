package datacmd

import (
	"errors"
	"math"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn/command"
)

// A popper takes elements from a key, and writes the whole reply. If the key is
// missing it does neither, so that the caller may try another, or wait.
type popper func(c *command.Call, key string) (popped bool, err error)

// first pops from the first of the keys that exists.
func (pop popper) first(c *command.Call, keys []string) (popped bool, err error) {
	for _, key := range keys {
		if popped, err = pop(c, key); popped || err != nil {
			break
		}
	}
	return popped, err
}

// endNames are what a family calls the two ends.
type endNames struct{ front, back string }

var (
	listEnds      = endNames{"LEFT", "RIGHT"}
	sortedSetEnds = endNames{"MIN", "MAX"}
)

// The commands, and so the events, that work on each end.
var (
	listPushes    = [...]string{keyspace.Front: "lpush", keyspace.Back: "rpush"}
	listPops      = [...]string{keyspace.Front: "lpop", keyspace.Back: "rpop"}
	sortedSetPops = [...]string{keyspace.Front: "zpopmin", keyspace.Back: "zpopmax"}
)

func (names endNames) parse(arg string) (keyspace.End, error) {
	switch command.Keyword(arg) {
	case names.front:
		return keyspace.Front, nil
	case names.back:
		return keyspace.Back, nil
	}
	return 0, command.ErrSyntax
}

// A multiPop is the arguments of LMPOP and its kin.
type multiPop struct {
	keys  []string
	end   keyspace.End
	count int
}

// parseMultiPop parses "numkeys key [key ...] end [COUNT count]".
func parseMultiPop(args []string, ends endNames) (p multiPop, err error) {
	n, err := parseNumKeys(args[0])
	if err != nil {
		return p, err
	}
	if args = args[1:]; n >= len(args) {
		return p, command.ErrSyntax
	}
	p.keys, p.count = args[:n], 1
	if p.end, err = ends.parse(args[n]); err != nil {
		return p, err
	}
	if args = args[n+1:]; len(args) >= 2 && command.Keyword(args[0]) == "COUNT" {
		if p.count, err = command.ParseIntIn(args[1], 1, math.MaxInt); err != nil {
			return p, errors.New("ERR count should be greater than 0")
		}
		args = args[2:]
	}
	if len(args) > 0 {
		return p, command.ErrSyntax
	}
	return p, nil
}

func parseNumKeys(arg string) (int, error) {
	n, err := command.ParseIntIn(arg, 1, math.MaxInt)
	if err != nil {
		return 0, errors.New("ERR numkeys should be greater than 0")
	}
	return n, nil
}

// multiPopper makes the handler of LMPOP or ZMPOP.
func multiPopper(ends endNames, from func(multiPop) popper) command.Handler {
	return func(c *command.Call) error {
		p, err := parseMultiPop(c.Args[1:], ends)
		if err != nil {
			return err
		}
		popped, err := from(p).first(c, p.keys)
		if !popped && err == nil {
			c.Reply.NullArray()
		}
		return err
	}
}

// parsePopCount parses what follows the key of LPOP and its kin: a count, or
// nothing, which stands for one.
func parsePopCount(args []string) (count int, given bool, err error) {
	switch len(args) {
	case 0:
		return 1, false, nil
	case 1:
		count, err = parseCount(args[0])
		return count, true, err
	}
	return 0, false, command.ErrSyntax
}
