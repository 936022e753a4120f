package keyspace

import (
	"slices"
)

// A table maps strings to values. Unlike a Go map it can resume a scan after
// any changes, and pick a random item fairly.
//
// The items lie in a dense slice, in the order they were added until one is
// removed. Beyond a few items there is also an open-addressing index: see layout.
// The zero value is an empty table.
type table[V any] struct {
	items []item[V]
	index []cell // nil, or at most 3/4 full
	// Without an index, tags holds a byte of each item's hash. A search then touches one
	// item, where to compare every key would cost a cache miss each.
	tags [maxUnindexed]byte
}

type item[V any] struct {
	value V // first, as a struct{} in last place would be padded
	key   string
}

// A cell of the index leads to items[ref-1]. It is free if ref is zero.
type cell struct{ hash, ref uint32 }

// maxUnindexed is the most items that are searched one by one.
const maxUnindexed = 16

func (t *table[V]) len() int { return len(t.items) }

// find returns the position of key in items, or -1.
func (t *table[V]) find(key string) int {
	hash := hashOf(key)
	if t.index == nil {
		for i, tag := range t.tags[:len(t.items)] {
			if tag == byte(hash) && t.items[i].key == key {
				return i
			}
		}
		return -1
	}
	for i := t.home(hash); t.index[i].ref != 0; i = t.next(i) {
		if c := t.index[i]; c.hash == hash && t.items[c.ref-1].key == key {
			return int(c.ref - 1)
		}
	}
	return -1
}

// get returns the value of key, or nil. The pointer is valid until an item is
// added or removed.
func (t *table[V]) get(key string) *V {
	if at := t.find(key); at >= 0 {
		return &t.items[at].value
	}
	return nil
}

// add appends an item whose key is not in the table.
func (t *table[V]) add(key string, value V) {
	// Most tables are small, and to double those would waste a third of all memory.
	if n := len(t.items); n == cap(t.items) && n >= 4 && n < 256 {
		t.items = append(slices.Grow([]item[V](nil), n+n/4), t.items...)
	}
	t.items = append(t.items, item[V]{key: key, value: value})
	t.link(len(t.items) - 1)
}

// remove removes the item at a position, and moves the last one there.
func (t *table[V]) remove(at int) {
	last := len(t.items) - 1
	if t.index != nil {
		t.unlink(at)
		if at != last {
			t.index[t.cellOf(last)].ref = uint32(at + 1)
		}
	} else {
		t.tags[at] = t.tags[last]
	}
	t.items[at], t.items[last] = t.items[last], item[V]{}
	t.items = t.items[:last]
	t.shrink()
}

// restore undoes remove: it puts an item back at a position, and the one that was there last.
func (t *table[V]) restore(at int, key string, value V) {
	t.add(key, value)
	last := len(t.items) - 1
	if t.index != nil {
		i, j := t.cellOf(at), t.cellOf(last)
		t.index[i].ref, t.index[j].ref = t.index[j].ref, t.index[i].ref
	} else {
		t.tags[at], t.tags[last] = t.tags[last], t.tags[at]
	}
	t.items[at], t.items[last] = t.items[last], t.items[at]
}

// removeInOrder removes the item at a position, and moves all later ones up. It is for small tables
// that must keep their order.
func (t *table[V]) removeInOrder(at int) {
	if t.index != nil {
		t.unlink(at)
		t.renumber(at, -1)
	} else {
		copy(t.tags[at:], t.tags[at+1:])
	}
	t.items = slices.Delete(t.items, at, at+1)
	t.shrink()
}

// insertInOrder adds an item at a position, and moves all later ones down.
func (t *table[V]) insertInOrder(at int, key string, value V) {
	t.items = slices.Insert(t.items, at, item[V]{key: key, value: value})
	t.renumber(at, +1)
	t.link(at)
}

// scan visits about count items, starting at cursor, and returns the cursor to
// go on from, or zero at the end. An item that stays in the table from the
// first call to the last is visited at least once. visit must not change t.
func (t *table[V]) scan(cursor uint32, count int, visit func(*item[V])) uint32 {
	if t.index == nil {
		for i := range t.items {
			visit(&t.items[i])
		}
		return 0
	}
	l := t.layout()
	for r := l.rangeOf(cursor); r < len(t.index); r++ {
		if count <= 0 {
			return l.firstHash(r)
		}
		for i := l.homeOfRange(r); t.index[i].ref != 0; i = t.next(i) {
			if c := t.index[i]; l.rangeOf(c.hash) == r {
				visit(&t.items[c.ref-1])
				count--
			}
		}
	}
	return 0
}

func (t *table[V]) clone() table[V] {
	return table[V]{items: slices.Clone(t.items), index: slices.Clone(t.index), tags: t.tags}
}

func (t *table[V]) layout() layout       { return layout(len(t.index)) }
func (t *table[V]) home(hash uint32) int { return t.layout().home(hash) }
func (t *table[V]) next(i int) int       { return t.layout().next(i) }

// link enters the item at a position into the index, which holds all others.
func (t *table[V]) link(at int) {
	switch {
	case t.index != nil:
		if 4*len(t.items) > 3*len(t.index) {
			t.resize(2 * len(t.index))
		}
		t.place(cell{hashOf(t.items[at].key), uint32(at + 1)})
	case len(t.items) > maxUnindexed:
		t.index = make([]cell, 2*maxUnindexed)
		for i := range t.items {
			t.place(cell{hashOf(t.items[i].key), uint32(i + 1)})
		}
	default:
		copy(t.tags[at+1:], t.tags[at:])
		t.tags[at] = byte(hashOf(t.items[at].key))
	}
}

func (t *table[V]) place(c cell) {
	i := t.home(c.hash)
	for t.index[i].ref != 0 {
		i = t.next(i)
	}
	t.index[i] = c
}

func (t *table[V]) cellOf(at int) int {
	i := t.home(hashOf(t.items[at].key))
	for t.index[i].ref != uint32(at+1) {
		i = t.next(i)
	}
	return i
}

// unlink frees the cell of the item at a position, and closes the hole by
// moving back each later cell whose search would have to cross it.
func (t *table[V]) unlink(at int) {
	hole := t.cellOf(at)
	for i := t.next(hole); t.index[i].ref != 0; i = t.next(i) {
		if t.layout().crosses(t.index[i].hash, i, hole) {
			t.index[hole], hole = t.index[i], i
		}
	}
	t.index[hole] = cell{}
}

// renumber adds delta to every reference to a position from at onwards.
func (t *table[V]) renumber(at, delta int) {
	for i, c := range t.index {
		if int(c.ref) > at {
			t.index[i].ref = uint32(int(c.ref) + delta)
		}
	}
}

func (t *table[V]) resize(cells int) {
	old := t.index
	t.index = make([]cell, cells)
	for _, c := range old {
		if c.ref != 0 {
			t.place(c)
		}
	}
}

// shrink gives memory back once the table is mostly empty.
func (t *table[V]) shrink() {
	if len(t.items) <= maxUnindexed/2 && t.index != nil {
		t.index = nil
		for i := range t.items {
			t.tags[i] = byte(hashOf(t.items[i].key))
		}
	} else if 8*len(t.items) < len(t.index) {
		t.resize(len(t.index) / 2)
	}
	if cap(t.items) > maxUnindexed && 4*len(t.items) < cap(t.items) {
		t.items = append(make([]item[V], 0, 2*len(t.items)), t.items...)
	}
}
