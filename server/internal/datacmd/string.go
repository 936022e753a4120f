package datacmd

import (
	"errors"
	"math"
	"math/big"
	"strconv"
	"strings"

	"github.com/moonsett/moonsett/txn/command"
)

func stringFamily() command.Family {
	return command.Family{Name: "string", Categories: command.CatString, Commands: append(setStringCommands(), []*command.Command{
		{
			Name: "get", Arity: 2, Flags: fastRead, Keys: firstKey(command.RO | command.Access), Run: get,
			Syntax: "key", Summary: "Returns a string.",
		},
		{
			Name: "mget", Arity: -2, Flags: fastRead,
			Keys: []command.KeySpec{command.KeyRange(1, -1, 1, command.RO|command.Access)}, Run: mget,
			Syntax: "key [key ...]", Summary: "Returns several strings.",
		},
		{
			Name: "strlen", Arity: 2, Flags: fastRead, Keys: firstKey(command.RO), Run: strlen,
			Syntax: "key", Summary: "Returns the length of a string.",
		},
		{
			Name: "getrange", Arity: 4, Flags: command.ReadOnly, Keys: firstKey(command.RO | command.Access), Run: getRange,
			Syntax: "key start end", Summary: "Returns a part of a string.",
		},
		{
			Name: "substr", Arity: 4, Flags: command.ReadOnly, Keys: firstKey(command.RO | command.Access), Run: getRange,
			Syntax: "key start end", Summary: "Does the same as GETRANGE.",
		},
		{
			Name: "setrange", Arity: 4, Flags: growingWrite, Keys: firstKey(command.RW | command.Update), Run: setRange,
			Syntax: "key offset value", Summary: "Overwrites a part of a string, padding it with zero bytes if need be.",
		},
		{
			Name: "append", Arity: 3, Flags: fastGrowingWrite, Keys: firstKey(command.RW | command.Insert), Run: appendString,
			Syntax: "key value", Summary: "Adds to the end of a string.",
		},
		{
			Name: "incr", Arity: 2, Flags: fastGrowingWrite, Event: "incrby",
			Keys: firstKey(command.RW | command.Access | command.Update), Run: incr,
			Syntax: "key", Summary: "Adds one to a counter.",
		},
		{
			Name: "decr", Arity: 2, Flags: fastGrowingWrite, Event: "incrby",
			Keys: firstKey(command.RW | command.Access | command.Update), Run: decr,
			Syntax: "key", Summary: "Takes one from a counter.",
		},
		{
			Name: "incrby", Arity: 3, Flags: fastGrowingWrite, Keys: firstKey(command.RW | command.Access | command.Update), Run: incrBy,
			Syntax: "key increment", Summary: "Adds an integer to a counter.",
		},
		{
			Name: "decrby", Arity: 3, Flags: fastGrowingWrite, Event: "incrby",
			Keys: firstKey(command.RW | command.Access | command.Update), Run: decrBy,
			Syntax: "key decrement", Summary: "Takes an integer from a counter.",
		},
		{
			Name: "incrbyfloat", Arity: 3, Flags: fastGrowingWrite,
			Keys: firstKey(command.RW | command.Access | command.Update), Run: incrByFloat,
			Syntax: "key increment", Summary: "Adds any number to a counter.",
		},
		{
			Name: "lcs", Arity: -3, Flags: command.ReadOnly,
			Keys: []command.KeySpec{command.KeyRange(1, 2, 1, command.RO|command.Access)}, Run: lcs,
			Syntax:  "key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]",
			Summary: "Finds the longest common subsequence of two strings.",
		},
	}...)}
}

func get(c *command.Call) error {
	s, err := c.DB().String(c.Args[1])
	if err != nil {
		return err
	}
	bulkOrNull(c.Reply, s.Value(), s.Exists())
	return nil
}

func mget(c *command.Call) error {
	c.Reply.Array(len(c.Args) - 1)
	for _, key := range c.Args[1:] {
		s, err := c.DB().String(key)
		bulkOrNull(c.Reply, s.Value(), err == nil && s.Exists())
	}
	return nil
}

