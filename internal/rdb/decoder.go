package rdb

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
)

// firstPiece is the most that is allocated for bytes that have yet to arrive.
const firstPiece = 4 << 10

// A decoder reads the numbers and strings that records are made of. It never
// reads ahead. The first error sticks, and all reads after it give zeros.
type decoder struct {
	in     io.Reader
	offset int64
	buf    []byte
	err    error
}

// check records err, if it is the first, with the offset that was reached.
func (d *decoder) check(err error) {
	if err != nil && d.err == nil {
		d.err = fmt.Errorf("offset %d: %w", d.offset, err)
	}
}

func (d *decoder) failf(format string, args ...any) {
	if d.err == nil {
		d.check(fmt.Errorf(format, args...))
	}
}

// take reads n bytes, which are valid until the next read. It reads in pieces,
// each no larger than what has already arrived.
func (d *decoder) take(n uint64) []byte {
	d.buf = d.buf[:0]
	for d.err == nil && n > 0 {
		have := len(d.buf)
		piece := int(min(n, uint64(max(have, firstPiece))))
		d.buf = slices.Grow(d.buf, piece)[:have+piece]
		got, err := io.ReadFull(d.in, d.buf[have:])
		d.offset += int64(got)
		n -= uint64(got)
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		d.check(err)
	}
	if d.err != nil {
		return nil
	}
	return d.buf
}

func (d *decoder) byte() byte { return byte(d.int(1)) }

// int reads a signed, little-endian number.
func (d *decoder) int(size uint64) int64 { return signed(d.take(size)) }

func signed(littleEndian []byte) int64 {
	var wide [8]byte
	unused := len(wide) - len(littleEndian)
	copy(wide[unused:], littleEndian)
	return int64(binary.LittleEndian.Uint64(wide[:])) >> (8 * unused)
}

func bigEndian(data []byte) (n uint64) {
	for _, b := range data {
		n = n<<8 | uint64(b)
	}
	return n
}

// length reads an unsigned number of varying width.
func (d *decoder) length() uint64 { return d.lengthFrom(d.byte()) }

func (d *decoder) lengthFrom(first byte) uint64 {
	switch {
	case first < length14:
		return uint64(first)
	case first < length32:
		return uint64(first-length14)<<8 | uint64(d.byte())
	case first == length32:
		return bigEndian(d.take(4))
	case first == length64:
		return bigEndian(d.take(8))
	}
	d.failf("unknown length encoding %#x", first)
	return 0
}

// counted reads a length, and then that many items.
func counted[T any](d *decoder, read func() T) []T {
	var items []T
	for n := d.length(); n > 0 && d.err == nil; n-- {
		items = append(items, read())
	}
	return items
}

func (d *decoder) string() string { return string(d.bytes()) }

// bytes reads a string in any of its forms. It is valid until the next read.
func (d *decoder) bytes() []byte {
	switch first := d.byte(); first {
	case stringInt8, stringInt16, stringInt32:
		n := d.int(1 << (first - stringInt8))
		return strconv.AppendInt(d.buf[:0], n, 10)
	case stringLZF:
		compressed, size := d.length(), d.length()
		data, err := decompress(d.take(compressed), size)
		d.check(err)
		return data
	default:
		return d.take(d.lengthFrom(first))
	}
}
