// Package lock is a plugin for locks with fencing tokens.
//
// A held lock is a string key, "token:owner", that expires. A free lock is no key
// at all: tokens come from the server's one sequence, so nothing need be kept.
package lock

import (
	"errors"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/moonsett/moonsett/plugins"
)

// Plugin returns the commands LOCK.ACQUIRE, LOCK.RELEASE, LOCK.EXTEND and LOCK.INFO.
func Plugin() plugins.Plugin {
	key := plugins.Keys{First: 1}
	return plugins.Plugin{Name: "lock", Commands: []plugins.Command{
		{
			Name: "LOCK.ACQUIRE", Arity: -4, Keys: key, Flags: plugins.Write | plugins.Blocking | plugins.Fast, Run: acquire,
			Syntax: "key owner ttl-ms [WAIT timeout-ms]", Summary: "Takes or renews a lock, and returns its fencing token.",
		},
		{
			Name: "LOCK.RELEASE", Arity: 3, Keys: key, Flags: plugins.Write | plugins.AllowOOM | plugins.Fast, Run: release,
			Syntax: "key owner", Summary: "Frees a lock, if the owner holds it.",
		},
		{
			Name: "LOCK.EXTEND", Arity: 4, Keys: key, Flags: plugins.Write | plugins.AllowOOM | plugins.Fast, Run: extend,
			Syntax: "key owner ttl-ms", Summary: "Renews a lock, if the owner holds it.",
		},
		{
			Name: "LOCK.INFO", Arity: 2, Keys: key, Flags: plugins.Fast, Run: info,
			Syntax: "key", Summary: "Returns a lock's owner, token, time to live and number of waiters.",
		},
	}}
}

// A hold is a lock that someone has.
type hold struct {
	token int64
	owner string
}

func (h *hold) belongsTo(owner string) bool { return h != nil && h.owner == owner }

// holdOf returns nil if the lock is free.
func holdOf(c plugins.Call, key string) (*hold, error) {
	value, err := c.Do("GET", key)
	if err != nil || value.IsNull() {
		return nil, err
	}
	digits, owner, found := strings.Cut(value.String(), ":")
	token, err := strconv.ParseInt(digits, 10, 64)
	if !found || err != nil {
		return nil, errors.New("WRONGTYPE Key holds a string that is not a lock")
	}
	return &hold{token, owner}, nil
}

// parseMillis refuses a time below least, and one of centuries.
func parseMillis(name, arg string, least int64) (time.Duration, error) {
	n, err := strconv.ParseInt(arg, 10, 64)
	if err != nil || n < least || n > math.MaxInt64/int64(time.Millisecond) {
		return 0, errors.New(name + " is not an integer or out of range")
	}
	return time.Duration(n) * time.Millisecond, nil
}

// holdFor tells the server that the reply grants key for ttl, and returns the milliseconds after
// which the key must expire.
func holdFor(c plugins.Call, key string, ttl time.Duration) string {
	return strconv.FormatInt(c.Hold(key, ttl).Milliseconds(), 10)
}

func acquire(c plugins.Call) (any, error) {
	args := c.Args()
	key, owner := args[1], args[2]
	waits := len(args) > 4
	if waits && (len(args) != 6 || !strings.EqualFold(args[4], "WAIT")) {
		return nil, errors.New("syntax error")
	}
	ttl, err := parseMillis("ttl-ms", args[3], 1)
	if err != nil {
		return nil, err
	}
	var timeout time.Duration
	if waits {
		if timeout, err = parseMillis("timeout-ms", args[5], 0); err != nil {
			return nil, err
		}
	}

	held, err := holdOf(c, key)
	switch {
	case err != nil:
		return nil, err
	case held.belongsTo(owner):
		// The owner may never have seen its first reply.
		_, err := c.Do("PEXPIRE", key, holdFor(c, key, ttl))
		return held.token, err
	case held == nil && c.Waiting(key) == 0: // one that has just expired goes to the queue
		return take(c, key, owner, holdFor(c, key, ttl))
	case waits && held == nil:
		return nil, c.BlockBehind(timeout, key, owner, "")
	case waits:
		return nil, c.BlockBehind(timeout, key, owner, held.owner)
	}
	return nil, nil
}

func take(c plugins.Call, key, owner, ttl string) (token int64, err error) {
	if token, err = c.Next(); err == nil {
		_, err = c.Do("SET", key, strconv.FormatInt(token, 10)+":"+owner, "PX", ttl)
	}
	return token, err
}

func release(c plugins.Call) (any, error) {
	key, owner := c.Args()[1], c.Args()[2]
	held, err := holdOf(c, key)
	if !held.belongsTo(owner) {
		return 0, err
	}
	return c.Do("DEL", key)
}

func extend(c plugins.Call) (any, error) {
	key, owner := c.Args()[1], c.Args()[2]
	ttl, err := parseMillis("ttl-ms", c.Args()[3], 1)
	if err != nil {
		return nil, err
	}
	held, err := holdOf(c, key)
	if !held.belongsTo(owner) {
		return 0, err
	}
	return c.Do("PEXPIRE", key, holdFor(c, key, ttl))
}

func info(c plugins.Call) (any, error) {
	key := c.Args()[1]
	held, err := holdOf(c, key)
	if held == nil {
		return nil, err
	}
	ttl, err := c.Do("PTTL", key)
	return map[string]any{"owner": held.owner, "token": held.token, "ttl": ttl, "waiters": c.Waiting(key)}, err
}
