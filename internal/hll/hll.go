// Package hll reads and changes HyperLogLogs in Redis's string format.
//
// A value is a header and 16,384 registers. The header is "HYLL", the encoding,
// three spare bytes, and the last count in eight bytes, little-endian, whose top
// bit is set once it is stale. The registers are either dense, at six bits each,
// or sparse, in runs.
package hll

import (
	"encoding/binary"
	"errors"
	"strings"
)

// Errors, worded as replies.
var (
	ErrWrongType = errors.New("WRONGTYPE Key is not a valid HyperLogLog string value.")
	ErrCorrupt   = errors.New("INVALIDOBJ Corrupted HLL object detected")
)

const (
	indexBits    = 14
	numRegisters = 1 << indexBits
	registerBits = 6
	registerMask = 1<<registerBits - 1

	magic      = "HYLL"
	encodingAt = 4
	countAt    = 8
	staleAt    = 15
	staleBit   = 0x80

	dense  = 0
	sparse = 1

	denseSize = HeaderSize + numRegisters*registerBits/8
)

const (
	// HeaderSize is the length of a Header.
	HeaderSize = 16
	// MaxSize is more than the length of any value that is not corrupt.
	MaxSize = HeaderSize + 2*numRegisters + 1
)

// A Header is the start of a value.
type Header string

// ParseHeader checks the first HeaderSize bytes of a value of some length.
func ParseHeader(start string, length int) (Header, error) {
	h := Header(start)
	if len(h) < HeaderSize || !strings.HasPrefix(start, magic) || h[encodingAt] > sparse || h.Dense() && length != denseSize {
		return "", ErrWrongType
	}
	return h, nil
}

// Dense reports whether the value is dense.
func (h Header) Dense() bool { return h[encodingAt] == dense }

// Count returns the count that was last stored, and whether it still holds.
func (h Header) Count() (n int64, fresh bool) {
	n = int64(binary.LittleEndian.Uint64([]byte(h[countAt:])))
	return n, n >= 0
}

// WithCount returns the header with a new count.
func (h Header) WithCount(n int64) Header {
	return Header(binary.LittleEndian.AppendUint64([]byte(h[:countAt]), uint64(n)))
}

// A Sketch is a whole value, whose header has been checked.
type Sketch []byte

// New returns an empty Sketch.
func New() Sketch {
	s := make(Sketch, HeaderSize)
	copy(s, magic)
	s[encodingAt] = sparse
	s[staleAt] = staleBit
	return run{length: numRegisters}.appendTo(s)
}

// Add adds elements, and reports whether that changed anything.
func (s *Sketch) Add(elements []string) (changed bool, err error) {
	for _, element := range elements {
		raised, err := s.raise(locate(element))
		if err != nil {
			return false, err
		}
		changed = changed || raised
	}
	if changed {
		markStale(s)
	}
	return changed, nil
}

// Absorb adds everything that a Union has seen. The result is dense if any of the
// Union's parts was.
func (s *Sketch) Absorb(u *Union) error {
	if u.dense {
		if err := s.makeDense(); err != nil {
			return err
		}
	}
	for index, value := range &u.registers {
		if value == 0 {
			continue
		}
		if _, err := s.raise(index, value); err != nil {
			return err
		}
	}
	markStale(s)
	return nil
}

// Byte implements Bytes.
func (s *Sketch) Byte(offset int) byte { return (*s)[offset] }

// SetByte implements Bytes.
func (s *Sketch) SetByte(offset int, b byte) { (*s)[offset] = b }

// raise gives a register a value, unless it has as much already.
func (s *Sketch) raise(index int, value uint8) (raised bool, err error) {
	if s.Byte(encodingAt) == dense {
		return raiseDense(s, index, value), nil
	}
	if raised, err = s.raiseSparse(index, value); !errors.Is(err, errOutgrown) {
		return raised, err
	}
	if err := s.makeDense(); err != nil {
		return false, err
	}
	return raiseDense(s, index, value), nil
}

func (s *Sketch) makeDense() error {
	var u Union
	if err := u.Add(string(*s)); err != nil {
		return err
	}
	*s = append((*s)[:HeaderSize], make([]byte, denseSize-HeaderSize)...)
	s.SetByte(encodingAt, dense)
	for index, value := range &u.registers {
		raiseDense(s, index, value)
	}
	return nil
}

// Bytes is a value that is changed where it lies.
type Bytes interface {
	Byte(offset int) byte
	SetByte(offset int, b byte)
}

// AddDense adds elements to a dense value, and reports whether that changed anything. It touches
// only the bytes that it must.
func AddDense(v Bytes, elements []string) (changed bool) {
	for _, element := range elements {
		index, value := locate(element)
		changed = raiseDense(v, index, value) || changed
	}
	if changed {
		markStale(v)
	}
	return changed
}

func markStale(v Bytes) { v.SetByte(staleAt, v.Byte(staleAt)|staleBit) }

// raiseDense gives a dense value's register a value, unless it has as much already. Registers fill
// each byte from its lowest bit.
func raiseDense(v Bytes, index int, value uint8) (raised bool) {
	at, shift := HeaderSize+index*registerBits/8, index*registerBits%8
	straddles := shift+registerBits > 8
	window := uint16(v.Byte(at))
	if straddles {
		window |= uint16(v.Byte(at+1)) << 8
	}
	if uint8(window>>shift)&registerMask >= value {
		return false
	}
	window = window&^(registerMask<<shift) | uint16(value)<<shift
	v.SetByte(at, byte(window))
	if straddles {
		v.SetByte(at+1, byte(window>>8))
	}
	return true
}