func strlen(c *command.Call) error {
	s, err := c.DB().String(c.Args[1])
	if err != nil {
		return err
	}
	return c.Int(s.Len())
}

func getRange(c *command.Call) error {
	start, err := command.ParseInt(c.Args[2])
	if err != nil {
		return err
	}
	end, err := command.ParseInt(c.Args[3])
	if err != nil {
		return err
	}
	s, err := c.DB().String(c.Args[1])
	if err != nil {
		return err
	}
	if start < 0 && end < 0 && start > end {
		return c.Bulk("")
	}
	start, end = clampStringRange(start, end, int64(s.Len()))
	if start > end {
		return c.Bulk("")
	}
	// A copy, or a plugin that stores the part would keep the whole alive.
	return c.Bulk(strings.Clone(s.Slice(int(start), int(end)+1)))
}

// clampStringRange resolves an inclusive range whose ends may count from the
// back. Unlike in a list, an end before the front means the first position.
func clampStringRange(start, end, length int64) (first, last int64) {
	if start < 0 {
		start = max(start+length, 0)
	}
	if end < 0 {
		end = max(end+length, 0)
	}
	return start, min(end, length-1)
}

// checkStringSize refuses to write size bytes at an offset too far out.
func checkStringSize(c *command.Call, offset int64, size int) error {
	if offset > c.Config.ProtoMaxBulkLen-int64(size) {
		return errors.New("ERR string exceeds maximum allowed size (proto-max-bulk-len)")
	}
	return nil
}

func setRange(c *command.Call) error {
	offset, err := command.ParseInt(c.Args[2])
	if err != nil {
		return err
	}
	if offset < 0 {
		return errors.New("ERR offset is out of range")
	}
	s, err := c.DB().String(c.Args[1])
	if err != nil {
		return err
	}
	if part := c.Args[3]; part != "" {
		if err := checkStringSize(c, offset, len(part)); err != nil {
			return err
		}
		s.WriteAt(int(offset), part)
	}
	return c.Int(s.Len())
}

func appendString(c *command.Call) error {
	s, err := c.DB().String(c.Args[1])
	if err != nil {
		return err
	}
	if err := checkStringSize(c, int64(s.Len()), len(c.Args[2])); err != nil {
		return err
	}
	s.WriteAt(s.Len(), c.Args[2])
	return c.Int(s.Len())
}

func incr(c *command.Call) error { return addToCounter(c, 1) }
func decr(c *command.Call) error { return addToCounter(c, -1) }

func incrBy(c *command.Call) error {
	delta, err := command.ParseInt(c.Args[2])
	if err != nil {
		return err
	}
	return addToCounter(c, delta)
}

func decrBy(c *command.Call) error {
	delta, err := command.ParseInt(c.Args[2])
	if err != nil {
		return err
	}
	if delta == math.MinInt64 {
		return errors.New("ERR decrement would overflow")
	}
	return addToCounter(c, -delta)
}

func addToCounter(c *command.Call, delta int64) error {
	s, err := c.DB().String(c.Args[1])
	if err != nil {
		return err
	}
	var n int64
	if s.Exists() {
		if n, err = command.ParseInt(s.Value()); err != nil {
			return err
		}
	}
	if n, err = addInt(n, delta); err != nil {
		return err
	}
	s.Set(strconv.FormatInt(n, 10))
	c.Reply.Int(n)
	return nil
}

func incrByFloat(c *command.Call) error {
	s, err := c.DB().String(c.Args[1])
	if err != nil {
		return err
	}
	delta, ok := parseLongDouble(c.Args[2])
	n := new(big.Float)
	if ok && s.Exists() {
		n, ok = parseLongDouble(s.Value())
	}
	if !ok {
		return errNotFloat
	}
	sum, err := addLongDouble(n, delta)
	if err != nil {
		return err
	}
	s.Set(sum)
	c.Restate("SET", c.Args[1], sum, "KEEPTTL") // another machine may round otherwise
	return c.Bulk(sum)
}
