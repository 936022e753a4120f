package lualib

import (
	"math"
	"slices"
)

// toInt64 converts as C does on x86-64. Go leaves what is out of range to the
// processor, and a replica may have another.
func toInt64(f float64) int64 {
	if f >= -1<<63 && f < 1<<63 {
		return int64(f)
	}
	return math.MinInt64
}

// toUint64 converts as C does on x86-64. Negative numbers wrap around.
func toUint64(f float64) uint64 {
	if f >= 1<<63 {
		return uint64(toInt64(f-(1<<63))) ^ 1<<63
	}
	return uint64(toInt64(f))
}

// appendUint appends n in so many bytes. Those past the eighth are zero.
func appendUint(buf []byte, n uint64, size int, bigEndian bool) []byte {
	for i := range size {
		buf = append(buf, byte(n>>(8*i)))
	}
	if bigEndian {
		slices.Reverse(buf[len(buf)-size:])
	}
	return buf
}

// readUint returns the low 64 bits of the number in s.
func readUint(s string, bigEndian bool) (n uint64) {
	for i := range len(s) {
		if bigEndian {
			n = n<<8 | uint64(s[i])
		} else {
			n |= uint64(s[i]) << (8 * i)
		}
	}
	return n
}

// extendSign returns the value of a signed number of so many bytes. Past eight,
// Redis looks for the sign in the wrong place, and so does this.
func extendSign(n uint64, size int) int64 {
	if high := ^uint64(0) << (uint(8*size-1) % 64); n&high != 0 {
		n |= high
	}
	return int64(n)
}
