package keyspace

import (
	"math"
	"unsafe"

	"github.com/moonsett/moonsett/internal/store"
)

// An entry is what a key holds, on its way into a record or out of one.
type entry struct {
	text     string     // the value of a string, unless coll is set
	coll     collection // any other value
	expireAt int64      // in Unix milliseconds; zero for never
	usage    usage
}

// A record is a key with what it holds. Only its usage ever changes, so its strings may be kept,
// and an undo needs no copy of it.
//
// This struct is the head of one allocation, which has one of three forms:
//
//	record  key  text       a short string
//	timedRecord  key  text  the same, with an expiry time
//	boxedRecord             anything else
//
// The first two have no pointers. So the collector does not read them, and a search that
// has found the key has the value at hand. No other file knows the forms.
type record struct {
	lastUsed  uint32
	frequency uint8
	keyLen    uint8
	form      uint16 // the flags below, and the length of the text
}

const (
	timed = 1 << 15
	boxed = 1 << 14

	// maxInlineText is the longest value that is worth copying to its key.
	maxInlineText = 1 << 10
	maxInlineKey  = math.MaxUint8
)

type timedRecord struct {
	record
	expireAt int64
}

type boxedRecord struct {
	timedRecord
	key, text string
	coll      collection
}

// What a key costs beside its name and value, roughly, with its share of a keyTable.
const (
	inlineOverhead = 48
	boxedOverhead  = 80
)

func fitsInline(keyLen, textLen int) bool { return keyLen <= maxInlineKey && textLen <= maxInlineText }

func newRecord(key string, value *entry) (r *record) {
	if value.coll == nil && fitsInline(len(key), len(value.text)) {
		r = newInlineRecord(key, value.text, value.expireAt)
	} else {
		box := &boxedRecord{timedRecord{record{form: timed | boxed}, value.expireAt}, key, value.text, value.coll}
		r = &box.record
	}
	r.setUsage(value.usage)
	return r
}

// newInlineRecord copies a key and a text, which must fit.
func newInlineRecord[T string | []byte](key string, text T, expireAt int64) *record {
	head := record{keyLen: uint8(len(key)), form: uint16(len(text))}
	if expireAt != 0 {
		head.form |= timed
	}
	// Go aligns an allocation as its size suggests.
	const alignment = int(unsafe.Alignof(timedRecord{}))
	data := make([]byte, (head.inlineSize()+alignment-1)&^(alignment-1))
	copy(data[head.keyStart():], key)
	copy(data[head.textStart():], text)
	r := (*record)(unsafe.Pointer(unsafe.SliceData(data)))
	r.keyLen, r.form = head.keyLen, head.form
	if expireAt != 0 {
		(*timedRecord)(unsafe.Pointer(r)).expireAt = expireAt
	}
	return r
}

func (r *record) keyStart() int {
	if r.form&timed != 0 {
		return int(unsafe.Sizeof(timedRecord{}))
	}
	return int(unsafe.Sizeof(record{}))
}

func (r *record) textStart() int  { return r.keyStart() + int(r.keyLen) }
func (r *record) textLen() int    { return int(r.form &^ (timed | boxed)) }
func (r *record) inlineSize() int { return r.textStart() + r.textLen() }

// inline returns the first so many bytes of the allocation.
func (r *record) inline(size int) string { return unsafe.String((*byte)(unsafe.Pointer(r)), size) }

func (r *record) isBoxed() bool     { return r.form&boxed != 0 }
func (r *record) box() *boxedRecord { return (*boxedRecord)(unsafe.Pointer(r)) }

func (r *record) key() string {
	if r.isBoxed() {
		return r.box().key
	}
	return r.inline(r.textStart())[r.keyStart():]
}

// text returns the value of a string, unless that is a collection.
func (r *record) text() string {
	if r.isBoxed() {
		return r.box().text
	}
	return r.inline(r.inlineSize())[r.textStart():]
}

// coll returns any other value, or nil.
func (r *record) coll() collection {
	if r.isBoxed() {
		return r.box().coll
	}
	return nil
}

// expiry returns when the key expires, in Unix milliseconds, or zero for never.
func (r *record) expiry() int64 {
	if r.form&timed == 0 {
		return 0
	}
	return (*timedRecord)(unsafe.Pointer(r)).expireAt
}

func (r *record) expired(now int64) bool { return r.expiry() != 0 && r.expiry() < now }

func (r *record) usage() usage     { return usage{r.lastUsed, r.frequency} }
func (r *record) setUsage(u usage) { r.lastUsed, r.frequency = u.last, u.frequency }

func (r *record) entry() entry { return entry{r.text(), r.coll(), r.expiry(), r.usage()} }

// size estimates the memory that the key and its value take.
func (r *record) size() int64 {
	if !r.isBoxed() {
		return int64(inlineOverhead + int(r.keyLen) + r.textLen())
	}
	box := r.box()
	size := int64(boxedOverhead + len(box.key) + len(box.text))
	if box.coll != nil {
		size += box.coll.head().bytes
	}
	return size
}

func (r *record) encoding() encoding {
	if c := r.coll(); c != nil {
		return c.encoding()
	}
	return encodingText
}

// bucket returns the bucket of the value's own rows, or zero if it has none.
func (r *record) bucket() store.Bucket {
	if c := r.coll(); c != nil {
		return c.head().bucket
	}
	return 0
}

// touchRest reads the key and the start of a short value, for the sake of the cache. It needs
// no lock.
func (r *record) touchRest() byte {
	const cacheLine = 64
	if r.isBoxed() {
		if key := r.box().key; key != "" {
			return key[0]
		}
		return 0
	}
	data := r.inline(r.inlineSize())
	last := len(data) - 1
	return data[min(last, cacheLine)] + data[min(last, 2*cacheLine)]
}
