package keyspace

import (
	"slices"
	"sort"
)

// A rankTree keeps the elements of a sorted set in order, and finds the rank of
// an element, or the element of a rank, in logarithmic time.
//
// It is an order-statistic tree: a B+tree whose nodes know their sizes. Each node is a rankTree
// too, so a small one is little more than a slice. The zero value is empty.
type rankTree struct {
	// items holds a leaf's elements, or else the last element of each child.
	items    []Scored
	children []rankTree // nil in a leaf
	size     int        // the number of elements in all leaves
}

// The limits on the items of a node. The root may have fewer.
const (
	minNodeItems = 16
	maxNodeItems = 63
)

// search returns the rank of the first element for which reached is true, or
// size. reached must then be true for all later ones.
func (r *rankTree) search(reached func(Scored) bool) (rank int) {
	for {
		i := sort.Search(len(r.items), func(i int) bool { return reached(r.items[i]) })
		if r.children == nil {
			return rank + i
		}
		if i == len(r.items) {
			return rank + r.size
		}
		rank += sizeOf(r.children[:i])
		r = &r.children[i]
	}
}

// rank returns the number of elements that come before e.
func (r *rankTree) rank(e Scored) int {
	return r.search(func(other Scored) bool { return other.Compare(e) >= 0 })
}

// at returns the element of a rank below size.
func (r *rankTree) at(rank int) Scored {
	for r.children != nil {
		var i int
		i, rank = r.locate(rank)
		r = &r.children[i]
	}
	return r.items[rank]
}

// walk yields the elements from one rank up to another, starting at one end of
// that range. It reports whether yield wants more.
func (r *rankTree) walk(from, to int, end End, yield func(Scored) bool) bool {
	for from < to {
		next := from
		if end == Back {
			next = to - 1
		}
		n := 1
		if r.children == nil {
			if !yield(r.items[next]) {
				return false
			}
		} else {
			i, within := r.locate(next)
			child, offset := &r.children[i], next-within
			lo, hi := max(from-offset, 0), min(to-offset, child.size)
			if !child.walk(lo, hi, end, yield) {
				return false
			}
			n = hi - lo
		}
		if end == Back {
			to -= n
		} else {
			from += n
		}
	}
	return true
}

// add adds an element that is not there.
func (r *rankTree) add(e Scored) {
	r.insertAt(r.rank(e), e)
	if len(r.items) > maxNodeItems {
		*r = rankTree{items: make([]Scored, 1), children: []rankTree{*r}, size: r.size}
		r.rebalance(0)
	}
}

// remove removes the element of a rank below size.
func (r *rankTree) remove(rank int) {
	r.removeAt(rank)
	if len(r.children) == 1 {
		*r = r.children[0]
	}
}

func (r *rankTree) clone() rankTree {
	c := rankTree{slices.Clone(r.items), slices.Clone(r.children), r.size}
	for i := range c.children {
		c.children[i] = c.children[i].clone()
	}
	return c
}

// locate returns the child that holds a rank, or else the last one, and the rank
// within that child.
func (r *rankTree) locate(rank int) (i, within int) {
	for ; i < len(r.children)-1 && rank >= r.children[i].size; i++ {
		rank -= r.children[i].size
	}
	return i, rank
}

func (r *rankTree) insertAt(rank int, e Scored) {
	r.size++
	if r.children == nil {
		r.items = slices.Insert(r.items, rank, e)
		return
	}
	i, within := r.locate(rank)
	r.children[i].insertAt(within, e)
	r.rebalance(i)
}

func (r *rankTree) removeAt(rank int) {
	r.size--
	if r.children == nil {
		r.items = slices.Delete(r.items, rank, rank+1)
		return
	}
	i, within := r.locate(rank)
	r.children[i].removeAt(within)
	r.rebalance(i)
}

// rebalance brings a child that has changed back within the limits, and notes its
// last element.
func (r *rankTree) rebalance(i int) {
	if len(r.children[i].items) < minNodeItems {
		i = max(i-1, 0)
		left, right := &r.children[i], &r.children[i+1]
		left.items = append(left.items, right.items...)
		left.children = append(left.children, right.children...)
		left.size += right.size
		r.items, r.children = slices.Delete(r.items, i+1, i+2), slices.Delete(r.children, i+1, i+2)
	}
	if child := r.children[i]; len(child.items) > maxNodeItems {
		half := len(child.items) / 2
		left, right := child.part(0, half), child.part(half, len(child.items))
		r.items = slices.Insert(r.items, i+1, right.last())
		r.children = slices.Replace(r.children, i, i+1, left, right)
	}
	r.items[i] = r.children[i].last()
}

// part returns a new node with some of the items.
func (r *rankTree) part(from, to int) rankTree {
	p := rankTree{items: slices.Clone(r.items[from:to]), size: to - from}
	if r.children != nil {
		p.children = slices.Clone(r.children[from:to])
		p.size = sizeOf(p.children)
	}
	return p
}

func (r *rankTree) last() Scored { return r.items[len(r.items)-1] }

func sizeOf(nodes []rankTree) (size int) {
	for i := range nodes {
		size += nodes[i].size
	}
	return size
}
