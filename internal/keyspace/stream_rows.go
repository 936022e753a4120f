package keyspace

import (
	"encoding/binary"
	"iter"
)

// A stream has five kinds of row.
//
//	          name                       value
//	entry     e ID                       its node's base, its fields
//	group     g serial                   its progress, its name
//	consumer  its group's, then serial   when it was seen, its name
//	delivery  its consumer's, then ID    time, count
//	state     s                          the numbers of streamState
//
// Numbers take 8 bytes in a name, and are uvarints in a value. Serials keep the
// names short, so that a row always loads right after those that it belongs to.
const (
	entryRowPrefix = "e"
	groupRowPrefix = "g"
	stateRowName   = "s"
)

func (id StreamID) rowName() string { return encodeUint64(id.Ms) + encodeUint64(id.Seq) }

func entryRowName(id StreamID) string    { return entryRowPrefix + id.rowName() }
func (g *ConsumerGroup) rowName() string { return groupRowPrefix + encodeUint64(g.serial) }
func (c *Consumer) rowName() string      { return c.group.rowName() + encodeUint64(c.serial) }
func (d Delivery) rowName() string       { return d.To.rowName() + d.ID.rowName() }

func (e StreamEntry) rowValue(base StreamID) string {
	return numbersThen(e.fields, e.ID.Ms-base.Ms, base.Seq)
}

func (g *ConsumerGroup) rowValue() string {
	return numbersThen(g.Name, g.LastID.Ms, g.LastID.Seq, uint64(g.EntriesRead))
}

func (c *Consumer) rowValue() string { return numbersThen(c.Name, uint64(c.SeenAt)) }
func (d Delivery) rowValue() string  { return numbersThen("", uint64(d.At), d.Count) }

func (s streamState) rowValue() string {
	return numbersThen("", s.LastID.Ms, s.LastID.Seq, s.MaxDeletedID.Ms, s.MaxDeletedID.Seq, s.EntriesAdded,
		s.tail.Ms, s.tail.Seq, s.tailAdded, s.serial)
}

func numbersThen(text string, numbers ...uint64) string {
	buf := make([]byte, 0, 64)
	for _, n := range numbers {
		buf = binary.AppendUvarint(buf, n)
	}
	return string(buf) + text
}

func (*streamData) encoding() encoding { return encodingStream }

// packable goes by bytes alone, since they bound the number of rows too.
func (d *streamData) packable() bool { return d.bytes <= streamOverhead+maxPackedBytes }

func (d *streamData) rows() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for node := range d.log.nodes.Scan {
			for _, e := range *node.entries {
				if !yield(entryRowName(e.ID), e.rowValue(node.base)) {
					return
				}
			}
		}
		for _, g := range d.groups.Scan {
			if !g.yieldRows(yield) {
				return
			}
		}
		yield(stateRowName, d.state.rowValue())
	}
}

func (g *ConsumerGroup) yieldRows(yield func(string, string) bool) (more bool) {
	if !yield(g.rowName(), g.rowValue()) {
		return false
	}
	for _, c := range g.consumers.Scan {
		if !yield(c.rowName(), c.rowValue()) {
			return false
		}
		for d := range c.Pending.All() {
			if !yield(d.rowName(), d.rowValue()) {
				return false
			}
		}
	}
	return true
}

func (d *streamData) load(name, value string) error {
	const serialSize, idSize = 8, 16
	r := rowReader{rest: value}
	g, c := d.loadedGroup, d.loadedConsumer
	// is reports whether the name is a prefix and so many more bytes.
	is := func(prefix string, more int) bool {
		return len(name) == len(prefix)+more && name[:len(prefix)] == prefix
	}
	switch {
	case is(entryRowPrefix, idSize):
		d.loadEntry(trailingID(name), &r)
	case is(groupRowPrefix, serialSize):
		progress := GroupProgress{r.id(), int64(r.number())}
		d.loadedGroup = d.fillGroup(newGroup(r.rest, trailingNumber(name), progress))
	case g != nil && is(g.rowName(), serialSize):
		seenAt := int64(r.number())
		d.loadedConsumer = d.fillConsumer(g.newConsumer(r.rest, trailingNumber(name), seenAt))
	case c != nil && is(c.rowName(), idSize):
		d.fillDelivery(Delivery{trailingID(name), c, int64(r.number()), r.number()})
	case name == stateRowName:
		d.state = streamState{StreamHistory{r.id(), r.id(), r.number()}, r.id(), r.number(), r.number()}
		d.loadedGroup, d.loadedConsumer = nil, nil
	default:
		return errBadRow
	}
	return r.err
}

func (d *streamData) loadEntry(id StreamID, r *rowReader) {
	base := StreamID{id.Ms - r.number(), r.number()}
	e := StreamEntry{id, r.rest}
	for r.rest != "" {
		r.sized()
		r.sized()
	}
	if e.fields == "" || id.Before(base) {
		r.fail()
	}
	d.fillEntry(base, e)
}

func trailingNumber(name string) uint64 { return binary.BigEndian.Uint64([]byte(name[len(name)-8:])) }

func trailingID(name string) StreamID {
	return StreamID{trailingNumber(name[:len(name)-8]), trailingNumber(name)}
}

// A rowReader consumes a row's value from the front, and remembers if it ran short.
type rowReader struct {
	rest string
	err  error
}

func (r *rowReader) fail() { r.rest, r.err = "", errBadRow }

func (r *rowReader) number() uint64 {
	n, width := binary.Uvarint([]byte(r.rest[:min(len(r.rest), binary.MaxVarintLen64)]))
	if width <= 0 {
		r.fail()
		return 0
	}
	r.rest = r.rest[width:]
	return n
}

func (r *rowReader) id() StreamID { return StreamID{r.number(), r.number()} }

func (r *rowReader) sized() (s string) {
	n := r.number()
	if n > uint64(len(r.rest)) {
		r.fail()
		return ""
	}
	s, r.rest = r.rest[:n], r.rest[n:]
	return s
}
