package keyspace

import (
	"math/bits"
	"slices"
)

// A ring is a sequence in a circular buffer. Adding or removing items moves
// those on the shorter side, and so none at either end. The zero value is empty.
type ring[T any] struct {
	slots []T // empty, or a power of two long
	first int // the slot of item 0
	len   int
}

// at returns the item at a position. The pointer is valid until an item is added
// or removed.
func (r *ring[T]) at(i int) *T { return &r.slots[r.slot(i)] }

func (r *ring[T]) slot(i int) int { return (r.first + i) & (len(r.slots) - 1) }

// insert adds items, the first of which gets position at.
func (r *ring[T]) insert(at int, items ...T) {
	n := len(items)
	if r.len+n > len(r.slots) {
		r.resize(r.len + n)
	}
	if at < r.len-at {
		r.first = r.slot(-n)
		r.move(0, n, at)
	} else {
		r.move(at+n, at, r.len-at)
	}
	r.len += n
	for i, item := range items {
		*r.at(at + i) = item
	}
}

// remove removes the items from one position up to another.
func (r *ring[T]) remove(from, to int) {
	n := to - from
	if from < r.len-to {
		r.move(n, 0, from)
		r.clear(0, n)
		r.first = r.slot(n)
	} else {
		r.move(from, to, r.len-to)
		r.clear(r.len-n, r.len)
	}
	const keptSlots = 8
	if r.len -= n; len(r.slots) > keptSlots && 4*r.len < len(r.slots) {
		r.resize(max(2*r.len, keptSlots))
	}
}

// removeEach removes the items at some positions, which must ascend, in one pass.
func (r *ring[T]) removeEach(positions []int) {
	end := positions[0]
	for i, at := range positions[1:] {
		kept := at - positions[i] - 1
		r.move(end, positions[i]+1, kept)
		end += kept
	}
	r.remove(end, end+len(positions))
}

// insertEach adds items in one pass, so that they get the given positions, which must ascend.
func (r *ring[T]) insertEach(positions []int, items []T) {
	end := positions[len(positions)-1] + 1 - len(positions)
	r.insert(end, items...)
	for i, at := range slices.Backward(positions) {
		*r.at(at) = items[i]
		if i > 0 {
			kept := at - positions[i-1] - 1
			end -= kept
			r.move(at-kept, end, kept)
		}
	}
}

// slice returns a copy of the items from one position up to another.
func (r *ring[T]) slice(from, to int) []T {
	items := make([]T, to-from)
	for i := range items {
		items[i] = *r.at(from + i)
	}
	return items
}

func (r *ring[T]) clone() ring[T] { return ring[T]{slices.Clone(r.slots), r.first, r.len} }

// move copies n items from src to dst. The two may overlap.
func (r *ring[T]) move(dst, src, n int) {
	if dst < src {
		for i := range n {
			*r.at(dst + i) = *r.at(src + i)
		}
		return
	}
	for i := n - 1; i >= 0; i-- {
		*r.at(dst + i) = *r.at(src + i)
	}
}

// clear lets go of what vacated slots point to.
func (r *ring[T]) clear(from, to int) {
	var zero T
	for i := from; i < to; i++ {
		*r.at(i) = zero
	}
}

// resize moves to the smallest buffer that has room for n items.
func (r *ring[T]) resize(n int) {
	slots := make([]T, 1<<bits.Len(uint(n-1)))
	copied := copy(slots[:r.len], r.slots[r.first:])
	copy(slots[copied:r.len], r.slots)
	r.slots, r.first = slots, 0
}
