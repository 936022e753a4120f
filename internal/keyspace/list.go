package keyspace

import (
	"iter"
	"slices"
)

// An End is one of the two ends of a list or a sorted set.
type End uint8

// The ends.
const (
	Front End = iota // the left, or the lowest score
	Back
)

// A List is a key that holds a list, or nothing.
type List struct{ handle[*listData] }

// List returns the list at key, or ErrWrongType.
func (db DB) List(key string) (l List, err error) {
	err = l.open(db, key)
	return l, err
}

// Len returns the number of elements.
func (l *List) Len() int {
	if l.data == nil {
		return 0
	}
	return l.data.elements.len
}

// At returns the element at a position below Len.
func (l *List) At(i int) string { return l.data.elements.at(i).value }

// From yields the elements and their positions, starting at one end. The list
// must not change meanwhile.
func (l *List) From(end End) iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		for i := range l.Len() {
			if end == Back {
				i = l.Len() - 1 - i
			}
			if !yield(i, l.At(i)) {
				return
			}
		}
	}
}

// Set replaces the element at a position below Len.
func (l *List) Set(i int, value string) {
	elements := &l.data.elements
	old := *elements.at(i)
	elements.at(i).value = value
	l.putLabelled(*elements.at(i))
	l.changed(l.data, len(value)-len(old.value), func() { *elements.at(i) = old })
}

// Push adds an element at one end.
func (l *List) Push(end End, value string) {
	if end == Front {
		l.Insert(0, value)
	} else {
		l.Insert(l.Len(), value)
	}
}

// Insert adds an element at a position up to Len.
func (l *List) Insert(i int, value string) {
	if l.data == nil {
		l.create(new(listData))
	}
	elements, added := &l.data.elements, labelled{l.newLabel(i), value}
	elements.insert(i, added)
	l.putLabelled(added)
	l.changed(l.data, added.size(), func() { elements.remove(i, i+1) })
}

// Pop removes up to n elements from one end, and returns them, outermost first.
func (l *List) Pop(end End, n int) []string {
	if n = min(n, l.Len()); n == 0 {
		return nil
	}
	values := make([]string, 0, n)
	for _, value := range l.From(end) {
		if values = append(values, value); len(values) == n {
			break
		}
	}
	if end == Front {
		l.Trim(n, l.Len())
	} else {
		l.Trim(0, l.Len()-n)
	}
	return values
}

// Trim keeps only the elements from one position up to another. The key must
// exist. As in Redis, it counts as changed even if all of them are kept.
func (l *List) Trim(from, to int) {
	if from == to {
		l.emptied()
		return
	}
	elements := &l.data.elements
	front, back := elements.slice(0, from), elements.slice(to, elements.len)
	elements.remove(to, elements.len)
	elements.remove(0, from)
	l.changed(l.data, -l.deleteLabelled(front)-l.deleteLabelled(back), func() {
		elements.insert(0, front...)
		elements.insert(to, back...)
	})
}

// Remove removes the elements that equal value, starting at one end, and returns
// how many. A positive limit is the most to remove.
func (l *List) Remove(value string, end End, limit int) int {
	var positions []int
	for i, element := range l.From(end) {
		if element != value {
			continue
		}
		if positions = append(positions, i); len(positions) == limit {
			break
		}
	}
	switch len(positions) {
	case 0:
	case l.Len():
		l.emptied()
	default:
		slices.Sort(positions)
		elements, removed := &l.data.elements, make([]labelled, len(positions))
		for i, at := range positions {
			removed[i] = *elements.at(at)
		}
		elements.removeEach(positions)
		l.changed(l.data, -l.deleteLabelled(removed), func() { elements.insertEach(positions, removed) })
	}
	return len(positions)
}

func (l *List) putLabelled(e labelled) { l.putElement(l.data, e.label.name(), e.value) }

// deleteLabelled deletes the rows of some elements, and returns their size.
func (l *List) deleteLabelled(elements []labelled) (size int) {
	for _, e := range elements {
		l.deleteElement(l.data, e.label.name())
		size += e.size()
	}
	return size
}

// listData is a list. Its rows are its elements, named by their labels.
type listData struct {
	header
	elements ring[labelled]
}

// A labelled is an element of a list.
type labelled struct {
	label label
	value string
}

const labelledOverhead = 32

func (e labelled) size() int { return labelledOverhead + len(e.value) }

func (*listData) encoding() encoding { return encodingList }
func (d *listData) packable() bool   { return d.fitsPacked(d.elements.len, labelledOverhead) }

func (d *listData) rows() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for i := range d.elements.len {
			if e := d.elements.at(i); !yield(e.label.name(), e.value) {
				return
			}
		}
	}
}

func (d *listData) load(name, value string) error {
	n, ok := decodeUint64(name)
	e, end := labelled{label(n), value}, d.elements.len
	if !ok || end > 0 && e.label <= d.label(end-1) {
		return errBadRow
	}
	d.elements.insert(end, e)
	d.bytes += int64(e.size())
	return nil
}

func (d *listData) clone() collection {
	return &listData{header: header{bytes: d.bytes}, elements: d.elements.clone()}
}
