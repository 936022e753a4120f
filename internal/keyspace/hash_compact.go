package keyspace

import (
	"encoding/binary"
	"strings"
)

// compactFields are the fields and values of a small hash, in order, each after its length as
// a uvarint. One string takes less than half the memory of a table, and one cache miss.
type compactFields string

// The limits of compactFields, which every change copies and every search runs through.
const (
	maxCompactLen   = 32
	maxCompactBytes = 1 << 10 // without the lengths
)

func fitsCompact(fields, bytes int) bool { return fields <= maxCompactLen && bytes <= maxCompactBytes }

// cut takes off the first string. None is so long that its length has three bytes.
func (c compactFields) cut() (first string, rest compactFields) {
	start, size := 1, int(c[0])
	if size >= 0x80 {
		start, size = 2, size-0x80+int(c[1])<<7
	}
	return string(c[start : start+size]), c[start+size:]
}

func (c compactFields) all(yield func(field, value string) bool) {
	for len(c) > 0 {
		var field, value string
		field, c = c.cut()
		if value, c = c.cut(); !yield(field, value) {
			return
		}
	}
}

// around splits c at a field, or at its end if there is none such.
func (c compactFields) around(field string) (before compactFields, value string, after compactFields, found bool) {
	for rest := c; len(rest) > 0; rest = after {
		var name string
		name, after = rest.cut()
		value, after = after.cut()
		if name == field {
			return c[:len(c)-len(rest)], value, after, true
		}
	}
	return c, "", "", false
}

// joinFields puts a field between others.
func joinFields(before compactFields, field, value string, after compactFields) compactFields {
	var b strings.Builder
	var fieldSize, valueSize [2]byte
	f, v := binary.PutUvarint(fieldSize[:], uint64(len(field))), binary.PutUvarint(valueSize[:], uint64(len(value)))
	b.Grow(len(before) + f + len(field) + v + len(value) + len(after))
	b.WriteString(string(before))
	b.Write(fieldSize[:f])
	b.WriteString(field)
	b.Write(valueSize[:v])
	b.WriteString(value)
	b.WriteString(string(after))
	return compactFields(b.String())
}
