package rdb

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"strconv"
)

// The first byte of a listpack's element tells its encoding. Below
// listpackString32, it also holds the top bits of the number or the length.
const (
	listpackString6  = 0x80 // a smaller byte is its own value
	listpackInt13    = 0xc0
	listpackString12 = 0xe0
	listpackString32 = 0xf0
	listpackInt16    = 0xf1
	listpackInt24    = 0xf2
	listpackInt32    = 0xf3
	listpackInt64    = 0xf4
)

const listpackHeaderSize = 6

func (d *decoder) listpack() []string { return d.packed("listpack", (*pack).listpack) }

// listpack reads a size, a count, and then the elements. Each ends with a trailer.
func (p *pack) listpack() (elements []string) {
	size, count := p.uint(4), p.uint(2)
	p.require(size == p.size(), "wrong size")
	var trailer []byte
	for p.more() {
		start := p.at
		elements = append(elements, p.listpackElement())
		trailer = appendTrailer(trailer[:0], p.at-start)
		p.require(bytes.Equal(p.take(uint64(len(trailer))), trailer), "wrong size of an element")
	}
	p.require(count == uncounted || count == uint64(len(elements)), "wrong count")
	return elements
}

func (p *pack) listpackElement() string {
	switch tag := p.uint(1); {
	case tag < listpackString6:
		return strconv.FormatUint(tag, 10)
	case tag < listpackInt13:
		return p.string(tag - listpackString6)
	case tag < listpackString12:
		const unused = 64 - 13
		return strconv.FormatInt(int64(tag<<8|p.uint(1))<<unused>>unused, 10)
	case tag < listpackString32:
		return p.string((tag-listpackString12)<<8 | p.uint(1))
	case tag == listpackString32:
		return p.string(p.uint(4))
	case tag == listpackInt16:
		return p.decimal(2)
	case tag == listpackInt24:
		return p.decimal(3)
	case tag == listpackInt32:
		return p.decimal(4)
	case tag == listpackInt64:
		return p.decimal(8)
	}
	p.require(false, "unknown encoding of an element")
	return ""
}

// appendTrailer appends an element's size, in groups of seven bits that can be
// read backwards. Past one byte, Redis widens it one size sooner than it must.
func appendTrailer(to []byte, size uint64) []byte {
	shift := 0
	if size >= 1<<7 {
		shift = 7
		for shift < 28 && size >= 1<<(shift+7)-1 {
			shift += 7
		}
	}
	to = append(to, byte(size>>shift))
	for shift -= 7; shift >= 0; shift -= 7 {
		to = append(to, 0x80|byte(size>>shift))
	}
	return to
}

// A listpackBuilder gathers the elements of a listpack.
type listpackBuilder struct {
	elements []byte
	count    int
}

func (b *listpackBuilder) int(n int64) {
	start := len(b.elements)
	switch {
	case n >= 0 && n < listpackString6:
		b.elements = append(b.elements, byte(n))
	case n == int64(int16(n)):
		b.elements = binary.LittleEndian.AppendUint16(append(b.elements, listpackInt16), uint16(n))
	case n == int64(int32(n)):
		b.elements = binary.LittleEndian.AppendUint32(append(b.elements, listpackInt32), uint32(n))
	default:
		b.elements = binary.LittleEndian.AppendUint64(append(b.elements, listpackInt64), uint64(n))
	}
	b.endElement(start)
}

func (b *listpackBuilder) string(s string) {
	start := len(b.elements)
	switch n := len(s); {
	case n < 1<<6:
		b.elements = append(b.elements, listpackString6|byte(n))
	case n < 1<<12:
		b.elements = append(b.elements, listpackString12|byte(n>>8), byte(n))
	default:
		b.elements = binary.LittleEndian.AppendUint32(append(b.elements, listpackString32), uint32(n))
	}
	b.elements = append(b.elements, s...)
	b.endElement(start)
}

func (b *listpackBuilder) endElement(start int) {
	b.elements = appendTrailer(b.elements, uint64(len(b.elements)-start))
	b.count++
}

// flush writes the listpack as a string, and starts another.
func (b *listpackBuilder) flush(e *encoder) {
	size := uint64(listpackHeaderSize + len(b.elements) + 1)
	if size > math.MaxUint32 {
		e.check(errors.New("listpack is larger than 4 GiB"))
	}
	e.length(size)
	e.buf = binary.LittleEndian.AppendUint32(e.buf, uint32(size))
	e.buf = binary.LittleEndian.AppendUint16(e.buf, uint16(min(b.count, uncounted)))
	e.raw(string(b.elements))
	e.byte(packEnd)
	b.elements, b.count = b.elements[:0], 0
}
