package datacmd

import (
	"slices"
	"strconv"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/txn/command"
)

func streamPendingCommands() []*command.Command {
	const flags, event = command.Write | command.Fast, keyspace.NoEvent
	return []*command.Command{
		{
			Name: "xack", Arity: -4, Flags: flags, Event: event, Keys: firstKey(command.RW | command.Update), Run: onStream(xack),
			Syntax: "key group id [id ...]", Summary: "Takes entries off a group's pending list.",
		},
		{
			Name: "xpending", Arity: -3, Flags: command.ReadOnly | command.Nondeterministic,
			Keys: firstKey(command.RO | command.Access), Run: xpending,
			Syntax: "key group [[IDLE min-idle-time] start end count [consumer]]", Summary: "Sums up or lists a group's pending entries.",
		},
		{
			Name: "xclaim", Arity: -6, Flags: flags | command.Nondeterministic, Event: event,
			Keys: firstKey(command.RW | command.Update), Run: xclaim,
			Syntax: "key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds] " +
				"[RETRYCOUNT count] [FORCE] [JUSTID] [LASTID id]",
			Summary: "Hands pending entries to a consumer, if they have been idle for long enough.",
		},
		{
			Name: "xautoclaim", Arity: -6, Flags: flags | command.Nondeterministic, Event: event,
			Keys: firstKey(command.RW | command.Delete), Run: xautoClaim,
			Syntax:  "key group consumer min-idle-time start [COUNT count] [JUSTID]",
			Summary: "Claims the idle pending entries from an ID on, and returns a cursor for more.",
		},
	}
}

func xack(c *command.Call, s keyspace.Stream) error {
	g := s.Group(c.Args[2])
	if g == nil {
		return c.Int(0)
	}
	return countIDs(c, c.Args[3:], func(id keyspace.StreamID) bool { return s.Acknowledge(g, id) })
}

func xpending(c *command.Call) error {
	if len(c.Args) > 3 {
		return listPending(c)
	}
	_, g, err := openGroup(c)
	if err != nil {
		return err
	}
	w := c.Reply
	w.Array(4)
	w.Int(int64(g.Pending.Len()))
	if g.Pending.Len() == 0 {
		w.Null()
		w.Null()
		w.NullArray()
		return nil
	}
	first, last := g.Pending.Bounds()
	w.Bulk(first.String())
	w.Bulk(last.String())
	busy := slices.DeleteFunc(g.Consumers(), func(consumer *keyspace.Consumer) bool { return consumer.Pending.Len() == 0 })
	w.Array(len(busy))
	for _, consumer := range busy {
		command.WriteStrings(w, []string{consumer.Name, strconv.Itoa(consumer.Pending.Len())})
	}
	return nil
}

func listPending(c *command.Call) error {
	q, err := parsePendingQuery(c.Args[3:])
	if err != nil {
		return err
	}
	_, g, err := openGroup(c)
	if err != nil {
		return err
	}
	pending := g.Pending
	if q.consumer != nil {
		consumer := g.Consumer(*q.consumer)
		if consumer == nil {
			return c.Strings(nil)
		}
		pending = consumer.Pending
	}
	var found []keyspace.Delivery
	for d := range pending.From(q.first) {
		if int64(len(found)) >= q.count || q.last.Before(d.ID) {
			break
		}
		if idleSince(c, d.At) >= q.minIdle {
			found = append(found, d)
		}
	}
	c.Reply.Array(len(found))
	for _, d := range found {
		writeDelivery(c.Reply, d, idleSince(c, d.At))
	}
	return nil
}

// idleSince returns the milliseconds since a time, which a clock that was set
// back may have put in the future.
func idleSince(c *command.Call, at int64) int64 { return max(c.Tx.Now()-at, 0) }

func writeDelivery(w resp.Writer, d keyspace.Delivery, time int64) {
	w.Array(4)
	w.Bulk(d.ID.String())
	w.Bulk(d.To.Name)
	w.Int(time)
	w.Int(int64(d.Count))
}

// A pendingQuery is the arguments of XPENDING after the group.
type pendingQuery struct {
	minIdle     int64
	first, last keyspace.StreamID
	count       int64
	consumer    *string
}

func parsePendingQuery(args []string) (q pendingQuery, err error) {
	if len(args) < 3 || len(args) > 6 {
		return q, command.ErrSyntax
	}
	if command.Keyword(args[0]) == "IDLE" {
		if q.minIdle, err = command.ParseInt(args[1]); err != nil {
			return q, err
		}
		if args = args[2:]; len(args) < 3 {
			return q, command.ErrSyntax
		}
	}
	if q.count, err = command.ParseInt(args[2]); err != nil {
		return q, err
	}
	if len(args) > 3 {
		q.consumer = &args[3]
	}
	q.first, q.last, err = parseIDRange(args[0], args[1])
	return q, err
}
