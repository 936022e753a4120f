package keyspace

import (
	"cmp"
	"encoding/binary"
	"iter"
	"math"
	"slices"
	"strconv"

	"github.com/tidwall/btree"
)

// A StreamID names an entry of a stream.
type StreamID struct{ Ms, Seq uint64 }

// MaxStreamID is the last ID there is.
var MaxStreamID = StreamID{math.MaxUint64, math.MaxUint64}

func (id StreamID) String() string {
	var buf [41]byte
	return string(strconv.AppendUint(append(strconv.AppendUint(buf[:0], id.Ms, 10), '-'), id.Seq, 10))
}

// Compare orders IDs by Ms, and then by Seq.
func (id StreamID) Compare(other StreamID) int {
	if id.Ms != other.Ms {
		return cmp.Compare(id.Ms, other.Ms)
	}
	return cmp.Compare(id.Seq, other.Seq)
}

// Before reports whether id comes before other.
func (id StreamID) Before(other StreamID) bool { return id.Compare(other) < 0 }

// IsZero reports whether id is 0-0, which no entry has.
func (id StreamID) IsZero() bool { return id == StreamID{} }

// Next returns the ID after id, if there is one.
func (id StreamID) Next() (next StreamID, ok bool) {
	id.Seq++
	if id.Seq == 0 {
		id.Ms++
	}
	return id, !id.IsZero()
}

// Previous returns the ID before id, if there is one.
func (id StreamID) Previous() (previous StreamID, ok bool) {
	id.Seq--
	if id.Seq == math.MaxUint64 {
		id.Ms--
	}
	return id, id != MaxStreamID
}

// A StreamEntry is an entry of a stream. It never changes.
type StreamEntry struct {
	ID StreamID
	// fields holds names and values in turn, each after its length as a uvarint.
	fields string
}

func newStreamEntry(id StreamID, fields []string) StreamEntry {
	packed := make([]byte, 0, 256)
	for _, s := range fields {
		packed = append(binary.AppendUvarint(packed, uint64(len(s))), s...)
	}
	return StreamEntry{id, string(packed)}
}

// AppendFields appends the entry's names and values, in turn.
func (e StreamEntry) AppendFields(fields []string) []string {
	for r := (rowReader{rest: e.fields}); r.rest != ""; {
		fields = append(fields, r.sized())
	}
	return fields
}

const streamEntryOverhead = 48

func (e StreamEntry) size() int { return streamEntryOverhead + len(e.fields) }

// A streamNode is a run of entries. Like a node of Redis, it is what approximate
// trimming takes whole or not at all.
type streamNode struct {
	base    StreamID // that of the first entry it ever had
	entries *[]StreamEntry
}

// search returns the position that an ID has in the node, or would have.
func (n streamNode) search(id StreamID) (at int, found bool) {
	return slices.BinarySearchFunc(*n.entries, id, func(e StreamEntry, id StreamID) int { return e.ID.Compare(id) })
}

// An entryLog keeps the entries of a stream in order. None of its nodes is empty.
type entryLog struct {
	nodes *btree.BTreeG[streamNode]
	len   int
}

func newEntryLog() entryLog {
	return entryLog{nodes: newTree(func(a, b streamNode) bool { return a.base.Before(b.base) })}
}

func newTree[T any](less func(a, b T) bool) *btree.BTreeG[T] {
	return btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})
}

// nodeOf returns the last node that starts at id or before it.
func (l *entryLog) nodeOf(id StreamID) (node streamNode, ok bool) {
	l.nodes.Descend(streamNode{base: id}, func(n streamNode) bool {
		node, ok = n, true
		return false
	})
	return node, ok
}

func (l *entryLog) find(id StreamID) (node streamNode, at int, found bool) {
	if node, found = l.nodeOf(id); found {
		at, found = node.search(id)
	}
	return node, at, found
}

// insert adds a run of entries to the node with a base, which need not exist.
func (l *entryLog) insert(base StreamID, run ...StreamEntry) {
	node, ok := l.nodes.Get(streamNode{base: base})
	if !ok {
		node = streamNode{base, new([]StreamEntry)}
		l.nodes.Set(node)
	}
	at, _ := node.search(run[0].ID)
	*node.entries = slices.Insert(*node.entries, at, run...)
	l.len += len(run)
}

// remove removes a node's entries from one position up to another.
func (l *entryLog) remove(node streamNode, from, to int) {
	switch entries := *node.entries; {
	case to-from == len(entries):
		l.nodes.Delete(node)
	case from == 0: // a capped stream does this for every entry, so move nothing
		clear(entries[:to])
		*node.entries = entries[to:]
	default:
		*node.entries = slices.Delete(entries, from, to)
	}
	l.len -= to - from
}

// ascend yields the entries from one ID on.
func (l *entryLog) ascend(from StreamID) iter.Seq[StreamEntry] {
	return func(yield func(StreamEntry) bool) {
		first, _ := l.nodeOf(from)
		l.nodes.Ascend(first, func(node streamNode) bool {
			at, _ := node.search(from)
			for _, e := range (*node.entries)[at:] {
				if !yield(e) {
					return false
				}
			}
			return true
		})
	}
}

// descend yields the entries from one ID back.
func (l *entryLog) descend(from StreamID) iter.Seq[StreamEntry] {
	return func(yield func(StreamEntry) bool) {
		l.nodes.Descend(streamNode{base: from}, func(node streamNode) bool {
			end, found := node.search(from)
			if found {
				end++
			}
			for _, e := range slices.Backward((*node.entries)[:end]) {
				if !yield(e) {
					return false
				}
			}
			return true
		})
	}
}
