package rdb

import (
	"slices"
	"strconv"
)

// A stream's entries are kept in nodes. A node is a base ID, and a listpack of
// one header and then the entries:
//
//	header: live entries, deleted entries, n, n names, 0
//	entry:  flags, ms, seq, n, n names each with its value, elements so far
//	or:     flags, ms, seq, a value for each of the header's names, elements so far
//
// An entry's ms and seq are differences from the base ID.
const (
	entryDeleted   = 1 << 0
	entrySameNames = 1 << 1
)

const idSize = 16

func (d *decoder) stream(typ byte) Stream {
	entries := slices.Concat(counted(d, d.streamNode)...)
	if n := d.length(); n != uint64(len(entries)) {
		d.failf("stream has %d entries, not the %d that it declares", len(entries), n)
	}
	s := Stream{Entries: ItemsOf(entries), LastID: d.id()}
	if typ != typeStream1 {
		s.FirstID = d.id()
		s.MaxDeletedID = d.id()
		s.EntriesAdded = d.length()
	} else if len(entries) > 0 {
		s.FirstID, s.EntriesAdded = entries[0].ID, uint64(len(entries))
	}
	var previous ID
	for i := 0; i < len(entries) && d.err == nil; i++ {
		d.check(s.checkEntry(previous, entries[i]))
		previous = entries[i].ID
	}
	s.Groups = counted(d, func() ConsumerGroup { return d.group(typ, s) })
	d.check(s.check())
	return s
}

func (d *decoder) group(typ byte, s Stream) ConsumerGroup {
	g := ConsumerGroup{Name: d.string(), LastID: d.id()}
	if typ == typeStream1 {
		g.EntriesRead = s.entriesUpTo(g.LastID)
	} else {
		g.EntriesRead = int64(d.length())
	}
	g.Pending = counted(d, func() Pending { return Pending{d.rawID(), d.int(8), d.length()} })
	g.Consumers = counted(d, func() Consumer {
		c := Consumer{Name: d.string(), SeenAt: d.int(8)}
		if typ == typeStream3 {
			d.take(8) // when it last got an entry, which Redis 7.0 does not keep
		}
		c.Pending = counted(d, d.rawID)
		return c
	})
	return g
}

// entriesUpTo stands in for the count that groups lacked before Redis 7.0. Like
// Redis, it answers only at the ends of the stream.
func (s Stream) entriesUpTo(id ID) int64 {
	switch {
	case s.Entries.Len == 0 || id.compare(s.FirstID) < 0:
		return 0
	case id == s.LastID:
		return int64(s.Entries.Len)
	case id == s.FirstID:
		return 1
	}
	return UnknownEntriesRead
}

func (d *decoder) id() ID { return ID{d.length(), d.length()} }

func (d *decoder) rawID() ID { return d.parseID(d.take(idSize)) }

func (d *decoder) parseID(raw []byte) ID {
	if len(raw) != idSize {
		d.failf("stream ID of %d bytes", len(raw))
		return ID{}
	}
	return ID{bigEndian(raw[:idSize/2]), bigEndian(raw[idSize/2:])}
}

// streamNode returns the live entries of a node.
func (d *decoder) streamNode() []Entry {
	n := nodeReader{d: d, base: d.parseID(d.bytes()), rest: d.listpack()}
	live, deleted := n.int(), n.int()
	n.names = n.take(n.int())
	n.require(n.int() == 0, "its header does not end")
	var entries []Entry
	for len(n.rest) > 0 && d.err == nil {
		if entry, flags := n.entry(); flags&entryDeleted == 0 {
			entries = append(entries, entry)
		} else {
			deleted--
		}
	}
	n.require(live == int64(len(entries)) && deleted == 0, "wrong count of entries")
	return entries
}

// A nodeReader walks the elements of a stream's node.
type nodeReader struct {
	d     *decoder
	base  ID
	names []string
	rest  []string
}

func (n *nodeReader) require(holds bool, fault string) {
	if !holds {
		n.d.failf("corrupt stream node: %s", fault)
	}
}

func (n *nodeReader) take(count int64) (elements []string) {
	n.require(count >= 0 && count <= int64(len(n.rest)), "it is cut short")
	if n.d.err == nil {
		elements, n.rest = n.rest[:count], n.rest[count:]
	}
	return elements
}

func (n *nodeReader) int() int64 {
	element := n.take(1)
	if element == nil {
		return 0
	}
	i, err := strconv.ParseInt(element[0], 10, 64)
	n.require(err == nil, "text where a number is due")
	return i
}

func (n *nodeReader) entry() (entry Entry, flags int64) {
	before := len(n.rest)
	flags = n.int()
	entry.ID = ID{n.base.Ms + uint64(n.int()), n.base.Seq + uint64(n.int())}
	if flags&entrySameNames != 0 {
		values := n.take(int64(len(n.names)))
		entry.Fields = make([]Field, len(values))
		for i, value := range values {
			entry.Fields[i] = Field{n.names[i], value}
		}
	} else {
		count := n.int()
		n.require(count == int64(int32(count)), "it is cut short") // or doubling it could overflow
		entry.Fields = n.d.fields(n.take(2 * count))
	}
	elements := int64(before - len(n.rest))
	n.require(n.int() == elements, "wrong size of an entry")
	return entry, flags
}
