package keyspace

import (
	"iter"
	"slices"

	"github.com/tidwall/btree"
)

// A ConsumerGroup is a consumer group. Like its consumers, it is changed only through
// the Stream that it came from.
type ConsumerGroup struct {
	Name string
	GroupProgress
	Pending PendingList

	serial    uint64
	consumers btree.Map[string, *Consumer]
}

// A GroupProgress says how far a group has read.
type GroupProgress struct {
	LastID      StreamID
	EntriesRead int64 // of all that were ever added, or UnknownEntriesRead
}

// UnknownEntriesRead is the EntriesRead of a group that has lost count.
const UnknownEntriesRead = -1

// A Consumer is a member of a group.
type Consumer struct {
	Name    string
	SeenAt  int64 // in Unix milliseconds
	Pending PendingList

	group  *ConsumerGroup
	serial uint64
}

// A Delivery is an entry that a consumer has got and not acknowledged. The entry
// itself may be gone.
type Delivery struct {
	ID    StreamID
	To    *Consumer
	At    int64  // when it was last delivered, in Unix milliseconds
	Count uint64 // how often it has been
}

// What these cost in memory, beside their names. A delivery is in two lists.
const (
	groupOverhead    = 300
	consumerOverhead = 200
	deliverySize     = 128
)

func newGroup(name string, serial uint64, progress GroupProgress) *ConsumerGroup {
	return &ConsumerGroup{Name: name, GroupProgress: progress, Pending: newPendingList(), serial: serial}
}

func (g *ConsumerGroup) newConsumer(name string, serial uint64, seenAt int64) *Consumer {
	return &Consumer{Name: name, SeenAt: seenAt, Pending: newPendingList(), group: g, serial: serial}
}

func (g *ConsumerGroup) size() int { return groupOverhead + len(g.Name) }
func (c *Consumer) size() int      { return consumerOverhead + len(c.Name) }

// Consumer returns the consumer with a name, or nil.
func (g *ConsumerGroup) Consumer(name string) *Consumer {
	c, _ := g.consumers.Get(name)
	return c
}

// Consumers returns the consumers, in the order of their names.
func (g *ConsumerGroup) Consumers() []*Consumer { return g.consumers.Values() }

// ConsumerCount returns the number of consumers.
func (g *ConsumerGroup) ConsumerCount() int { return g.consumers.Len() }

// A PendingList is a pending entries list (PEL). It holds deliveries, in the order of their IDs.
type PendingList struct{ tree *btree.BTreeG[Delivery] }

func newPendingList() PendingList {
	return PendingList{newTree(func(a, b Delivery) bool { return a.ID.Before(b.ID) })}
}

// Len returns the number of deliveries.
func (l PendingList) Len() int { return l.tree.Len() }

// Get returns the delivery of an entry.
func (l PendingList) Get(id StreamID) (d Delivery, ok bool) { return l.tree.Get(Delivery{ID: id}) }

// Bounds returns the first and the last ID of a list that is not empty.
func (l PendingList) Bounds() (first, last StreamID) {
	lo, _ := l.tree.Min()
	hi, _ := l.tree.Max()
	return lo.ID, hi.ID
}

// From yields the deliveries from one ID on. The list must not change meanwhile.
func (l PendingList) From(id StreamID) iter.Seq[Delivery] {
	return func(yield func(Delivery) bool) { l.tree.Ascend(Delivery{ID: id}, yield) }
}

// First returns the first delivery from one ID on.
func (l PendingList) First(from StreamID) (d Delivery, ok bool) {
	for d := range l.From(from) {
		return d, true
	}
	return Delivery{}, false
}

// All yields every delivery. The list must not change meanwhile.
func (l PendingList) All() iter.Seq[Delivery] { return l.tree.Scan }

func (d Delivery) link() {
	d.To.Pending.tree.Set(d)
	d.To.group.Pending.tree.Set(d)
}

func (d Delivery) unlink() {
	d.To.Pending.tree.Delete(d)
	d.To.group.Pending.tree.Delete(d)
}

// Group returns the group with a name, or nil.
func (s *Stream) Group(name string) *ConsumerGroup {
	if s.data == nil {
		return nil
	}
	g, _ := s.data.groups.Get(name)
	return g
}

// Groups returns the groups, in the order of their names. The key must exist.
func (s *Stream) Groups() []*ConsumerGroup { return s.data.groups.Values() }

// GroupCount returns the number of groups. The key must exist.
func (s *Stream) GroupCount() int { return s.data.groups.Len() }

// CreateGroup adds a group with a new name.
func (s *Stream) CreateGroup(name string, progress GroupProgress) {
	d, g := s.data, newGroup(name, s.nextSerial(), progress)
	d.groups.Set(name, g)
	s.putElement(d, g.rowName(), g.rowValue())
	s.changed(d, g.size(), func() { d.groups.Delete(name) })
}

