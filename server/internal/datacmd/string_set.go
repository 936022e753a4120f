package datacmd

import (
	"errors"
	"strconv"
	"strings"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn/command"
)

// setStringCommands are the commands that set or delete a string as a whole,
// and so the ones that locks are made of.
func setStringCommands() []*command.Command {
	const expiry = "EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds"
	return []*command.Command{
		{
			Name: "set", Arity: -3, Flags: growingWrite, Keys: varyingKey(command.RW|command.Access|command.Update, setUse), Run: set,
			Syntax:  "key value [NX | XX | IFEQ value | IFNE value] [GET] [" + expiry + " | KEEPTTL]",
			Summary: "Makes a key hold a string, if a condition holds.",
		},
		{
			Name: "setnx", Arity: 3, Flags: fastGrowingWrite, Event: "set", Keys: firstKey(command.OW | command.Insert), Run: msetNX,
			Syntax: "key value", Summary: "Makes a key hold a string, unless it exists.",
		},
		{
			Name: "setex", Arity: 4, Flags: growingWrite, Event: "set",
			Keys: firstKey(command.OW | command.Update), Run: seconds.setExpiring,
			Syntax: "key seconds value", Summary: "Makes a key hold a string for so many seconds.",
		},
		{
			Name: "psetex", Arity: 4, Flags: growingWrite, Event: "set",
			Keys: firstKey(command.OW | command.Update), Run: millis.setExpiring,
			Syntax: "key milliseconds value", Summary: "Makes a key hold a string for so many milliseconds.",
		},
		{
			Name: "mset", Arity: -3, Flags: growingWrite, Event: "set",
			Keys: []command.KeySpec{command.KeyRange(1, -1, 2, command.OW|command.Update)}, Run: mset,
			Syntax: "key value [key value ...]", Summary: "Makes several keys hold strings.",
		},
		{
			Name: "msetnx", Arity: -3, Flags: growingWrite, Event: "set",
			Keys: []command.KeySpec{command.KeyRange(1, -1, 2, command.OW|command.Insert)}, Run: msetNX,
			Syntax: "key value [key value ...]", Summary: "Makes several keys hold strings, unless any of them exists.",
		},
		{
			Name: "getset", Arity: 3, Flags: fastGrowingWrite, Event: "set",
			Keys: firstKey(command.RW | command.Access | command.Update), Run: getSet,
			Syntax: "key value", Summary: "Replaces a string, and returns the old one.",
		},
		{
			Name: "getex", Arity: -2, Flags: fastWrite, Keys: firstKey(command.RW | command.Access | command.Update), Run: getEx,
			Syntax: "key [" + expiry + " | PERSIST]", Summary: "Returns a string, and changes when it expires.",
		},
		{
			Name: "getdel", Arity: 2, Flags: fastWrite, Keys: firstKey(command.RW | command.Access | command.Delete), Run: getDel,
			Syntax: "key", Summary: "Returns a string, and deletes it.",
		},
		{
			Name: "delex", Arity: -2, Flags: fastWrite, Keys: varyingKey(command.RW|command.Access|command.Delete, delExUse), Run: delEx,
			Syntax: "key [IFEQ value | IFNE value]", Summary: "Deletes a key, if a condition holds. From Redis 8.4.",
		},
		{
			Name: "delifeq", Arity: 3, Flags: fastWrite, Keys: firstKey(command.RW | command.Access | command.Delete), Run: delIfEq,
			Syntax: "key value", Summary: "Deletes a string, if it equals a value. From Valkey 9.",
		},
	}
}

// setUse counts a comparison as a read, since it tells what the key holds.
func setUse(args []string) command.KeyUse {
	for _, arg := range args[3:] {
		if strings.EqualFold(arg, "GET") || strings.EqualFold(arg, "IFEQ") || strings.EqualFold(arg, "IFNE") {
			return command.RW | command.Access | command.Update
		}
	}
	return command.OW | command.Update
}

func delExUse(args []string) command.KeyUse {
	if len(args) > 2 {
		return command.RW | command.Access | command.Delete
	}
	return command.RM | command.Delete
}

// An option is one of several that exclude each other, with its argument. The
// same one may be given again.
type option struct{ name, arg string }

// take consumes the option that args starts with, and its n arguments.
func (o *option) take(args []string, name string, n int) (rest []string, err error) {
	if o.name != "" && o.name != name || len(args) <= n {
		return nil, command.ErrSyntax
	}
	*o = option{name, args[n]}
	return args[n+1:], nil
}

// holds reports whether s meets the condition: NX, XX, IFEQ, IFNE or none.
func (o option) holds(s *keyspace.String) bool {
	switch o.name {
	case "NX", "XX":
		return s.Exists() == (o.name == "XX")
	case "IFEQ", "IFNE":
		equal := s.Exists() && s.Len() == len(o.arg) && s.Value() == o.arg
		return equal == (o.name == "IFEQ")
	}
	return true
}

// time returns the expiry time that the option gives, or zero if it gives none.
func (o option) time(c *command.Call) (int64, error) {
	if unit, ok := timeOptions[o.name]; ok {
		return unit.parse(c, o.arg, 1)
	}
	return 0, nil
}

type setOptions struct {
	condition, expiry option
	get               bool
}

