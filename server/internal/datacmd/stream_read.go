package datacmd

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

func streamReadCommands() []*command.Command {
	keys := func(from int) []command.KeySpec {
		search := &command.KeywordSearch{Word: "STREAMS", From: from, Half: true}
		return []command.KeySpec{{Use: command.RO | command.Access, Find: findStreamKeys, Keyword: search}}
	}
	return []*command.Command{
		{
			Name: "xread", Arity: -4, Flags: command.ReadOnly | command.Blocking, Keys: keys(1), Run: xread,
			Syntax:  "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]",
			Summary: "Returns the entries after an ID in each stream, waiting if need be.",
		},
		{
			Name: "xreadgroup", Arity: -7, Flags: command.Write | command.Blocking | command.Nondeterministic, Event: keyspace.NoEvent,
			Keys: keys(4), Run: xread,
			Syntax:  "GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key [key ...] id [id ...]",
			Summary: "Delivers new entries to a consumer, waiting if need be, or its pending ones again.",
		},
	}
}

// readOptions says how many arguments each option of XREAD and XREADGROUP takes
// at least.
var readOptions = map[string]int{"COUNT": 1, "BLOCK": 1, "GROUP": 2, "NOACK": 0, "STREAMS": 1}

func findStreamKeys(args []string) (positions []int) {
	at := 1
	for at < len(args) && command.Keyword(args[at]) != "STREAMS" {
		at += 1 + readOptions[command.Keyword(args[at])]
	}
	if left := len(args) - at - 1; left%2 == 0 {
		for i := range left / 2 {
			positions = append(positions, at+1+i)
		}
	}
	return positions
}

// A streamRead is a call of XREAD or XREADGROUP.
type streamRead struct {
	keys    []string
	after   []keyspace.StreamID // for each key
	count   int                 // zero for no limit
	block   bool
	timeout time.Duration

	grouped, noAck  bool
	group, consumer string
}

// undelivered is what the ID ">" stands for.
var undelivered = keyspace.MaxStreamID

// A batch is what a read gets from one key.
type batch struct {
	key     string
	entries []keyspace.StreamEntry
}

// maxReread bounds the entries that a call gets from keys that it has named
// before. A short request can name one large stream a million times.
const maxReread = 1 << 18

func xread(c *command.Call) error {
	r, err := parseStreamRead(c)
	if err != nil {
		return err
	}
	var batches []batch
	answered, reread := map[string]bool{}, 0
	for i, key := range r.keys {
		s, err := c.DB().Stream(key)
		if err != nil {
			return err
		}
		entries, ok := r.read(c, key, &s, r.after[i])
		if !ok {
			continue
		}
		if answered[key] {
			reread += len(entries)
		}
		answered[key] = true
		if reread > maxReread {
			return errors.New("ERR too many entries from streams that are named more than once")
		}
		batches = append(batches, batch{key, entries})
	}
	switch {
	case batches != nil:
		writeBatches(c, batches...)
	case r.block:
		return r.wait(c)
	default:
		c.Reply.NullArray()
	}
	return nil
}

func (r *streamRead) wait(c *command.Call) error {
	const usualCount = 1000 // so that one waiter leaves some of a burst to the next
	r.keys, r.count = slices.Clone(r.keys), cmp.Or(r.count, usualCount)
	// What one consumer finds of new entries, the rest of its group would.
	var want *txn.Want
	if r.grouped {
		want = &txn.Want{Kind: "group " + r.group, Value: "entries"}
	}
	return c.Block(command.Wait{Keys: r.keys, Timeout: r.timeout, Want: want, Serve: func(c *command.Call, key string) (bool, error) {
		s, _ := c.DB().Stream(key) // another type is as good as no key
		switch {
		case r.grouped && !s.Exists():
			return false, errors.New("UNBLOCKED the stream key no longer exists")
		case r.grouped && s.Group(r.group) == nil:
			return false, errors.New("NOGROUP the consumer group this client was blocked on no longer exists")
		}
		entries, ok := r.read(c, key, &s, r.after[slices.Index(r.keys, key)])
		if ok {
			writeBatches(c, batch{key, entries})
		} else if r.grouped {
			want.Miss("")
		}
		return ok, nil
	}})
}

