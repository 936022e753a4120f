package datacmd

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/moonsett/moonsett/internal/rdb"
	"github.com/moonsett/moonsett/txn/command"
)

func dumpCommands() []*command.Command {
	return []*command.Command{
		{
			Name: "dump", Arity: 2, Flags: command.ReadOnly | command.Nondeterministic,
			Keys: firstKey(command.RO | command.Access), Run: dump,
			Syntax: "key", Summary: "Returns a key's value in the form that RESTORE takes, here or in Redis.",
		},
		{
			Name: "restore", Arity: -4, Flags: growingWrite, Categories: command.CatDangerous,
			Keys: firstKey(command.OW | command.Update), Run: restore,
			Syntax:  "key milliseconds payload [REPLACE] [ABSTTL] [IDLETIME seconds | FREQ frequency]",
			Summary: "Creates a key from what DUMP returned.",
		},
		{
			Name: "restore-asking", Arity: -4, Flags: growingWrite | command.Asking, Categories: command.CatDangerous,
			Keys: firstKey(command.OW | command.Update),
			Run:  restoreAsking, Event: "restore",
			Syntax:  "key milliseconds payload [REPLACE] [ABSTTL] [IDLETIME seconds | FREQ frequency]",
			Summary: "Restores a key into a slot that is being imported. MIGRATE sends it.",
		},
	}
}

func dump(c *command.Call) error {
	value, ok := c.DB().Export(c.Args[1])
	if !ok {
		return c.Null()
	}
	payload, err := rdb.Dump(value)
	if err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	return c.Bulk(payload)
}

type restoreOptions struct {
	replace, absolute bool
	// These are negative unless they were given.
	idle      time.Duration
	frequency int
}

func parseRestoreOptions(args []string) (restoreOptions, error) {
	o := restoreOptions{idle: -1, frequency: -1}
	for ; len(args) > 0; args = args[1:] {
		switch option := command.Keyword(args[0]); {
		case option == "REPLACE":
			o.replace = true
		case option == "ABSTTL":
			o.absolute = true
		case option == "IDLETIME" && len(args) > 1 && o.frequency < 0:
			seconds, err := command.ParseInt(args[1])
			if err != nil {
				return o, err
			} else if seconds < 0 {
				return o, errors.New("ERR Invalid IDLETIME value, must be >= 0")
			}
			o.idle, args = time.Duration(min(seconds, math.MaxInt32))*time.Second, args[1:]
		case option == "FREQ" && len(args) > 1 && o.idle < 0:
			n, err := command.ParseInt(args[1])
			if err != nil {
				return o, err
			} else if n < 0 || n > math.MaxUint8 {
				return o, errors.New("ERR Invalid FREQ value, must be >= 0 and <= 255")
			}
			o.frequency, args = int(n), args[1:]
		default:
			return o, command.ErrSyntax
		}
	}
	return o, nil
}

// restoreAsking runs RESTORE-ASKING, which reaches replicas as a plain RESTORE.
func restoreAsking(c *command.Call) error {
	start := c.Tx.Step()
	err := restore(c)
	if err == nil && !c.Propagated() && c.Tx.Changed(start) {
		c.Restate(append([]string{"RESTORE"}, c.Args[1:]...)...)
	}
	return err
}

func restore(c *command.Call) error {
	db, key := c.DB(), c.Args[1]
	o, err := parseRestoreOptions(c.Args[4:])
	if err != nil {
		return err
	}
	if !o.replace && db.Exists(key) {
		return errors.New("BUSYKEY Target key name already exists.")
	}
	expireAt, err := command.ParseInt(c.Args[2])
	if err != nil {
		return err
	} else if expireAt < 0 {
		return errors.New("ERR Invalid TTL value, must be >= 0")
	}
	value, err := parsePayload(c.Args[3], c.Config.ProtoMaxBulkLen)
	if err != nil {
		return err
	}
	relative := expireAt != 0 && !o.absolute
	if relative {
		if expireAt, err = addInt(expireAt, c.Tx.Now()); err != nil {
			return errors.New("ERR invalid expire time in 'restore' command")
		}
	}

	if expireAt != 0 && c.Tx.HasPassed(expireAt) {
		c.Propagate()
		if db.Delete(key) {
			c.Propagate("DEL", key)
		}
		return c.OK()
	}
	db.Import(key, value, expireAt)
	db.SetUsage(key, o.idle, o.frequency)
	if relative {
		args := append([]string{"RESTORE", key, strconv.FormatInt(expireAt, 10)}, c.Args[3:]...)
		c.Propagate(append(args, "ABSTTL")...)
	}
	return c.OK()
}

func parsePayload(payload string, limit int64) (rdb.Value, error) {
	value, err := rdb.ParseWithin(payload, limit)
	switch {
	case errors.Is(err, rdb.ErrPayload):
		return nil, fmt.Errorf("ERR %w", rdb.ErrPayload)
	case errors.Is(err, rdb.ErrTooLarge):
		return nil, errors.New("ERR the payload expands by more than proto-max-bulk-len")
	case err != nil:
		return nil, errors.New("ERR Bad data format")
	}
	return value, nil
}