func parseSetOptions(args []string) (opts setOptions, err error) {
	for len(args) > 0 && err == nil {
		switch name := command.Keyword(args[0]); name {
		case "NX", "XX":
			args, err = opts.condition.take(args, name, 0)
		case "IFEQ", "IFNE":
			args, err = opts.condition.take(args, name, 1)
		case "EX", "PX", "EXAT", "PXAT":
			args, err = opts.expiry.take(args, name, 1)
		case "KEEPTTL":
			args, err = opts.expiry.take(args, name, 0)
		case "GET":
			args, opts.get = args[1:], true
		default:
			err = command.ErrSyntax
		}
	}
	return opts, err
}

func set(c *command.Call) error {
	if len(c.Args) == 3 {
		c.DB().SetString(c.Args[1], c.Args[2], 0)
		return c.OK()
	}
	opts, err := parseSetOptions(c.Args[3:])
	if err != nil {
		return err
	}
	return opts.apply(c, c.Args[1], c.Args[2])
}

func getSet(c *command.Call) error { return (&setOptions{get: true}).apply(c, c.Args[1], c.Args[2]) }

func (opts *setOptions) apply(c *command.Call, key, value string) error {
	at, err := opts.expiry.time(c)
	if err != nil {
		return err
	}
	if opts.get || opts.condition.name != "" {
		old, err := c.DB().String(key)
		if err != nil && (opts.get || opts.condition.name == "IFEQ" || opts.condition.name == "IFNE") {
			return err
		}
		if opts.get {
			bulkOrNull(c.Reply, old.Value(), old.Exists())
		}
		if !opts.condition.holds(&old) {
			if !opts.get {
				c.Reply.Null()
			}
			return nil
		}
	}
	if opts.expiry.name == "KEEPTTL" {
		c.DB().ReplaceString(key, value)
		c.Restate("SET", key, value, "KEEPTTL")
	} else {
		setString(c, key, value, at)
	}
	if opts.get {
		return nil
	}
	return c.OK()
}

// setString sets a string, and gives replicas a SET that Redis 7.0 knows, with no
// condition and no relative time.
func setString(c *command.Call, key, value string, expireAt int64) {
	c.DB().SetString(key, value, expireAt)
	if !c.Tx.Streaming() {
		return
	}
	if expireAt == 0 {
		c.Restate("SET", key, value)
	} else {
		c.Propagate("SET", key, value, "PXAT", strconv.FormatInt(expireAt, 10))
	}
}

func (u timeUnit) setExpiring(c *command.Call) error {
	at, err := u.parse(c, c.Args[2], 1)
	if err != nil {
		return err
	}
	setString(c, c.Args[1], c.Args[3], at)
	return c.OK()
}

func mset(c *command.Call) error {
	if len(c.Args)%2 == 0 {
		return c.Command.ArityError()
	}
	setPairs(c)
	return c.OK()
}

func msetNX(c *command.Call) error {
	if len(c.Args)%2 == 0 {
		return c.Command.ArityError()
	}
	for i := 1; i < len(c.Args); i += 2 {
		if c.DB().Exists(c.Args[i]) {
			return c.Flag(false)
		}
	}
	setPairs(c)
	return c.Flag(true)
}

func setPairs(c *command.Call) {
	for i := 1; i < len(c.Args); i += 2 {
		c.DB().SetString(c.Args[i], c.Args[i+1], 0)
	}
}

func getEx(c *command.Call) (err error) {
	var expiry option
	for args := c.Args[2:]; len(args) > 0; {
		switch name := command.Keyword(args[0]); name {
		case "EX", "PX", "EXAT", "PXAT":
			args, err = expiry.take(args, name, 1)
		case "PERSIST":
			args, err = expiry.take(args, name, 0)
		default:
			err = command.ErrSyntax
		}
		if err != nil {
			return err
		}
	}
	key := c.Args[1]
	if err := get(c); err != nil || !c.DB().Exists(key) {
		return err
	}
	at, err := expiry.time(c)
	if at != 0 {
		expireAt(c, key, at)
	} else if expiry.name == "PERSIST" && c.DB().Persist(key) {
		c.Restate("PERSIST", key)
	}
	return err
}

func getDel(c *command.Call) error {
	if err := get(c); err != nil {
		return err
	}
	deleteKey(c, c.Args[1])
	return nil
}

// deleteKey reports whether key existed. Replicas get a plain DEL.
func deleteKey(c *command.Call, key string) bool {
	deleted := c.DB().Delete(key)
	if deleted {
		c.Restate("DEL", key)
	}
	return deleted
}

func delEx(c *command.Call) error {
	if len(c.Args) == 2 {
		return c.Flag(deleteKey(c, c.Args[1]))
	}
	if len(c.Args) != 4 {
		return c.Command.ArityError()
	}
	s, err := c.DB().String(c.Args[1])
	condition := option{command.Keyword(c.Args[2]), c.Args[3]}
	switch {
	case !s.Exists():
		return c.Flag(false)
	case err != nil:
		return errors.New("ERR Key should be of string type if conditions are specified")
	case condition.name != "IFEQ" && condition.name != "IFNE":
		return errors.New("ERR Invalid condition. Use IFEQ or IFNE")
	}
	return c.Flag(condition.holds(&s) && deleteKey(c, c.Args[1]))
}

func delIfEq(c *command.Call) error {
	s, err := c.DB().String(c.Args[1])
	if err != nil {
		return err
	}
	return c.Flag(option{"IFEQ", c.Args[2]}.holds(&s) && deleteKey(c, c.Args[1]))
}
