package datacmd

import (
	"errors"
	"slices"

	"github.com/moonsett/moonsett/internal/glob"
	"github.com/moonsett/moonsett/txn/command"
)

func keyFamily() command.Family {
	return command.Family{Name: "generic", Categories: command.CatKeyspace, Commands: slices.Concat([]*command.Command{
		{
			Name: "del", Arity: -2, Flags: command.Write,
			Keys: []command.KeySpec{command.KeyRange(1, -1, 1, command.RM|command.Delete)}, Run: del,
			Syntax: "key [key ...]", Summary: "Deletes keys, at a cost that does not depend on their size.",
		},
		{
			Name: "unlink", Arity: -2, Flags: fastWrite,
			Keys: []command.KeySpec{command.KeyRange(1, -1, 1, command.RM|command.Delete)}, Run: del,
			Syntax: "key [key ...]", Summary: "Does the same as DEL.",
		},
		{
			Name: "exists", Arity: -2, Flags: fastRead | command.Peek,
			Keys: []command.KeySpec{command.KeyRange(1, -1, 1, command.RO)}, Run: exists,
			Syntax: "key [key ...]", Summary: "Counts the given keys that exist.",
		},
		{
			Name: "touch", Arity: -2, Flags: fastRead, Keys: []command.KeySpec{command.KeyRange(1, -1, 1, command.RO)}, Run: exists,
			Syntax: "key [key ...]", Summary: "Marks keys as used, and counts those that exist.",
		},
		{
			Name: "type", Arity: 2, Flags: fastRead | command.Peek, Keys: firstKey(command.RO), Run: keyType,
			Syntax: "key", Summary: "Returns the type of a key's value.",
		},
		{
			Name: "rename", Arity: 3, Flags: command.Write, Event: "rename_to",
			Keys:   []command.KeySpec{command.Key(1, command.RW|command.Access|command.Delete), command.Key(2, command.OW|command.Update)},
			Run:    rename,
			Syntax: "key newkey", Summary: "Renames a key, replacing any that has the new name.",
		},
		{
			Name: "renamenx", Arity: 3, Flags: fastWrite, Event: "rename_to",
			Keys:   []command.KeySpec{command.Key(1, command.RW|command.Access|command.Delete), command.Key(2, command.OW|command.Insert)},
			Run:    renameNX,
			Syntax: "key newkey", Summary: "Renames a key, unless the new name is taken.",
		},
		{
			Name: "copy", Arity: -3, Flags: growingWrite, Event: "copy_to",
			Keys: []command.KeySpec{command.Key(1, command.RO|command.Access), command.Key(2, command.OW|command.Update)}, Run: copyKey,
			Syntax: "source destination [DB index] [REPLACE]", Summary: "Copies a key's value and expiry time.",
		},
		{
			Name: "move", Arity: 3, Flags: fastWrite, Event: "move_to",
			Keys: firstKey(command.RW | command.Access | command.Update), Run: move,
			Syntax: "key index", Summary: "Moves a key to another database, unless it exists there.",
		},
		{
			Name: "keys", Arity: 2, Flags: command.ReadOnly | command.AllKeys | command.Nondeterministic, Categories: command.CatDangerous,
			Run:    keys,
			Syntax: "pattern", Summary: "Returns all keys that match a pattern.",
		},
		{
			Name: "scan", Arity: -2, Flags: command.ReadOnly | command.ScansKeyspace | command.Peek | command.Nondeterministic, Run: scan,
			Syntax: "cursor [MATCH pattern] [COUNT count] [TYPE type]", Summary: "Returns some keys, and a cursor for more.",
		},
		{
			Name: "randomkey", Arity: 1, Flags: command.ReadOnly | command.ScansKeyspace | command.Peek | command.Nondeterministic,
			Run:     randomKey,
			Summary: "Returns a random key.",
		},
		{
			Name: "dbsize", Arity: 1, Flags: fastRead | command.ScansKeyspace | command.Nondeterministic, Run: dbSize,
			Summary: "Counts the keys in the selected database.",
		},
		{
			Name: "flushdb", Arity: -1, Flags: command.Write | command.AllKeys, Categories: command.CatDangerous, Run: flushDB,
			Syntax: "[ASYNC | SYNC]", Summary: "Deletes all keys in the selected database.",
		},
		{
			Name: "flushall", Arity: -1, Flags: command.Write | command.AllKeys, Categories: command.CatDangerous, Run: flushAll,
			Syntax: "[ASYNC | SYNC]", Summary: "Deletes all keys in all databases.",
		},
		{
			Name: "swapdb", Arity: 3, Flags: fastWrite | command.AllKeys, Categories: command.CatDangerous, Run: swapDB,
			Syntax: "index1 index2", Summary: "Swaps the keys of two databases.",
		},
		objectCommand(),
	}, expireCommands(), dumpCommands())}
}

