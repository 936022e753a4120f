package keyspace

import (
	"errors"
	"iter"

	"github.com/moonsett/moonsett/internal/store"
)

// ErrWrongType is returned for a key that holds another type than was asked for.
var ErrWrongType = errors.New("WRONGTYPE Operation against a key holding the wrong kind of value")

// An encoding is a representation of a value. The numbers are part of the format.
type encoding byte

const (
	encodingText      encoding = 1 // a string that is replaced as a whole
	encodingBlob      encoding = 2 // a long string that is changed in place
	encodingHash      encoding = 3
	encodingSet       encoding = 4
	encodingList      encoding = 5
	encodingSortedSet encoding = 6
	encodingStream    encoding = 7
	encodingLongText  encoding = 8 // a long string that is replaced as a whole
)

var encodings = map[encoding]struct {
	typeName string // as TYPE gives it
	empty    func() collection
}{
	encodingText:      {"string", nil},
	encodingBlob:      {"string", func() collection { return new(blob) }},
	encodingLongText:  {"string", func() collection { return new(longText) }},
	encodingHash:      {"hash", func() collection { return new(hashData) }},
	encodingSet:       {"set", func() collection { return new(setData) }},
	encodingList:      {"list", func() collection { return new(listData) }},
	encodingSortedSet: {"zset", func() collection { return new(sortedSetData) }},
	encodingStream:    {"stream", func() collection { return newStreamData() }},
}

// A collection is a value made of elements, each of which is a row: a name that
// is unique within the collection, and a value.
//
// A small collection is packed, elements and all, into its key's row. Once it
// outgrows that it is spread: it gets a bucket of its own, and from then on a
// change writes only the elements that it touches.
type collection interface {
	head() *header
	encoding() encoding
	// packable reports whether the collection is small enough to be packed.
	packable() bool
	// rows yields every element. The order survives packing.
	rows() iter.Seq2[string, string]
	// load adds an element that rows once yielded, and counts its bytes. The
	// elements of a spread collection come in the order of their names, if
	// those are short.
	load(name, value string) error
	// clone returns a copy that has the same bytes, but no bucket.
	clone() collection
}

// A header is what every collection starts with.
type header struct {
	bucket store.Bucket // zero unless spread
	bytes  int64        // an estimate of the memory that the elements take
}

func (h *header) head() *header { return h }

// The usual limits of a packed collection.
const (
	maxPackedLen   = 16
	maxPackedBytes = 1 << 10
)

// fitsPacked reports whether n elements are within the usual limits. overhead is
// what bytes counts for each beside its contents.
func (h *header) fitsPacked(n, overhead int) bool {
	return n <= maxPackedLen && h.bytes <= int64(maxPackedBytes+n*overhead)
}

// maxOrdered is the size up to which a collection is scanned in one call, and a
// hash keeps its fields in the order they were added. Programs have come to
// rely on both, because Redis's compact encodings behave so.
const maxOrdered = 128

var errBadRow = errors.New("malformed row")

// A handle is a key that holds a collection of type C, or nothing.
//
// Hash, Set and their kin are built on it. They read a missing key as empty,
// create it with its first element, and delete it with its last. A handle is
// valid until its key is created, replaced or deleted by other means, which
// includes another handle.
type handle[C interface {
	collection
	comparable
}] struct {
	ref
	data C // nil if the key is missing
}

func (h *handle[C]) open(db DB, key string) error {
	h.ref = db.ref(key)
	held := h.live()
	if held == nil {
		return nil
	}
	var ok bool
	if h.data, ok = held.coll().(C); !ok {
		return ErrWrongType
	}
	return nil
}

// Exists reports whether the key exists.
func (h *handle[C]) Exists() bool {
	var missing C
	return h.data != missing
}

// create makes the missing key hold data.
func (h *handle[C]) create(data C) {
	h.data = data
	h.put(entry{coll: data})
}

// emptied deletes the key, whose last element is gone.
func (h *handle[C]) emptied() {
	var missing C
	h.note(Changed, h.data.encoding())
	h.data = missing
	h.remove(Emptied)
}

// removeElement removes the item at a position, keeping a small table in order,
// and returns a function that puts it back.
func removeElement[V any](t *table[V], at int) (revert func()) {
	old := t.items[at]
	if t.len() <= maxOrdered {
		t.removeInOrder(at)
		return func() { t.insertInOrder(at, old.key, old.value) }
	}
	t.remove(at)
	return func() { t.restore(at, old.key, old.value) }
}

// scanElements scans a collection's table, and a small one all at once.
func scanElements[V any](t *table[V], cursor uint64, count int, visit func(string, V)) (next uint64) {
	if t.len() > maxOrdered {
		return uint64(t.scan(uint32(cursor), count, func(it *item[V]) { visit(it.key, it.value) }))
	}
	for _, it := range t.items {
		visit(it.key, it.value)
	}
	return 0
}
