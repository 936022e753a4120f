package keyspace

import "hash/maphash"

var hashSeed = maphash.MakeSeed()

func hashOf(key string) uint32 { return uint32(maphash.String(hashSeed, key)) }

// A layout places hashes in an open-addressing index of so many cells.
//
// It cuts the hashes into as many ranges as there are cells, and gives each range a home, where
// a search starts. A scan goes through the ranges in order. So its cursor is simply the next hash
// to visit, and stays valid at any size.
//
// The homes of neighbouring ranges lie far apart. To have them in order would be simpler, but a
// client that deletes or copies keys as it scans them would then crowd all that are left into one
// end of the index, and each search would go through most of them.
type layout uint32

func (l layout) rangeOf(hash uint32) int { return int(uint64(hash) * uint64(l) >> 32) }

// firstHash returns the least hash of a range.
func (l layout) firstHash(r int) uint32 { return uint32((uint64(r)<<32 + uint64(l) - 1) / uint64(l)) }

func (l layout) homeOfRange(r int) int {
	const goldenRatio = 0x9e3779b9 // its multiples are spread evenly, however many are taken
	return l.rangeOf(uint32(r) * goldenRatio)
}

func (l layout) home(hash uint32) int { return l.homeOfRange(l.rangeOf(hash)) }

func (l layout) next(i int) int {
	if i+1 == int(l) {
		return 0
	}
	return i + 1
}

// crosses reports whether a search for hash, which ends at cell i, goes through an earlier cell.
func (l layout) crosses(hash uint32, i, earlier int) bool {
	return l.distance(l.home(hash), i) >= l.distance(earlier, i)
}

func (l layout) distance(from, to int) int {
	if to < from {
		return to + int(l) - from
	}
	return to - from
}
