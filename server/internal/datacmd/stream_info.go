package datacmd

import (
	"math"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn/command"
)

func xinfoCommand() *command.Command {
	keys := []command.KeySpec{command.Key(2, command.RO|command.Access)}
	return &command.Command{
		Name: "xinfo", Arity: -2, Summary: "Describes a stream and those who read it.",
		Subcommands: []*command.Command{
			{
				Name: "stream", Arity: -3, Flags: command.ReadOnly | command.Nondeterministic, Keys: keys, Run: xinfoStream,
				Syntax: "key [FULL [COUNT count]]", Summary: "Describes a stream, in brief or with its entries and groups.",
			},
			{
				Name: "groups", Arity: 3, Flags: command.ReadOnly, Keys: keys, Run: xinfoGroups,
				Syntax: "key", Summary: "Describes each group of a stream.",
			},
			{
				Name: "consumers", Arity: 4, Flags: command.ReadOnly | command.Nondeterministic, Keys: keys, Run: xinfoConsumers,
				Syntax: "key group", Summary: "Describes each consumer of a group.",
			},
		},
	}
}

// A streamReport writes the fields of XINFO's maps.
type streamReport struct {
	resp.Writer
	stream *keyspace.Stream
	limit  int // for each list of FULL
}

func (r streamReport) text(name, value string) {
	r.Bulk(name)
	r.Bulk(value)
}

func (r streamReport) number(name string, n int) { r.numberIf(name, int64(n), true) }

func (r streamReport) numberIf(name string, n int64, known bool) {
	r.Bulk(name)
	if known {
		r.Int(n)
	} else {
		r.Null()
	}
}

func (r streamReport) list(name string, n int) {
	r.Bulk(name)
	r.Array(n)
}

func xinfoStream(c *command.Call) error {
	s, err := subcommandStream(c, errNoSuchKey)
	if err != nil {
		return err
	}
	r := streamReport{Writer: c.Reply, stream: s}
	if len(c.Args) == 3 {
		r.summary(3)
		r.number("groups", s.GroupCount())
		r.edge("first-entry", keyspace.Front)
		r.edge("last-entry", keyspace.Back)
		return nil
	}
	if r.limit, err = parseFullLimit(c); err != nil {
		return err
	}
	r.summary(2)
	r.Bulk("entries")
	writeEntries(r, entriesAfter(s, keyspace.StreamID{}, r.limit))
	r.list("groups", s.GroupCount())
	for _, g := range s.Groups() {
		r.fullGroup(g)
	}
	return nil
}

func parseFullLimit(c *command.Call) (int, error) {
	const usual = 10
	switch args := c.Args[3:]; {
	case command.Keyword(args[0]) == "FULL" && len(args) == 1:
		return usual, nil
	case command.Keyword(args[0]) != "FULL" || len(args) != 3 || command.Keyword(args[1]) != "COUNT":
		return 0, c.SubcommandError()
	}
	n, err := command.ParseInt(c.Args[5])
	switch {
	case n < 0:
		return usual, err
	case n == 0:
		return math.MaxInt, err
	}
	return int(n), err
}

// summary starts the map of a stream, which will have so many more fields.
func (r streamReport) summary(more int) {
	s, h := r.stream, r.stream.History()
	r.Map(7 + more)
	r.number("length", s.Len())
	r.number("radix-tree-keys", s.Nodes())
	r.number("radix-tree-nodes", s.Nodes()+1) // as if one root led to them all
	r.text("last-generated-id", h.LastID.String())
	r.text("max-deleted-entry-id", h.MaxDeletedID.String())
	r.number("entries-added", int(h.EntriesAdded))
	r.text("recorded-first-entry-id", s.EdgeID(keyspace.Front).String())
}

func (r streamReport) edge(name string, end keyspace.End) {
	r.Bulk(name)
	if e, ok := r.stream.Get(r.stream.EdgeID(end)); ok {
		writeEntry(r, e)
	} else {
		r.Null()
	}
}

// progress writes three fields.
func (r streamReport) progress(g *keyspace.ConsumerGroup) {
	r.text("last-delivered-id", g.LastID.String())
	r.numberIf("entries-read", g.EntriesRead, g.EntriesRead != keyspace.UnknownEntriesRead)
	lag, known := r.stream.Lag(g)
	r.numberIf("lag", lag, known)
}

func (r streamReport) fullGroup(g *keyspace.ConsumerGroup) {
	r.Map(7)
	r.text("name", g.Name)
	r.progress(g)
	for _, d := range r.startPending(g.Pending) {
		writeDelivery(r, d, d.At)
	}
	r.list("consumers", g.ConsumerCount())
	for _, consumer := range g.Consumers() {
		r.Map(4)
		r.text("name", consumer.Name)
		r.number("seen-time", int(consumer.SeenAt))
		for _, d := range r.startPending(consumer.Pending) {
			r.Array(3)
			r.Bulk(d.ID.String())
			r.Int(d.At)
			r.Int(int64(d.Count))
		}
	}
}

// startPending starts two fields, and returns the deliveries that complete them.
func (r streamReport) startPending(pending keyspace.PendingList) []keyspace.Delivery {
	shown := firstOf(pending.All(), r.limit)
	r.number("pel-count", pending.Len())
	r.list("pending", len(shown))
	return shown
}

func xinfoGroups(c *command.Call) error {
	s, err := subcommandStream(c, errNoSuchKey)
	if err != nil {
		return err
	}
	r := streamReport{Writer: c.Reply, stream: s}
	r.Array(s.GroupCount())
	for _, g := range s.Groups() {
		r.Map(6)
		r.text("name", g.Name)
		r.number("consumers", g.ConsumerCount())
		r.number("pending", g.Pending.Len())
		r.progress(g)
	}
	return nil
}

func xinfoConsumers(c *command.Call) error {
	_, g, err := subcommandGroup(c, errNoSuchKey)
	if err != nil {
		return err
	}
	r := streamReport{Writer: c.Reply}
	r.Array(g.ConsumerCount())
	for _, consumer := range g.Consumers() {
		r.Map(3)
		r.text("name", consumer.Name)
		r.number("pending", consumer.Pending.Len())
		r.number("idle", int(idleSince(c, consumer.SeenAt)))
	}
	return nil
}
