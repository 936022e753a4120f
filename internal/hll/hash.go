package hll

import (
	"encoding/binary"
	"math/bits"
)

// rankBits is what the index of a register leaves of a hash.
const rankBits = 64 - indexBits

// locate returns an element's register, and the value that it must have at least.
func locate(element string) (index int, value uint8) {
	h := murmur(element)
	return int(h % numRegisters), uint8(min(bits.TrailingZeros64(h>>indexBits), rankBits) + 1)
}

// murmur is MurmurHash64A, with Redis's seed.
func murmur(s string) uint64 {
	const seed, multiplier = 0xadc83b19, 0xc6a4a7935bd1e995
	fold := func(n uint64) uint64 { return n ^ n>>47 }
	h := seed ^ uint64(len(s))*multiplier
	for ; len(s) >= 8; s = s[8:] {
		word := binary.LittleEndian.Uint64([]byte(s[:8]))
		h = (h ^ fold(word*multiplier)*multiplier) * multiplier
	}
	if len(s) > 0 {
		var tail [8]byte
		copy(tail[:], s)
		h = (h ^ binary.LittleEndian.Uint64(tail[:])) * multiplier
	}
	return fold(fold(h) * multiplier)
}