var (
	errSameKey = errors.New("ERR source and destination objects are the same")
)

// count returns how many of the arguments pass test.
func count(args []string, test func(string) bool) (n int) {
	for _, arg := range args {
		if test(arg) {
			n++
		}
	}
	return n
}

func del(c *command.Call) error    { return c.Int(count(c.Args[1:], c.DB().Delete)) }
func exists(c *command.Call) error { return c.Int(count(c.Args[1:], c.DB().Exists)) }
func dbSize(c *command.Call) error { return c.Int(int(c.DB().Len())) }

func keyType(c *command.Call) error {
	c.Reply.Status(c.DB().Type(c.Args[1]))
	return nil
}

func rename(c *command.Call) error {
	db := c.DB()
	key := c.Args[1]
	newKey := c.Args[2]
	if !db.Exists(key) {
		return errNoSuchKey
	}
	if key != newKey {
		db.Move(key, db, newKey)
	}
	return c.OK()
}

func renameNX(c *command.Call) error {
	db := c.DB()
	key := c.Args[1]
	newKey := c.Args[2]
	if !db.Exists(key) {
		return errNoSuchKey
	}
	free := !db.Exists(newKey)
	if free {
		db.Move(key, db, newKey)
	}
	return c.Flag(free)
}

func copyKey(c *command.Call) (err error) {
	key, newKey := c.Args[1], c.Args[2]
	index, replace := c.Session.DB, false
	for args := c.Args[3:]; len(args) > 0; args = args[1:] {
		switch option := command.Keyword(args[0]); {
		case option == "REPLACE":
			replace = true
		case option == "DB" && len(args) > 1:
			args = args[1:]
			if index, err = c.ParseDB(args[0]); err != nil {
				return err
			}
		default:
			return command.ErrSyntax
		}
	}
	if index != 0 && c.Config.ClusterEnabled {
		return errors.New("ERR Copying to another database is not allowed in cluster mode")
	}
	if index == c.Session.DB && key == newKey {
		return errSameKey
	}
	to := c.Tx.DB(index)
	copied := c.DB().Exists(key) && (replace || !to.Exists(newKey))
	if copied {
		c.DB().Copy(key, to, newKey)
	}
	return c.Flag(copied)
}

func move(c *command.Call) error {
	if c.Config.ClusterEnabled {
		return errors.New("ERR MOVE is not allowed in cluster mode")
	}
	index, err := c.ParseDB(c.Args[2])
	if err != nil {
		return err
	}
	if index == c.Session.DB {
		return errSameKey
	}
	key, to := c.Args[1], c.Tx.DB(index)
	moved := c.DB().Exists(key) && !to.Exists(key)
	if moved {
		c.DB().Move(key, to, key)
	}
	return c.Flag(moved)
}

func keys(c *command.Call) error {
	pattern := glob.NewMatcher(c.Args[1])
	found := c.DB().Keys(pattern.Match)
	if err := pattern.Err(); err != nil {
		return err
	}
	return c.Strings(found)
}

func randomKey(c *command.Call) error {
	key, ok := c.DB().RandomKey()
	bulkOrNull(c.Reply, key, ok)
	return nil
}

func flushDB(c *command.Call) error {
	if !command.IsFlushMode(c.Args[1:]) {
		return command.ErrSyntax
	}
	c.DB().Flush()
	return c.OK()
}

func flushAll(c *command.Call) error {
	if !command.IsFlushMode(c.Args[1:]) {
		return command.ErrSyntax
	}
	for index := range c.Tx.Databases() {
		c.Tx.DB(index).Flush()
	}
	return c.OK()
}

func swapDB(c *command.Call) error {
	if c.Config.ClusterEnabled {
		return errors.New("ERR SWAPDB is not allowed in cluster mode")
	}
	first, err1 := c.ParseDB(c.Args[1])
	second, err2 := c.ParseDB(c.Args[2])
	switch {
	case err1 != nil && !errors.Is(err1, command.ErrNoSuchDB):
		return errors.New("ERR invalid first DB index")
	case err2 != nil && !errors.Is(err2, command.ErrNoSuchDB):
		return errors.New("ERR invalid second DB index")
	case err1 != nil || err2 != nil:
		return command.ErrNoSuchDB
	}
	c.Tx.DB(first).Swap(c.Tx.DB(second))
	return c.OK()
}
