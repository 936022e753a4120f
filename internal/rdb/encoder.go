package rdb

import (
	"encoding/binary"
	"io"
	"math"
)

// bufferSize is how much of a file is read or written at once.
const bufferSize = 64 << 10

// An encoder writes the numbers and strings that records are made of. The first
// error sticks, and nothing is written after it.
type encoder struct {
	out io.Writer
	buf []byte
	sum checksum // of all that has left buf
	err error
}

// check records err, if it is the first.
func (e *encoder) check(err error) {
	if e.err == nil {
		e.err = err
	}
}

func (e *encoder) flush() {
	if e.err == nil {
		_, _ = e.sum.Write(e.buf) // cannot fail
		_, e.err = e.out.Write(e.buf)
	}
	e.buf = e.buf[:0]
}

// finish ends the output with its checksum.
func (e *encoder) finish() error {
	e.flush()
	e.int64(int64(e.sum))
	e.flush()
	return e.err
}

func (e *encoder) byte(b byte) { e.buf = append(e.buf, b) }

func (e *encoder) int64(n int64) { e.buf = binary.LittleEndian.AppendUint64(e.buf, uint64(n)) }

func (e *encoder) length(n uint64) {
	switch {
	case n < 1<<6:
		e.byte(byte(n))
	case n < 1<<14:
		e.buf = append(e.buf, length14|byte(n>>8), byte(n))
	case n <= math.MaxUint32:
		e.buf = binary.BigEndian.AppendUint32(append(e.buf, length32), uint32(n))
	default:
		e.buf = binary.BigEndian.AppendUint64(append(e.buf, length64), n)
	}
}

func (e *encoder) string(s string) {
	e.length(uint64(len(s)))
	e.raw(s)
}

// raw writes s in pieces, so that a long string is never copied whole.
func (e *encoder) raw(s string) {
	for len(e.buf)+len(s) > bufferSize {
		room := max(bufferSize-len(e.buf), 0)
		e.buf, s = append(e.buf, s[:room]...), s[room:]
		e.flush()
	}
	e.buf = append(e.buf, s...)
}
