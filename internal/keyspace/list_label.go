package keyspace

import (
	"encoding/binary"
	"math"
)

// A label orders the row of a list's element among the others. Positions would
// not do, as one insertion changes all that follow. Labels ascend along the
// list, and leave gaps.
//
//  1. A push takes the label one step beyond the end.
//  2. An insertion takes the middle of its gap.
//  3. If the gap is used up, the smallest aligned range of 2^k labels around it
//     that holds at most 2^(k/2) elements is spaced out evenly. A wider range
//     must be sparser, so it takes many insertions to crowd it again, and each
//     pays for a logarithmic number of rows.
//  4. A list that reaches the first or last label, as a queue does after some
//     2^39 pushes, moves back to the middle as a whole.
type label uint64

const (
	middleLabel label = 1 << 63
	lastLabel   label = math.MaxUint64
	labelStep   label = 1 << 24
)

func (l label) name() string { return encodeUint64(uint64(l)) }

// encodeUint64 returns 8 bytes that sort as the numbers do.
func encodeUint64(n uint64) string {
	var b [8]byte
	binary.BigEndian.PutUint64(b[:], n)
	return string(b[:])
}

func decodeUint64(s string) (n uint64, ok bool) {
	if len(s) != 8 {
		return 0, false
	}
	return binary.BigEndian.Uint64([]byte(s)), true
}

func (d *listData) label(i int) label { return d.elements.at(i).label }

// newLabel returns the label for an element that is about to get position i.
func (l *List) newLabel(i int) label {
	d, n := l.data, l.Len()
	switch {
	case n == 0:
		return middleLabel
	case i == 0:
		if d.label(0) < labelStep {
			l.recenter()
		}
		return d.label(0) - labelStep
	case i == n:
		if d.label(n-1) > lastLabel-labelStep {
			l.recenter()
		}
		return d.label(n-1) + labelStep
	}
	if d.label(i)-d.label(i-1) == 1 {
		l.widenGap(i - 1)
	}
	return d.label(i-1) + (d.label(i)-d.label(i-1))/2
}

func (l *List) recenter() {
	l.relabel(0, l.Len(), middleLabel-label(l.Len()/2)*labelStep, labelStep)
}

// widenGap frees a label after the element at position i.
func (l *List) widenGap(i int) {
	d := l.data
	from, to := i, i+1
	for width := label(2); ; width *= 2 {
		start := d.label(i) &^ (width - 1)
		for from > 0 && d.label(from-1) >= start {
			from--
		}
		for to < l.Len() && d.label(to)-start < width {
			to++
		}
		if n := label(to - from); n <= width/n || width == middleLabel {
			l.relabel(from, to, start, width/n)
			return
		}
	}
}

// relabel gives evenly spaced labels to the elements from one position up to
// another.
func (l *List) relabel(from, to int, start, step label) {
	elements := &l.data.elements
	old := elements.slice(from, to)
	l.deleteLabelled(old) // all of them first, since a new label may equal an old one
	for i := range old {
		e := elements.at(from + i)
		e.label = start + label(i)*step
		l.putLabelled(*e)
	}
	l.changed(l.data, 0, func() {
		for i, e := range old {
			*elements.at(from + i) = e
		}
	})
}