// DeleteGroup deletes a group, with its consumers.
func (s *Stream) DeleteGroup(g *ConsumerGroup) {
	for _, c := range g.Consumers() {
		s.DeleteConsumer(c)
	}
	d := s.data
	d.groups.Delete(g.Name)
	s.deleteElement(d, g.rowName())
	s.changed(d, -g.size(), func() { d.groups.Set(g.Name, g) })
}

// SetProgress says how far a group has read.
func (s *Stream) SetProgress(g *ConsumerGroup, progress GroupProgress) {
	old := g.GroupProgress
	g.GroupProgress = progress
	s.putElement(s.data, g.rowName(), g.rowValue())
	s.changed(s.data, 0, func() { g.GroupProgress = old })
}

// CreateConsumer adds a consumer with a new name, as seen just now.
func (s *Stream) CreateConsumer(g *ConsumerGroup, name string) *Consumer {
	c := g.newConsumer(name, s.nextSerial(), s.in.e.Now())
	g.consumers.Set(name, c)
	s.putElement(s.data, c.rowName(), c.rowValue())
	s.changed(s.data, c.size(), func() { g.consumers.Delete(name) })
	return c
}

// DeleteConsumer deletes a consumer, with its deliveries.
func (s *Stream) DeleteConsumer(c *Consumer) {
	for _, d := range slices.Collect(c.Pending.All()) {
		s.Acknowledge(c.group, d.ID)
	}
	c.group.consumers.Delete(c.Name)
	s.deleteElement(s.data, c.rowName())
	s.changed(s.data, -c.size(), func() { c.group.consumers.Set(c.Name, c) })
}

// MarkSeen notes that a consumer was seen just now.
func (s *Stream) MarkSeen(c *Consumer) {
	old := c.SeenAt
	if c.SeenAt = s.in.e.Now(); c.SeenAt != old {
		s.putElement(s.data, c.rowName(), c.rowValue())
		s.changed(s.data, 0, func() { c.SeenAt = old })
	}
}

// Deliver records a delivery, in place of any of that entry in the same group.
func (s *Stream) Deliver(d Delivery) {
	s.Acknowledge(d.To.group, d.ID)
	d.link()
	s.putElement(s.data, d.rowName(), d.rowValue())
	s.changed(s.data, deliverySize, d.unlink)
}

// Acknowledge forgets the delivery of an entry, and reports whether there was one.
func (s *Stream) Acknowledge(g *ConsumerGroup, id StreamID) bool {
	d, ok := g.Pending.Get(id)
	if ok {
		d.unlink()
		s.deleteElement(s.data, d.rowName())
		s.changed(s.data, -deliverySize, d.link)
	}
	return ok
}

func (s *Stream) nextSerial() uint64 {
	state := s.data.state
	state.serial++
	s.setState(state)
	return state.serial
}

// ProgressAfter returns the progress of a group that goes on to read the next
// entry, which has an ID.
func (s *Stream) ProgressAfter(p GroupProgress, id StreamID) GroupProgress {
	switch {
	case p.EntriesRead != UnknownEntriesRead && !s.hasGapFrom(id):
		p.EntriesRead++
	case s.History().EntriesAdded > 0:
		p.EntriesRead = s.addedUpTo(id)
	}
	p.LastID = id
	return p
}

// Lag returns how many entries a group has yet to read, if that can be told
// without counting them.
func (s *Stream) Lag(g *ConsumerGroup) (lag int64, known bool) {
	added, read := int64(s.History().EntriesAdded), g.EntriesRead
	if added == 0 || read == UnknownEntriesRead || s.hasGapFrom(g.LastID) {
		read = s.addedUpTo(g.LastID)
	}
	return added - read, read != UnknownEntriesRead
}

// hasGapFrom reports whether an entry from id on may have been deleted, and not
// from the front.
func (s *Stream) hasGapFrom(id StreamID) bool {
	deleted := s.History().MaxDeletedID
	return s.Len() > 0 && !deleted.Before(id) && !deleted.Before(s.EdgeID(Front))
}

// addedUpTo returns how many entries were ever added up to id. Only at the ends
// of the stream can that be known.
func (s *Stream) addedUpTo(id StreamID) int64 {
	h, first := s.History(), s.EdgeID(Front)
	added := int64(h.EntriesAdded)
	switch {
	case added == 0, id == h.LastID, s.Len() == 0 && id.Before(h.LastID):
		return added
	case h.LastID.Before(id), first.Before(id), s.hasGapFrom(first):
		return UnknownEntriesRead
	case id == first:
		return added - int64(s.Len()) + 1
	}
	return added - int64(s.Len())
}
