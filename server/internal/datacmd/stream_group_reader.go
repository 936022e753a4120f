package datacmd

import (
	"fmt"
	"strconv"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/txn/command"
)

// A groupReader is a consumer at work in its group. Its methods tell replicas of each
// outcome, since they would not reach the same one by their own clocks.
type groupReader struct {
	call   *command.Call
	key    string
	stream *keyspace.Stream
	group  *keyspace.ConsumerGroup
	name   string
	// consumer is nil until join. A call that gets nothing creates no consumer.
	consumer *keyspace.Consumer
}

func newMember(c *command.Call, key string, s *keyspace.Stream, group, name string) *groupReader {
	c.Propagate()
	return &groupReader{call: c, key: key, stream: s, group: s.Group(group), name: name}
}

// openGroup opens the key and the group that are the first two arguments.
func openGroup(c *command.Call) (*keyspace.Stream, *keyspace.ConsumerGroup, error) {
	s, err := c.DB().Stream(c.Args[1])
	g := s.Group(c.Args[2])
	if err == nil && g == nil {
		err = noKeyOrGroup(c.Args[1], c.Args[2])
	}
	return &s, g, err
}

func noKeyOrGroup(key, group string) error {
	return fmt.Errorf("NOGROUP No such key '%s' or consumer group '%s'", key, group)
}

// join marks the consumer as seen, and reports whether it had to be created.
func (m *groupReader) join() (created bool) {
	if m.consumer = m.group.Consumer(m.name); m.consumer != nil {
		m.stream.MarkSeen(m.consumer)
		return false
	}
	m.call.As(createConsumerEvent)
	m.consumer = m.stream.CreateConsumer(m.group, m.name)
	m.call.As(keyspace.NoEvent)
	return true
}

// announce marks the consumer as seen, and tells replicas if it had to be created. It is for when
// no XCLAIM may follow to create it there.
func (m *groupReader) announce() {
	if m.join() {
		m.call.Propagate("XGROUP", "CREATECONSUMER", m.key, m.group.Name, m.name)
	}
}

// deliverNew hands out the entries that come next for the group.
func (m *groupReader) deliverNew(entries []keyspace.StreamEntry, noAck bool) {
	progress := m.group.GroupProgress
	for _, e := range entries {
		progress = m.stream.ProgressAfter(progress, e.ID)
		if !noAck {
			m.deliver(keyspace.Delivery{ID: e.ID, At: m.call.Tx.Now(), Count: 1}, e.ID)
		}
	}
	m.stream.SetProgress(m.group, progress)
	if noAck {
		m.announce()
		m.propagateProgress()
	}
}

// redeliver returns the consumer's pending entries after an ID, which is not the
// last possible one. Those that have been deleted have no fields.
func (m *groupReader) redeliver(after keyspace.StreamID, limit int) (entries []keyspace.StreamEntry) {
	m.announce()
	first, _ := after.Next()
	for _, d := range firstOf(m.consumer.Pending.From(first), limit) {
		e, exists := m.stream.Get(d.ID)
		e.ID = d.ID
		if exists {
			d.At, d.Count = m.call.Tx.Now(), d.Count+1
			m.deliver(d, m.group.LastID)
		}
		entries = append(entries, e)
	}
	return entries
}

// deliver makes a delivery the consumer's. lastID is how far the group has read.
func (m *groupReader) deliver(d keyspace.Delivery, lastID keyspace.StreamID) {
	if m.consumer == nil {
		m.join()
	}
	d.To = m.consumer
	m.stream.Deliver(d)
	m.propagateClaim(d, lastID)
}

// drop forgets the delivery of an entry that has been deleted. To claim it does
// the same on a replica.
func (m *groupReader) drop(d keyspace.Delivery) {
	m.stream.Acknowledge(m.group, d.ID)
	m.propagateClaim(d, m.group.LastID)
}

func (m *groupReader) propagateClaim(d keyspace.Delivery, lastID keyspace.StreamID) {
	if m.call.Tx.Streaming() {
		m.call.Propagate("XCLAIM", m.key, m.group.Name, m.name, "0", d.ID.String(), "TIME", strconv.FormatInt(d.At, 10),
			"RETRYCOUNT", strconv.FormatInt(int64(d.Count), 10), "FORCE", "JUSTID", "LASTID", lastID.String())
	}
}

func (m *groupReader) propagateProgress() {
	g := m.group
	if m.call.Tx.Streaming() {
		m.call.Propagate("XGROUP", "SETID", m.key, g.Name, g.LastID.String(), "ENTRIESREAD", strconv.FormatInt(g.EntriesRead, 10))
	}
}
