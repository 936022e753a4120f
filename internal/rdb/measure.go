package rdb

import (
	"errors"
	"strings"
)

// ErrTooLarge means that a payload expands beyond a limit.
var ErrTooLarge = errors.New("payload expands beyond the limit")

// elementCost is roughly the memory that an element takes beside its bytes.
const elementCost = 32

// ParseWithin returns the value in a payload of DUMP, or ErrTooLarge if that takes over limit bytes
// more than its plain form would. Compression, packing and the field names that the entries of a
// stream share can each multiply its size many times.
func ParseWithin(payload string, limit int64) (Value, error) {
	m := meter{payload: payload, left: limit}
	if int64(len(payload)) > limit/(lzfMaxRatio*elementCost) {
		var err error
		if m.d, _, err = unseal(payload); err != nil {
			return nil, err
		}
		m.value(m.d.byte())
		if m.d.err != nil {
			return nil, m.d.err
		}
	}
	v, err := Parse(payload)
	if s, ok := v.(Stream); ok && s.nameBytes() > m.left+int64(len(payload)) {
		return nil, ErrTooLarge
	}
	return v, err
}

func (s Stream) nameBytes() (n int64) {
	for entry := range s.Entries.All {
		for _, f := range entry.Fields {
			n += int64(len(f.Name))
		}
	}
	return n
}

// A meter goes through a value and keeps none of it, to see what its compressed
// strings expand to. It leaves all other checks to the decoder.
type meter struct {
	payload string
	d       *decoder
	left    int64
}

func (m *meter) value(typ byte) {
	d := m.d
	switch typ {
	case typeString:
		m.string()
	case typeList, typeSet:
		m.repeat(m.string)
	case typeHash:
		m.repeat(func() { m.string(); m.string() })
	case typeSortedSetText:
		m.repeat(func() { m.string(); d.textScore() })
	case typeSortedSet:
		m.repeat(func() { m.string(); d.binaryScore() })
	case typeSetIntset, typeHashZipmap, typeListZiplist, typeHashZiplist, typeSortedSetZiplist:
		m.oldPack()
	case typeListQuicklist:
		m.repeat(m.oldPack)
	case typeSetListpack, typeHashListpack, typeSortedSetListpack:
		m.listpack()
	case typeListQuicklist2:
		m.repeat(func() {
			if d.length() == nodePlain {
				m.string()
			} else {
				m.listpack()
			}
		})
	case typeStream1, typeStream2, typeStream3:
		m.stream(typ)
	}
}

func (m *meter) stream(typ byte) {
	d := m.d
	m.repeat(func() { m.string(); m.listpack() })
	d.length()
	d.id()
	if typ != typeStream1 {
		_, _, _ = d.id(), d.id(), d.length()
	}
	m.repeat(func() {
		m.string()
		d.id()
		if typ != typeStream1 {
			d.length()
		}
		m.repeat(func() { d.take(idSize + 8); d.length() })
		m.repeat(func() {
			m.string()
			d.take(8)
			if typ == typeStream3 {
				d.take(8)
			}
			m.repeat(func() { d.take(idSize) })
		})
	})
}

func (m *meter) repeat(item func()) {
	for n := m.d.length(); n > 0 && m.d.err == nil; n-- {
		item()
	}
}

func (m *meter) charge(bytes uint64) {
	if bytes > uint64(m.left) {
		m.d.check(ErrTooLarge)
	} else {
		m.left -= int64(bytes)
	}
}

// expand reads a string, and returns it if it was compressed.
func (m *meter) expand() []byte {
	ahead := decoder{in: strings.NewReader(m.payload[m.d.offset:])}
	if ahead.byte() != stringLZF {
		m.d.bytes()
		return nil
	}
	ahead.length()
	m.charge(ahead.length())
	return m.d.bytes()
}

func (m *meter) string() { m.expand() }

// oldPack charges for a ziplist, zipmap or intset. It assumes the worst, two bytes an element. Only
// a listpack is used for large values.
func (m *meter) oldPack() { m.charge(uint64(len(m.expand())) / 2 * elementCost) }

func (m *meter) listpack() {
	p := pack{data: m.expand()}
	var trailer []byte
	for p.take(listpackHeaderSize); p.more() && m.d.err == nil; m.charge(elementCost) {
		start := p.at
		p.listpackElement()
		trailer = appendTrailer(trailer[:0], p.at-start)
		p.take(uint64(len(trailer)))
	}
}
