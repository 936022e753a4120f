package datacmd

import (
	"maps"
	"slices"

	"github.com/moonsett/moonsett/internal/keyspace"
)

// A patch gathers changes to scattered bytes of a string. Written one by one,
// each of them would store a whole page.
type patch struct {
	target  *keyspace.String
	changed map[int]byte
}

// Byte returns a byte as the patch leaves it. Those past the end are zero.
func (p *patch) Byte(offset int) byte {
	if b, ok := p.changed[offset]; ok {
		return b
	}
	return byteAt(p.target, offset)
}

// SetByte changes a byte. One past the end makes the string grow.
func (p *patch) SetByte(offset int, b byte) {
	if offset < p.target.Len() && b == p.Byte(offset) {
		return
	}
	if p.changed == nil {
		p.changed = map[int]byte{}
	}
	p.changed[offset] = b
}

// apply writes the changes, and near ones together. It starts at the end, so that
// the string grows at most once.
func (p *patch) apply() {
	const near = 2 << 10
	for offsets := slices.Sorted(maps.Keys(p.changed)); len(offsets) > 0; {
		first := len(offsets) - 1
		for first > 0 && offsets[first]-offsets[first-1] <= near {
			first--
		}
		from, to := offsets[first], offsets[len(offsets)-1]+1
		part := make([]byte, to-from)
		copy(part, sliceWithin(p.target, from, to))
		for _, offset := range offsets[first:] {
			part[offset-from] = p.changed[offset]
		}
		p.target.WriteAt(from, string(part))
		offsets = offsets[:first]
	}
}

// byteAt returns a byte of s, or zero past its end.
func byteAt(s *keyspace.String, offset int) byte {
	if offset >= s.Len() {
		return 0
	}
	return s.Slice(offset, offset+1)[0]
}

// sliceWithin returns as much of a range as s has.
func sliceWithin(s *keyspace.String, from, to int) string {
	return s.Slice(min(from, s.Len()), min(to, s.Len()))
}
