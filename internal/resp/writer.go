package resp

import (
	"cmp"
	"strconv"
)

// A Writer receives a reply, one value at a time. A header, such as Array(n),
// is followed by its n values. Callers use the richest type that fits, and the
// Writer falls back to what its protocol version has.
type Writer interface {
	// Protocol is 2 or 3, for the few replies whose shape depends on it.
	Protocol() int

	Status(s string)
	// Error takes a message that starts with its code, such as "ERR".
	Error(msg string)
	Int(n int64)
	Bulk(s string)
	Null()
	// NullArray writes a null that RESP2 spells as an array.
	NullArray()
	Double(f float64)
	Bool(b bool)
	BigNumber(digits string)
	// Verbatim takes a format of three letters, such as "txt".
	Verbatim(format, s string)

	Array(n int)
	Set(n int)
	// Map is followed by n keys, each with its value.
	Map(n int)
}

// A Buffer is a Writer that encodes for the wire. The zero value speaks RESP2.
type Buffer struct {
	// Limit, if set, takes the place of MaxReply.
	Limit int
	// MayGrow, if set, is asked before the buffer takes a size of megabytes. If it
	// says no, the buffer overflows.
	MayGrow func(size int) bool

	data       []byte
	resp3      bool
	overflowed bool
}

// MaxReply is the size past which a Buffer takes no more strings. A short
// request can name one large value a million times.
const MaxReply = 1 << 30

// Overflowed reports whether strings have been dropped since the last Truncate.
func (b *Buffer) Overflowed() bool { return b.overflowed }

// Append adds bytes that are already encoded.
func (b *Buffer) Append(encoded []byte) { b.data = append(b.data, encoded...) }

// SetProtocol selects version 2 or 3 for what is written next.
func (b *Buffer) SetProtocol(version int) { b.resp3 = version == 3 }

// Bytes returns what has been written. It is valid until the next write.
func (b *Buffer) Bytes() []byte { return b.data }

// Len returns the number of bytes written.
func (b *Buffer) Len() int { return len(b.data) }

// Truncate takes back all but the first n bytes.
func (b *Buffer) Truncate(n int) { b.data, b.overflowed = b.data[:n], false }

// Reset empties the buffer, and lets go of its memory if it has grown large.
func (b *Buffer) Reset() {
	const kept = 64 << 10
	b.Truncate(0)
	if cap(b.data) > kept {
		b.data = nil
	}
}

// Protocol implements Writer.
func (b *Buffer) Protocol() int {
	if b.resp3 {
		return 3
	}
	return 2
}

// Status implements Writer.
func (b *Buffer) Status(s string) { b.line('+', s) }

// Error implements Writer.
func (b *Buffer) Error(msg string) { b.line('-', msg) }

// Int implements Writer.
func (b *Buffer) Int(n int64) { b.number(':', n) }

// Bulk implements Writer.
func (b *Buffer) Bulk(s string) { b.sized('$', s) }

// Null implements Writer.
func (b *Buffer) Null() { b.null('$') }

// NullArray implements Writer.
func (b *Buffer) NullArray() { b.null('*') }

// Double implements Writer.
func (b *Buffer) Double(f float64) { b.lineOrBulk(',', FormatFloat(f)) }

// BigNumber implements Writer.
func (b *Buffer) BigNumber(digits string) { b.lineOrBulk('(', digits) }

// Bool implements Writer.
func (b *Buffer) Bool(v bool) {
	switch {
	case b.resp3 && v:
		b.line('#', "t")
	case b.resp3:
		b.line('#', "f")
	case v:
		b.Int(1)
	default:
		b.Int(0)
	}
}

// Verbatim implements Writer.
func (b *Buffer) Verbatim(format, s string) {
	if b.resp3 {
		b.sized('=', format+":"+s)
	} else {
		b.Bulk(s)
	}
}

// Array implements Writer.
func (b *Buffer) Array(n int) { b.number('*', int64(n)) }

// Set implements Writer.
func (b *Buffer) Set(n int) {
	if b.resp3 {
		b.number('~', int64(n))
	} else {
		b.Array(n)
	}
}

// Map implements Writer.
func (b *Buffer) Map(n int) {
	if b.resp3 {
		b.number('%', int64(n))
	} else {
		b.Array(2 * n)
	}
}

// Command writes a request.
func (b *Buffer) Command(args ...string) {
	b.Array(len(args))
	for _, arg := range args {
		b.number('$', int64(len(arg)))
		b.data = append(append(b.data, arg...), '\r', '\n')
	}
}

// Push starts a message of n values that answers no request.
func (b *Buffer) Push(n int) {
	if b.resp3 {
		b.number('>', int64(n))
	} else {
		b.Array(n)
	}
}

func (b *Buffer) null(resp2Prefix byte) {
	if b.resp3 {
		b.line('_', "")
	} else {
		b.number(resp2Prefix, -1)
	}
}

func (b *Buffer) lineOrBulk(resp3Prefix byte, s string) {
	if b.resp3 {
		b.line(resp3Prefix, s)
	} else {
		b.Bulk(s)
	}
}

// line turns line breaks into blanks, so that text from a client cannot end
// the line and pose as a second reply.
func (b *Buffer) line(prefix byte, s string) {
	b.data = append(b.data, prefix)
	for i := range len(s) {
		c := s[i]
		if c == '\r' || c == '\n' {
			c = ' '
		}
		b.data = append(b.data, c)
	}
	b.data = append(b.data, '\r', '\n')
}

func (b *Buffer) number(prefix byte, n int64) {
	b.data = append(b.data, prefix)
	b.data = strconv.AppendInt(b.data, n, 10)
	b.data = append(b.data, '\r', '\n')
}

// reserve makes room for n more bytes, and reports false if it may not. Left to
// append, a huge reply would be copied dozens of times.
func (b *Buffer) reserve(n int) bool {
	const large = 1 << 20
	limit := cmp.Or(b.Limit, MaxReply)
	if b.overflowed || len(b.data) > limit {
		return false
	}
	if n <= cap(b.data)-len(b.data) {
		return true
	}
	size := max(min(2*len(b.data), limit), len(b.data)) + n
	if size >= large && b.MayGrow != nil && !b.MayGrow(size) {
		return false
	}
	b.data = append(make([]byte, 0, size), b.data...)
	return true
}

func (b *Buffer) sized(prefix byte, s string) {
	const header = 32
	if !b.reserve(len(s) + header) {
		b.overflowed = true
		return
	}
	b.number(prefix, int64(len(s)))
	b.data = append(b.data, s...)
	b.data = append(b.data, '\r', '\n')
}
