package rdb

import (
	"encoding/binary"
	"slices"
)

// The bounds of a node are Redis's defaults. A larger entry gets a node to itself.
const (
	nodeMaxEntries = 100
	nodeMaxBytes   = 4096
)

func (Stream) writtenType() byte { return typeStream2 }

func (s Stream) encode(e *encoder) {
	e.check(s.check())
	s.encodeNodes(e, s.planNodes(e))
	e.length(uint64(s.Entries.Len))
	e.id(s.LastID)
	e.id(s.FirstID)
	e.id(s.MaxDeletedID)
	e.length(s.EntriesAdded)
	e.length(uint64(len(s.Groups)))
	for _, g := range s.Groups {
		g.encode(e)
	}
}

// planNodes checks the entries, and returns how many go in each node.
func (s Stream) planNodes(e *encoder) (plan []int) {
	var previous ID
	room := 0
	s.Entries.each(e, func(entry Entry) {
		e.check(s.checkEntry(previous, entry))
		previous = entry.ID
		size := 0
		for _, f := range entry.Fields {
			size += len(f.Name) + len(f.Value)
		}
		if plan == nil || size > room || plan[len(plan)-1] == nodeMaxEntries {
			plan, room = append(plan, 0), nodeMaxBytes
		}
		plan[len(plan)-1]++
		room -= size
	})
	return plan
}

func (s Stream) encodeNodes(e *encoder, plan []int) {
	e.length(uint64(len(plan)))
	var node nodeBuilder
	left := 0
	s.Entries.each(e, func(entry Entry) {
		if left == 0 {
			left, plan = plan[0], plan[1:]
			node.start(entry, left)
		}
		node.add(entry)
		left--
		if left == 0 {
			e.length(idSize)
			e.rawID(node.base)
			node.flush(e)
		}
	})
}

// A nodeBuilder gathers the elements of a stream's node.
type nodeBuilder struct {
	listpackBuilder
	base  ID
	names []string
}

// start adds the header of a node that will have count entries.
func (n *nodeBuilder) start(first Entry, count int) {
	n.base, n.names = first.ID, n.names[:0]
	n.int(int64(count))
	n.int(0)
	n.int(int64(len(first.Fields)))
	for _, f := range first.Fields {
		n.names = append(n.names, f.Name)
		n.string(f.Name)
	}
	n.int(0)
}

func (n *nodeBuilder) add(entry Entry) {
	before := n.count
	same := slices.EqualFunc(entry.Fields, n.names, func(f Field, name string) bool { return f.Name == name })
	if same {
		n.int(entrySameNames)
	} else {
		n.int(0)
	}
	n.int(int64(entry.ID.Ms - n.base.Ms))
	n.int(int64(entry.ID.Seq - n.base.Seq))
	if !same {
		n.int(int64(len(entry.Fields)))
	}
	for _, f := range entry.Fields {
		if !same {
			n.string(f.Name)
		}
		n.string(f.Value)
	}
	n.int(int64(n.count - before))
}

func (g ConsumerGroup) encode(e *encoder) {
	e.string(g.Name)
	e.id(g.LastID)
	e.length(uint64(g.EntriesRead))
	e.length(uint64(len(g.Pending)))
	for _, p := range g.Pending {
		e.rawID(p.ID)
		e.int64(p.DeliveredAt)
		e.length(p.Deliveries)
	}
	e.length(uint64(len(g.Consumers)))
	for _, c := range g.Consumers {
		e.string(c.Name)
		e.int64(c.SeenAt)
		e.length(uint64(len(c.Pending)))
		for _, id := range c.Pending {
			e.rawID(id)
		}
	}
}

func (e *encoder) id(id ID) {
	e.length(id.Ms)
	e.length(id.Seq)
}

func (e *encoder) rawID(id ID) {
	var raw [idSize]byte
	binary.BigEndian.PutUint64(raw[:], id.Ms)
	binary.BigEndian.PutUint64(raw[idSize/2:], id.Seq)
	e.raw(string(raw[:]))
}
