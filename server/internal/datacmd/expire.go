package datacmd

import (
	"errors"
	"fmt"
	"math"
	"strconv"

	"github.com/moonsett/moonsett/txn/command"
)

func expireCommands() []*command.Command {
	const conditions = " [NX | XX | GT | LT]"
	return []*command.Command{
		{
			Name: "expire", Arity: -3, Flags: fastWrite, Keys: firstKey(command.RW | command.Update), Run: seconds.expire,
			Syntax: "key seconds" + conditions, Summary: "Makes a key expire in so many seconds.",
		},
		{
			Name: "pexpire", Arity: -3, Flags: fastWrite, Keys: firstKey(command.RW | command.Update), Run: millis.expire,
			Syntax: "key milliseconds" + conditions, Summary: "Makes a key expire in so many milliseconds.",
		},
		{
			Name: "expireat", Arity: -3, Flags: fastWrite, Keys: firstKey(command.RW | command.Update), Run: unixSeconds.expire,
			Syntax: "key unix-seconds" + conditions, Summary: "Makes a key expire at a Unix time.",
		},
		{
			Name: "pexpireat", Arity: -3, Flags: fastWrite, Keys: firstKey(command.RW | command.Update), Run: unixMillis.expire,
			Syntax: "key unix-milliseconds" + conditions, Summary: "Makes a key expire at a Unix time in milliseconds.",
		},
		{
			Name: "ttl", Arity: 2, Flags: fastRead | command.Peek | command.Nondeterministic,
			Keys: firstKey(command.RO | command.Access), Run: seconds.ttl,
			Syntax: "key", Summary: "Returns the seconds until a key expires.",
		},
		{
			Name: "pttl", Arity: 2, Flags: fastRead | command.Peek | command.Nondeterministic,
			Keys: firstKey(command.RO | command.Access), Run: millis.ttl,
			Syntax: "key", Summary: "Returns the milliseconds until a key expires.",
		},
		{
			Name: "expiretime", Arity: 2, Flags: fastRead | command.Peek, Keys: firstKey(command.RO | command.Access), Run: unixSeconds.ttl,
			Syntax: "key", Summary: "Returns the Unix time at which a key expires.",
		},
		{
			Name: "pexpiretime", Arity: 2, Flags: fastRead | command.Peek, Keys: firstKey(command.RO | command.Access), Run: unixMillis.ttl,
			Syntax: "key", Summary: "Returns the Unix time in milliseconds at which a key expires.",
		},
		{
			Name: "persist", Arity: 2, Flags: fastWrite, Keys: firstKey(command.RW | command.Update), Run: persist,
			Syntax: "key", Summary: "Stops a key from expiring.",
		},
	}
}

// A timeUnit is one of the ways in which commands give an expiry time.
type timeUnit struct {
	millis   int64
	relative bool
}

var (
	seconds     = timeUnit{1000, true}
	millis      = timeUnit{1, true}
	unixSeconds = timeUnit{1000, false}
	unixMillis  = timeUnit{1, false}

	// timeOptions are their names as options of SET and GETEX.
	timeOptions = map[string]timeUnit{"EX": seconds, "PX": millis, "EXAT": unixSeconds, "PXAT": unixMillis}
)

func (u timeUnit) origin(c *command.Call) int64 {
	if u.relative {
		return c.Tx.Now()
	}
	return 0
}

// parse returns the time that arg gives, in Unix milliseconds. A number below
// least is refused.
func (u timeUnit) parse(c *command.Call, arg string, least int64) (int64, error) {
	n, err := command.ParseInt(arg)
	if err != nil {
		return 0, err
	}
	if n < max(least, math.MinInt64/u.millis) || n > (math.MaxInt64-u.origin(c))/u.millis {
		return 0, fmt.Errorf("ERR invalid expire time in '%s' command", c.Command.Name)
	}
	return u.origin(c) + n*u.millis, nil
}

func (u timeUnit) expire(c *command.Call) error {
	var nx, xx, gt, lt bool
	for _, arg := range c.Args[3:] {
		switch command.Keyword(arg) {
		case "NX":
			nx = true
		case "XX":
			xx = true
		case "GT":
			gt = true
		case "LT":
			lt = true
		default:
			return fmt.Errorf("ERR Unsupported option %s", command.Excerpt(arg))
		}
	}
	if nx && (xx || gt || lt) {
		return errors.New("ERR NX and XX, GT or LT options at the same time are not compatible")
	}
	if gt && lt {
		return errors.New("ERR GT and LT options at the same time are not compatible")
	}
	at, err := u.parse(c, c.Args[2], math.MinInt64)
	if err != nil {
		return err
	}

	if u.relative && (gt || lt) {
		c.Propagate() // what does nothing now could do something later
	}
	current, exists := c.DB().Expiry(c.Args[1])
	never := current == 0
	if !exists || nx && !never || xx && never || gt && (never || at <= current) || lt && !never && at >= current {
		return c.Flag(false)
	}
	expireAt(c, c.Args[1], at)
	return c.Flag(true)
}

// expireAt makes an existing key expire. Replicas get the outcome, which does not
// depend on their clocks.
func expireAt(c *command.Call, key string, at int64) {
	c.DB().Expire(key, at)
	if c.Tx.HasPassed(at) {
		c.Propagate("DEL", key)
	} else {
		c.Propagate("PEXPIREAT", key, strconv.FormatInt(at, 10))
	}
}

func (u timeUnit) ttl(c *command.Call) error {
	at, exists := c.DB().Expiry(c.Args[1])
	switch {
	case !exists:
		return c.Int(-2)
	case at == 0:
		return c.Int(-1)
	}
	left := at - u.origin(c)
	c.Reply.Int(left/u.millis + 2*(left%u.millis)/u.millis) // to the nearest unit
	return nil
}

func persist(c *command.Call) error { return c.Flag(c.DB().Persist(c.Args[1])) }
