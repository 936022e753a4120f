package datacmd

import (
	"cmp"
	"errors"
	"iter"
	"math"
	"slices"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn/command"
)

func streamFamily() command.Family {
	return command.Family{Name: "stream", Categories: command.CatStream, Commands: slices.Concat(
		streamEntryCommands(), streamReadCommands(), streamPendingCommands(), []*command.Command{xgroupCommand(), xinfoCommand()},
	)}
}

func streamEntryCommands() []*command.Command {
	const trimSyntax = "MAXLEN | MINID [= | ~] threshold [LIMIT count]"
	return []*command.Command{
		{
			Name: "xadd", Arity: -5, Flags: fastGrowingWrite | command.Nondeterministic,
			Keys: firstKey(command.RW | command.Update), Run: xadd,
			Syntax:  "key [NOMKSTREAM] [" + trimSyntax + "] * | id field value [field value ...]",
			Summary: "Appends an entry to a stream, and returns its ID.",
		},
		{
			Name: "xtrim", Arity: -4, Flags: command.Write | command.Nondeterministic,
			Keys: firstKey(command.RW | command.Delete), Run: xtrim,
			Syntax: "key " + trimSyntax, Summary: "Removes the oldest entries of a stream.",
		},
		{
			Name: "xdel", Arity: -3, Flags: fastWrite, Keys: firstKey(command.RW | command.Delete), Run: onStream(xdel),
			Syntax: "key id [id ...]", Summary: "Deletes entries of a stream.",
		},
		{
			Name: "xsetid", Arity: -3, Flags: fastGrowingWrite, Keys: firstKey(command.RW | command.Update), Run: xsetID,
			Syntax: "key last-id [ENTRIESADDED count] [MAXDELETEDID id]", Summary: "Sets a stream's last ID, count of entries added and greatest deleted ID.",
		},
		{
			Name: "xlen", Arity: 2, Flags: fastRead, Keys: firstKey(command.RO), Run: onStream(xlen),
			Syntax: "key", Summary: "Counts the entries of a stream.",
		},
		{
			Name: "xrange", Arity: -4, Flags: command.ReadOnly, Keys: firstKey(command.RO | command.Access), Run: xrange(keyspace.Front),
			Syntax: "key start end [COUNT count]", Summary: "Returns the entries between two IDs, oldest first.",
		},
		{
			Name: "xrevrange", Arity: -4, Flags: command.ReadOnly, Keys: firstKey(command.RO | command.Access), Run: xrange(keyspace.Back),
			Syntax: "key end start [COUNT count]", Summary: "Returns the entries between two IDs, newest first.",
		},
	}
}

func onStream(run func(*command.Call, keyspace.Stream) error) command.Handler {
	return on(keyspace.DB.Stream, run)
}

func xlen(c *command.Call, s keyspace.Stream) error { return c.Int(s.Len()) }

func xdel(c *command.Call, s keyspace.Stream) error {
	if !s.Exists() {
		return c.Int(0)
	}
	return countIDs(c, c.Args[2:], s.Delete)
}

// countIDs replies with the number of IDs for which change reports true.
func countIDs(c *command.Call, args []string, change func(keyspace.StreamID) bool) error {
	n := 0
	for _, arg := range args {
		id, err := parseID(arg)
		if err != nil {
			return err
		}
		if change(id) {
			n++
		}
	}
	return c.Int(n)
}

func xsetID(c *command.Call) error {
	h, addedGiven, err := parseHistory(c.Args[2:])
	if err != nil {
		return err
	}
	s, err := c.DB().Stream(c.Args[1])
	if !s.Exists() {
		return cmp.Or(err, errNoSuchKey)
	}
	if !addedGiven {
		h.EntriesAdded = s.History().EntriesAdded
	}
	h.MaxDeletedID = cmp.Or(h.MaxDeletedID, s.History().MaxDeletedID)
	switch {
	case h.LastID.Before(s.EdgeID(keyspace.Back)):
		return errors.New("ERR The ID specified in XSETID is smaller than the target stream top item")
	case h.EntriesAdded < uint64(s.Len()):
		return errors.New("ERR The entries_added specified in XSETID is smaller than the target stream length")
	}
	s.SetHistory(h)
	return c.OK()
}

func parseHistory(args []string) (h keyspace.StreamHistory, addedGiven bool, err error) {
	h.LastID, err = parseID(args[0])
	for args = args[1:]; len(args) > 0 && err == nil; args = args[2:] {
		if len(args) < 2 {
			return h, false, command.ErrSyntax
		}
		switch command.Keyword(args[0]) {
		case "ENTRIESADDED":
			var n int64
			if n, err = command.ParseInt(args[1]); err == nil && n < 0 {
				err = errors.New("ERR entries_added must be positive")
			}
			h.EntriesAdded, addedGiven = uint64(n), true
		case "MAXDELETEDID":
			if h.MaxDeletedID, err = parseID(args[1]); err == nil && h.LastID.Before(h.MaxDeletedID) {
				err = errors.New("ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id")
			}
		default:
			err = command.ErrSyntax
		}
	}
	return h, addedGiven, err
}

func xrange(end keyspace.End) command.Handler {
	return func(c *command.Call) error {
		low, high := c.Args[2], c.Args[3]
		if end == keyspace.Back {
			low, high = high, low
		}
		first, last, err := parseIDRange(low, high)
		if err != nil {
			return err
		}
		limit := int64(math.MaxInt)
		for option := range slices.Chunk(c.Args[4:], 2) {
			if len(option) < 2 || command.Keyword(option[0]) != "COUNT" {
				return command.ErrSyntax
			}
			if limit, err = command.ParseInt(option[1]); err != nil {
				return err
			}
		}
		s, err := c.DB().Stream(c.Args[1])
		switch {
		case err != nil:
			return err
		case limit <= 0 && s.Exists():
			c.Reply.NullArray()
		default:
			writeEntries(c.Reply, firstOf(s.Range(first, last, end), int(limit)))
		}
		return nil
	}
}

// firstOf collects up to n items.
func firstOf[T any](items iter.Seq[T], n int) (first []T) {
	for item := range items {
		if len(first) >= n {
			break
		}
		first = append(first, item)
	}
	return first
}

func writeEntries(w resp.Writer, entries []keyspace.StreamEntry) {
	w.Array(len(entries))
	for _, e := range entries {
		writeEntry(w, e)
	}
}

// writeEntry takes an entry with no fields for one that has been deleted.
func writeEntry(w resp.Writer, e keyspace.StreamEntry) {
	w.Array(2)
	w.Bulk(e.ID.String())
	var few [16]string
	if fields := e.AppendFields(few[:0]); len(fields) > 0 {
		command.WriteStrings(w, fields)
	} else {
		w.NullArray()
	}
}
