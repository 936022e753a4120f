package pluginhost

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// A call is a plugins.Call.
type call struct {
	plugins.Call // nil; it only brings the unexported method

	host  *Host
	outer *command.Call
	// resumed is set when a client that has blocked gets its turn.
	resumed bool
	hold    *command.Hold

	// For the commands that it calls.
	session command.Session
	inner   command.Call
	builder replyBuilder
}

// A block is the error of Block.
type block struct {
	timeout time.Duration
	keys    []string
	// These are set by BlockBehind.
	queues        bool
	owner, holder string
}

func (*block) Error() string { return "the command blocks" }

func (h *Host) handler(run plugins.Handler) command.Handler {
	// attempt replies, or else returns what the plugin wants to wait for.
	attempt := func(outer *command.Call, resumed bool) (*block, error) {
		outer.Propagate() // replicas get the commands that it calls
		outer.Hold = nil
		c := &call{host: h, outer: outer, resumed: resumed, session: *outer.Session}
		if _, nested := outer.Reply.(*replyBuilder); !nested {
			// Go ends the process if a coroutine, as a connection may be, yields with its thread locked.
			defer runtime.UnlockOSThread()
		}
		reply, err := run(c)
		if b, ok := errors.AsType[*block](err); ok {
			return b, nil
		} else if err != nil {
			return nil, withCode(err)
		}
		outer.Hold = c.hold
		return nil, writeReply(outer.Reply, reply, 0)
	}
	return func(outer *command.Call) error {
		start := outer.Tx.Step()
		b, err := attempt(outer, false)
		switch {
		case b == nil:
			return err
		case !outer.Command.Is(command.Blocking) || outer.Tx.Changed(start):
			return errors.New("ERR a plugin's command may block only if it has the flag Blocking, and has changed nothing")
		case outer.Source != command.FromClient:
			return outer.Null()
		}
		for _, key := range b.keys {
			outer.Tx.ExpireOnTime(outer.Session.DB, key, true)
		}
		var want *txn.Want
		if b.queues {
			want = &txn.Want{Kind: "holder for " + outer.Command.Name, Value: b.owner}
		}
		serve := func(c *command.Call, key string) (bool, error) {
			again, err := attempt(c, true)
			if again != nil {
				c.Tx.ExpireOnTime(c.Session.DB, key, false)
				if b.queues && again.queues {
					want.Miss(again.holder)
				}
			}
			return again == nil && err == nil, err
		}
		return outer.Block(command.Wait{Keys: b.keys, Timeout: b.timeout, Custom: true, Want: want, Serve: serve})
	}
}

// withCode makes sure that an error starts with a code.
func withCode(err error) error {
	code, _, found := strings.Cut(err.Error(), " ")
	if found && len(code) > 1 && !strings.ContainsFunc(code, func(r rune) bool { return r < 'A' || r > 'Z' }) {
		return err
	}
	return fmt.Errorf("ERR %w", err)
}

func (c *call) Args() []string { return c.outer.Args }
func (c *call) Now() time.Time { return time.UnixMilli(c.outer.Tx.Now()) }

func (c *call) Next() (int64, error) {
	if !c.outer.Command.Is(command.Write) {
		return 0, errors.New("ERR only a command with the flag Write may draw from the sequence")
	}
	number, err := c.outer.Tx.Next()
	if err != nil {
		return 0, err
	}
	if err := c.session.ReserveSequence(c.outer, number); err != nil {
		c.outer.Tx.Abort(err)
		return 0, err
	}
	return number, nil
}

func (c *call) Hold(key string, ttl time.Duration) time.Duration {
	if c.outer.Source != command.FromClient || ttl <= 0 {
		return ttl
	}
	c.outer.Tx.Lock(key)
	c.hold = &command.Hold{Key: key, Since: c.Now(), TTL: ttl}
	return max(ttl, ttl+c.session.Retry.Slack) // the sum may overflow
}

func (c *call) Do(args ...string) (plugins.Reply, error) {
	outer := c.outer
	if err := outer.Tx.Aborted(); err != nil {
		return plugins.Reply{}, err
	}
	if len(args) == 0 {
		return plugins.Reply{}, errors.New("ERR Do needs a command")
	}
	c.builder = replyBuilder{}
	c.inner = command.Call{
		Args: args, Source: command.FromScript, Parent: outer, Private: outer.Private, AnySlot: outer.AnySlot,
		Reply: &c.builder, Tx: outer.Tx, Session: &c.session, Config: outer.Config,
	}
	err := c.inner.Find(c.host.server.Lookup)
	switch cmd := c.inner.Command; {
	case err != nil:
	case cmd.Is(command.NoScript):
		err = fmt.Errorf("ERR a plugin may not call %s", strings.ToUpper(cmd.Name))
	case cmd.Is(command.Write|command.MayReplicate) && !outer.Command.Is(command.Write):
		err = fmt.Errorf("ERR %s calls %s, but lacks the flag Write", strings.ToUpper(outer.Command.Name), strings.ToUpper(cmd.Name))
	default:
		err = c.inner.Run()
	}
	if err != nil {
		return plugins.Reply{}, err
	}
	return plugins.Reply{Value: c.builder.result}, nil
}

func (c *call) Block(timeout time.Duration, keys ...string) error {
	if timeout < 0 || len(keys) == 0 {
		return errors.New("ERR Block needs a key, and a timeout that is not negative")
	}
	return &block{timeout: timeout, keys: slices.Clone(keys)}
}

func (c *call) BlockBehind(timeout time.Duration, key, owner, holder string) error {
	if timeout < 0 {
		return errors.New("ERR BlockBehind needs a timeout that is not negative")
	}
	return &block{timeout: timeout, keys: []string{key}, queues: true, owner: owner, holder: holder}
}

func (c *call) Waiting(key string) int {
	if c.resumed || c.session.Retry.Claims {
		return 0
	}
	tx, db := c.outer.Tx, c.outer.Session.DB
	return tx.Waiting(db, key) + tx.Claims(db, key)
}
