package datacmd

import (
	"errors"
	"math"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn/command"
)

// Errors that several families share.
var (
	errNotFloat    = errors.New("ERR value is not a valid float")
	errNoSuchKey   = errors.New("ERR no such key")
	errOutOfRange  = errors.New("ERR value is out of range")
	errNotPositive = errors.New("ERR value is out of range, must be positive")
)

// Flags that many commands share. A growing write is refused once maxmemory is reached.
const (
	fastRead         = command.ReadOnly | command.Fast
	fastWrite        = command.Write | command.Fast
	growingWrite     = command.Write | command.DenyOOM
	fastGrowingWrite = growingWrite | command.Fast
)

// parseCount parses a number that may not be negative.
func parseCount(arg string) (int, error) {
	n, err := command.ParseIntIn(arg, 0, math.MaxInt)
	if err != nil {
		return 0, errNotPositive
	}
	return n, nil
}

// addInt adds two counters.
func addInt(a, b int64) (int64, error) {
	sum := a + b
	if (sum > a) != (b > 0) {
		return 0, errors.New("ERR increment or decrement would overflow")
	}
	return sum, nil
}

// firstKey returns the specs of a command whose one key is its first argument.
func firstKey(use command.KeyUse) []command.KeySpec { return []command.KeySpec{command.Key(1, use)} }

// varyingKey returns the specs of a command whose one key is its first argument, and whose options
// decide the use.
func varyingKey(most command.KeyUse, useOf func(args []string) command.KeyUse) []command.KeySpec {
	spec := command.Key(1, most)
	spec.UseOf = useOf
	return []command.KeySpec{spec}
}

// on makes a Handler of a function that starts by opening the first key.
func on[T any](open func(keyspace.DB, string) (T, error), run func(*command.Call, T) error) command.Handler {
	return func(c *command.Call) error {
		value, err := open(c.DB(), c.Args[1])
		if err != nil {
			return err
		}
		return run(c, value)
	}
}

// bulkOrNull writes s if ok is set, and otherwise null.
func bulkOrNull(w resp.Writer, s string, ok bool) {
	if ok {
		w.Bulk(s)
	} else {
		w.Null()
	}
}

// elementArray starts an array of n elements, and returns a function to call
// before each. An element with its value is a pair, which RESP3 nests and RESP2
// does not.
func elementArray(c *command.Call, n int, withValues bool) (startElement func()) {
	if withValues && c.Reply.Protocol() == 3 {
		c.Reply.Array(n)
		return func() { c.Reply.Array(2) }
	}
	if withValues {
		n *= 2
	}
	c.Reply.Array(n)
	return func() {}
}
