package store

import (
	"encoding/binary"
	"errors"
	"slices"
	"sync"
)

// A Group is a set of rows that is read, or dropped, as a whole: a database,
// the elements of one large collection, the script cache. The number of a
// dropped group is never used again.
type Group uint64

// The groups that always exist. They cannot be dropped, and their numbers are
// part of the format.
const (
	Databases   Group = 1
	Scripts     Group = 2
	Functions   Group = 3
	Plugins     Group = 4
	Replication Group = 5
	Sequence    Group = 6
	Staged      Group = 7 // owns the groups of data that is yet to be installed
	History     Group = 8 // says whether the store has ever held anything

	firstFreeGroup Group = 32
)

func (g Group) fixed() bool { return g >= Databases && g < firstFreeGroup }

// A Row is a named value in a group. Name and value may have any length.
type Row struct {
	Name  string
	Value []byte
	// Owns, unless zero, is a group that is dropped when this row's group is.
	Owns Group
}

// Changes is a list of row changes that is stored whole or not at all. The
// zero value is empty.
type Changes struct {
	data []byte
	lent bool // the committer has the bytes, so they must not be overwritten
}

// A change is encoded as its op, then uvarints and length-prefixed strings:
//
//	opPut     group name owns value
//	opDelete  group name
//	opDrop    group
const (
	opPut    = 1
	opDelete = 2
	opDrop   = 3
)

// Put adds or replaces a row.
func (c *Changes) Put(g Group, row Row) { put(c, g, row.Name, row.Owns, row.Value) }

// PutString adds or replaces a row that owns nothing.
func (c *Changes) PutString(g Group, name, value string) { put(c, g, name, 0, value) }

func put[T string | []byte](c *Changes, g Group, name string, owns Group, value T) {
	c.start(opPut, g)
	c.data = appendSized(c.data, name)
	c.data = binary.AppendUvarint(c.data, uint64(owns))
	c.data = appendSized(c.data, value)
}

// Delete removes a row, if it exists. A group that the row owns stays.
func (c *Changes) Delete(g Group, name string) {
	c.start(opDelete, g)
	c.data = appendSized(c.data, name)
}

// Drop removes a whole group at constant cost; a later compaction leaves its
// rows out. Later commits must not write to it.
func (c *Changes) Drop(g Group) { c.start(opDrop, g) }

// Len returns the size of the changes in bytes.
func (c *Changes) Len() int { return len(c.data) }

// Truncate takes back the changes made since Len returned n.
func (c *Changes) Truncate(n int) {
	c.data = c.data[:n]
	if c.lent {
		c.data, c.lent = slices.Clone(c.data), false
	}
}

// Reset empties the list, and lets go of its memory if it has grown large.
func (c *Changes) Reset() {
	const kept = 16 << 10
	c.Truncate(0)
	if cap(c.data) > kept {
		c.data = nil
	}
}

// lend returns the bytes for parts.add, which does not copy so many as would not fit into a part.
func (c *Changes) lend() []byte {
	c.lent = c.lent || len(c.data) > partSize
	return c.data
}

func (c *Changes) start(op byte, g Group) {
	c.data = binary.AppendUvarint(append(c.data, op), uint64(g))
}

func appendSized[T string | []byte](dst []byte, s T) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(s))), s...)
}

// parts holds encoded changes in several slices, so that it grows without being copied. No
// change lies across two.
type parts [][]byte

// partSize is the size up to which a part grows.
const partSize = 256 << 10

func (p parts) add(changes []byte) parts {
	if len(changes) > partSize {
		return append(p, changes)
	}
	if last := len(p) - 1; last >= 0 && len(p[last])+len(changes) <= partSize {
		p[last] = append(p[last], changes...)
		return p
	}
	return append(p, append(spareParts.Get().(*[partSize]byte)[:0], changes...))
}

// spareParts keeps the journal from making garbage at several times the rate at which it is written.
var spareParts = sync.Pool{New: func() any { return new([partSize]byte) }}

// recycle ends the use of parts that add has made.
func (p parts) recycle() {
	for _, part := range p {
		if len(part) <= partSize {
			spareParts.Put((*[partSize]byte)(part[:partSize]))
		}
	}
}

func (p parts) size() (n int64) {
	for _, part := range p {
		n += int64(len(part))
	}
	return n
}

// count returns the number of changes, up to any that is malformed.
func (p parts) count() (n int64) {
	for _, data := range p {
		for err := error(nil); len(data) > 0 && err == nil; n++ {
			_, data, err = nextChange(data)
		}
	}
	return n
}

// A change is one decoded change. Its slices point into the encoded data.
type change struct {
	op          byte
	group, owns Group
	name, value []byte
}

var errMalformed = errors.New("malformed record")

// nextChange decodes the change that non-empty data starts with.
func nextChange(data []byte) (c change, rest []byte, err error) {
	d := decoder{data: data[1:]}
	c.op, c.group = data[0], Group(d.uvarint())
	switch c.op {
	case opPut:
		c.name = d.sized()
		c.owns = Group(d.uvarint())
		c.value = d.sized()
	case opDelete:
		c.name = d.sized()
	case opDrop:
	default:
		d.err = errMalformed
	}
	return c, d.data, d.err
}

// A decoder consumes data from the front, and remembers if it ran short.
type decoder struct {
	data []byte
	err  error
}

func (d *decoder) uvarint() uint64 {
	n, width := binary.Uvarint(d.data)
	if width <= 0 {
		d.err = errMalformed
		return 0
	}
	d.data = d.data[width:]
	return n
}

func (d *decoder) sized() []byte { return d.take(d.uvarint()) }

func (d *decoder) take(n uint64) []byte {
	if n > uint64(len(d.data)) {
		d.err = errMalformed
		return nil
	}
	s := d.data[:n]
	d.data = d.data[n:]
	return s
}
