package rdb

import (
	"math"
	"strconv"
)

const (
	packEnd = 0xff
	// packWide stands for a length that does not fit a byte. Four bytes follow.
	packWide = 0xfe
	// uncounted stands for a number of elements that does not fit a header.
	uncounted = math.MaxUint16
)

// A pack is a string that holds the elements of a small collection, as Redis
// has them in memory. The first fault sticks, and all reads after it give zeros.
type pack struct {
	data  []byte
	at    uint64
	fault string
}

// packed reads a string, and returns the elements that unpack finds in it.
func (d *decoder) packed(format string, unpack func(*pack) []string) []string {
	p := &pack{data: d.bytes()}
	elements := unpack(p)
	p.require(p.at == p.size(), "bytes follow its end")
	if p.fault != "" {
		d.failf("corrupt %s: %s", format, p.fault)
		return nil
	}
	return elements
}

func (d *decoder) ziplist() []string { return d.packed("ziplist", (*pack).ziplist) }

func (p *pack) size() uint64 { return uint64(len(p.data)) }

func (p *pack) require(holds bool, fault string) {
	if !holds && p.fault == "" {
		p.fault = fault
	}
}

func (p *pack) take(n uint64) []byte {
	p.require(n <= p.size()-p.at, "it is cut short")
	if p.fault != "" {
		return nil
	}
	p.at += n
	return p.data[p.at-n : p.at]
}

func (p *pack) string(size uint64) string { return string(p.take(size)) }

// uint reads an unsigned, little-endian number.
func (p *pack) uint(size uint64) uint64 { return uint64(signed(p.take(size))) & (1<<(8*size) - 1) }

// decimal reads a signed, little-endian number as an element.
func (p *pack) decimal(size uint64) string { return strconv.FormatInt(signed(p.take(size)), 10) }

// more reports whether an element follows, and otherwise reads the end mark.
func (p *pack) more() bool {
	if p.at < p.size() && p.data[p.at] != packEnd {
		return p.fault == ""
	}
	p.take(1)
	return false
}

func (p *pack) length() uint64 {
	n := p.uint(1)
	p.require(n != packEnd, "it ends within an element")
	if n == packWide {
		return p.uint(4)
	}
	return n
}

// intset reads a width, a count, and rising numbers of that width.
func (p *pack) intset() (members []string) {
	width, count := p.uint(4), p.uint(4)
	p.require(width == 2 || width == 4 || width == 8, "unknown width")
	for last := int64(0); count > 0 && p.fault == ""; count-- {
		n := signed(p.take(width))
		p.require(members == nil || n > last, "members are out of order")
		members, last = append(members, strconv.FormatInt(n, 10)), n
	}
	return members
}

// zipmap reads a count, and then names and values. A value may have spare room
// after it.
func (p *pack) zipmap() (elements []string) {
	count := p.uint(1)
	for p.more() {
		name := p.string(p.length())
		size, spare := p.length(), p.uint(1)
		elements = append(elements, name, p.string(size))
		p.take(spare)
	}
	p.require(count >= packWide || 2*count == uint64(len(elements)), "wrong count")
	return elements
}

// ziplist reads a size, the offset of the last element, a count, and then the
// elements. Each starts with the size of the one before.
func (p *pack) ziplist() (elements []string) {
	size, tail, count := p.uint(4), p.uint(4), p.uint(2)
	p.require(size == p.size(), "wrong size")
	last := p.at
	for p.more() {
		start := p.at
		p.require(p.length() == start-last, "wrong size of an element")
		elements, last = append(elements, p.ziplistElement()), start
	}
	p.require(tail == last, "wrong offset of the last element")
	p.require(count == uncounted || count == uint64(len(elements)), "wrong count")
	return elements
}

func (p *pack) ziplistElement() string {
	switch tag := p.uint(1); {
	case tag < 0x40:
		return p.string(tag)
	case tag < 0x80:
		return p.string(tag&0x3f<<8 | p.uint(1))
	case tag < 0xc0:
		return p.string(bigEndian(p.take(4)))
	case tag == 0xc0:
		return p.decimal(2)
	case tag == 0xd0:
		return p.decimal(4)
	case tag == 0xe0:
		return p.decimal(8)
	case tag == 0xf0:
		return p.decimal(3)
	case tag == 0xfe:
		return p.decimal(1)
	case tag > 0xf0 && tag < 0xfe:
		return strconv.FormatUint(tag-0xf1, 10)
	}
	p.require(false, "unknown encoding of an element")
	return ""
}
