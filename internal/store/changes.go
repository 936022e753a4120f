package store

import (
	"encoding/binary"
	"errors"
	"slices"
	"sync"
)

// A Bucket is a set of rows that is read, or dropped, as a whole, as in bbolt: a database,
// the elements of one large collection, the script cache. The number of a
// dropped bucket is never used again.
type Bucket uint64

// The buckets that always exist. They cannot be dropped, and their numbers are
// part of the format.
const (
	Databases   Bucket = 1
	Scripts     Bucket = 2
	Functions   Bucket = 3
	Plugins     Bucket = 4
	Replication Bucket = 5
	Sequence    Bucket = 6
	Staged      Bucket = 7 // owns the buckets of data that is yet to be installed
	History     Bucket = 8 // says whether the store has ever held anything

	firstFreeBucket Bucket = 32
)

func (g Bucket) fixed() bool { return g >= Databases && g < firstFreeBucket }

// A Row is a named value in a bucket. Name and value may have any length.
type Row struct {
	Name  string
	Value []byte
	// Owns, unless zero, is a bucket that is dropped when this row's bucket is.
	Owns Bucket
}

// Changes is a list of row changes that is stored whole or not at all. The
// zero value is empty.
type Changes struct {
	data []byte
	lent bool // the committer has the bytes, so they must not be overwritten
}

// A change is encoded as its op, then uvarints and length-prefixed strings:
//
//	opPut     bucket name owns value
//	opDelete  bucket name
//	opDrop    bucket
const (
	opPut    = 1
	opDelete = 2
	opDrop   = 3
)

// Put adds or replaces a row.
func (c *Changes) Put(g Bucket, row Row) { put(c, g, row.Name, row.Owns, row.Value) }

// PutString adds or replaces a row that owns nothing.
func (c *Changes) PutString(g Bucket, name, value string) { put(c, g, name, 0, value) }

func put[T string | []byte](c *Changes, g Bucket, name string, owns Bucket, value T) {
	c.start(opPut, g)
	c.data = appendSized(c.data, name)
	c.data = binary.AppendUvarint(c.data, uint64(owns))
	c.data = appendSized(c.data, value)
}

// Delete removes a row, if it exists. A bucket that the row owns stays.
func (c *Changes) Delete(g Bucket, name string) {
	c.start(opDelete, g)
	c.data = appendSized(c.data, name)
}

// Drop removes a whole bucket at constant cost; a later compaction leaves its
// rows out. Later commits must not write to it.
func (c *Changes) Drop(g Bucket) { c.start(opDrop, g) }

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

// lend returns the bytes, for parts.add. That keeps a large slice without copying it, so such a one
// is marked as lent.
func (c *Changes) lend() []byte {
	c.lent = c.lent || len(c.data) > partSize
	return c.data
}

func (c *Changes) start(op byte, g Bucket) {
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
	op           byte
	bucket, owns Bucket
	name, value  []byte
}

var errMalformed = errors.New("malformed record")

// nextChange decodes the change that non-empty data starts with.
func nextChange(data []byte) (c change, rest []byte, err error) {
	d := decoder{data: data[1:]}
	c.op, c.bucket = data[0], Bucket(d.uvarint())
	switch c.op {
	case opPut:
		c.name = d.sized()
		c.owns = Bucket(d.uvarint())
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
