package command

import (
	"slices"
	"strconv"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/resp"
)

func streamPendingCommands() []*Command {
	const flags, event = Write | Fast, keyspace.NoEvent
	return []*Command{
		{
			Name: "xack", Arity: -4, Flags: flags, Event: event, Keys: firstKey(RW | Update), Run: onStream(xack),
			Syntax: "key group id [id ...]", Summary: "Takes entries off a group's pending list.",
		},
		{
			Name: "xpending", Arity: -3, Flags: ReadOnly | Varies, Keys: firstKey(RO | Access), Run: xpending,
			Syntax: "key group [[IDLE min-idle-time] start end count [consumer]]", Summary: "Sums up or lists a group's pending entries.",
		},
		{
			Name: "xclaim", Arity: -6, Flags: flags | Varies, Event: event, Keys: firstKey(RW | Update), Run: xclaim,
			Syntax: "key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds] " +
				"[RETRYCOUNT count] [FORCE] [JUSTID] [LASTID id]",
			Summary: "Hands pending entries to a consumer, if they have been idle for long enough.",
		},
		{
			Name: "xautoclaim", Arity: -6, Flags: flags | Varies, Event: event, Keys: firstKey(RW | Delete), Run: xautoClaim,
			Syntax:  "key group consumer min-idle-time start [COUNT count] [JUSTID]",
			Summary: "Is XCLAIM for the pending entries from an ID on, and returns a cursor for more.",
		},
	}
}

func xack(c *Call, s keyspace.Stream) error {
	g := s.Group(c.Args[2])
	if g == nil {
		return c.Int(0)
	}
	return countIDs(c, c.Args[3:], func(id keyspace.StreamID) bool { return s.Acknowledge(g, id) })
}

func xpending(c *Call) error {
	if len(c.Args) > 3 {
		return listPending(c)
	}
	_, g, err := openGroup(c)
	if err != nil {
		return err
	}
	w := c.Reply
	w.Array(4)
	if w.Int(int64(g.Pending.Len())); g.Pending.Len() == 0 {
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
		WriteStrings(w, []string{consumer.Name, strconv.Itoa(consumer.Pending.Len())})
	}
	return nil
}

func listPending(c *Call) error {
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
func idleSince(c *Call, at int64) int64 { return max(c.Tx.Now()-at, 0) }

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
		return q, ErrSyntax
	}
	if Keyword(args[0]) == "IDLE" {
		if q.minIdle, err = ParseInt(args[1]); err != nil {
			return q, err
		}
		if args = args[2:]; len(args) < 3 {
			return q, ErrSyntax
		}
	}
	if q.count, err = ParseInt(args[2]); err != nil {
		return q, err
	}
	if len(args) > 3 {
		q.consumer = &args[3]
	}
	q.first, q.last, err = parseIDRange(args[0], args[1])
	return q, err
}