// read reads from one stream, and reports whether that belongs in the reply.
func (r *streamRead) read(c *command.Call, key string, s *keyspace.Stream, after keyspace.StreamID) ([]keyspace.StreamEntry, bool) {
	limit := cmp.Or(r.count, math.MaxInt)
	if !r.grouped {
		entries := entriesAfter(s, after, limit)
		return entries, entries != nil
	}
	m := newMember(c, key, s, r.group, r.consumer)
	if after != undelivered {
		return m.redeliver(after, limit), true
	}
	entries := entriesAfter(s, m.group.LastID, limit)
	if entries != nil {
		m.deliverNew(entries, r.noAck)
	}
	return entries, entries != nil
}

func entriesAfter(s *keyspace.Stream, id keyspace.StreamID, limit int) []keyspace.StreamEntry {
	first, ok := id.Next()
	if !ok {
		return nil
	}
	return firstOf(s.Range(first, keyspace.MaxStreamID, keyspace.Front), limit)
}

func writeBatches(c *command.Call, batches ...batch) {
	paired := c.Reply.Protocol() == 2
	if paired {
		c.Reply.Array(len(batches))
	} else {
		c.Reply.Map(len(batches))
	}
	for _, b := range batches {
		if paired {
			c.Reply.Array(2)
		}
		c.Reply.Bulk(b.key)
		writeEntries(c.Reply, b.entries)
	}
}

func parseStreamRead(c *command.Call) (*streamRead, error) {
	r, args := new(streamRead), c.Args[1:]
	for {
		if len(args) == 0 {
			return nil, command.ErrSyntax
		}
		option := command.Keyword(args[0])
		n, known := readOptions[option]
		if args = args[1:]; !known || len(args) < n {
			return nil, command.ErrSyntax
		}
		if option == "STREAMS" {
			return r, r.parseStreams(c, args)
		}
		if err := r.parseOption(c, option, args); err != nil {
			return nil, err
		}
		args = args[n:]
	}
}

func (r *streamRead) parseOption(c *command.Call, option string, args []string) (err error) {
	switch {
	case option == "COUNT":
		var n int64
		n, err = command.ParseInt(args[0])
		r.count = max(int(n), 0)
	case option == "BLOCK" && c.Source == command.FromScript:
		err = fmt.Errorf("ERR %s command is not allowed with BLOCK option from scripts", c.Args[0])
	case option == "BLOCK":
		r.block = true
		r.timeout, err = c.ParseMillis(args[0])
	case !c.Command.Is(command.Write):
		err = fmt.Errorf("ERR The %s option is only supported by XREADGROUP. You called XREAD instead.", option)
	case option == "GROUP":
		r.grouped = true
		r.group = args[0]
		r.consumer = args[1]
	default:
		r.noAck = true
	}
	return err
}

// parseStreams parses the keys and their IDs.
func (r *streamRead) parseStreams(c *command.Call, args []string) error {
	switch {
	case len(args)%2 != 0:
		return errors.New("ERR Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified.")
	case c.Command.Is(command.Write) && !r.grouped:
		return errors.New("ERR Missing GROUP option for XREADGROUP")
	}
	r.keys = args[:len(args)/2]
	for i, key := range r.keys {
		s, err := c.DB().Stream(key)
		if err != nil {
			return err
		}
		if r.grouped && s.Group(r.group) == nil {
			return fmt.Errorf("%w in XREADGROUP with GROUP option", noKeyOrGroup(key, r.group))
		}
		id, err := r.parseAfter(&s, args[len(r.keys)+i])
		if err != nil {
			return err
		}
		r.after = append(r.after, id)
	}
	return nil
}

func (r *streamRead) parseAfter(s *keyspace.Stream, arg string) (id keyspace.StreamID, err error) {
	switch {
	case arg == "$" && r.grouped:
		return id, errors.New("ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history of " +
			"this consumer by specifying a proper ID, or use the > ID to get new messages. " +
			"The $ ID would just return an empty result set.")
	case arg == "$":
		return s.History().LastID, nil
	case arg == ">" && r.grouped:
		return undelivered, nil
	case arg == ">":
		return id, errors.New("ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.")
	}
	return parseID(arg)
}
