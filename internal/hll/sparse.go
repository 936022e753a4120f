package hll

import (
	"errors"
	"slices"
)

// A run is adjacent registers of one value, in the run-length encoding of a sparse sketch. It has
// one of three forms:
//
//	00llllll            up to 64 zeros
//	01llllll llllllll   up to 16,384 zeros
//	1vvvvvll            up to 4 registers, of a value up to 32
//
// Lengths and values are stored less one.
type run struct {
	value  uint8
	length int
}

const (
	longZerosBit = 0x40
	valueBit     = 0x80

	maxShortZeros  = 64
	maxValueLength = 4
	maxSparseValue = 32

	// maxSparseSize is the default of Redis's hll-sparse-max-bytes.
	maxSparseSize = 3000
)

var errOutgrown = errors.New("the value must become dense")

// readRun returns the run that data starts with, and its size, or zero if there is none.
func readRun[T ~string | ~[]byte](data T) (r run, size int) {
	switch {
	case len(data) == 0:
	case data[0] >= valueBit:
		return run{(data[0]-valueBit)/maxValueLength + 1, int(data[0]%maxValueLength) + 1}, 1
	case data[0] < longZerosBit:
		return run{0, int(data[0]) + 1}, 1
	case len(data) > 1:
		return run{0, int(data[0]-longZerosBit)<<8 + int(data[1]) + 1}, 2
	}
	return run{}, 0
}

func (r run) appendTo(data []byte) []byte {
	n := r.length - 1
	switch {
	case r.length == 0:
		return data
	case r.value > 0:
		return append(data, valueBit+(r.value-1)*maxValueLength+byte(n))
	case r.length <= maxShortZeros:
		return append(data, byte(n))
	default:
		return append(data, longZerosBit+byte(n>>8), byte(n))
	}
}

// shortLengths holds the length of each run of one byte, by that byte.
var shortLengths = func() (lengths [256]uint8) {
	for b := range lengths {
		r, _ := readRun([]byte{byte(b)})
		lengths[b] = uint8(r.length)
	}
	return lengths
}()

// seek returns the offsets of the run that holds a register and of the one before,
// and the register's index within its run. Adding spends nearly all its time here,
// and a branch between zeros and values would be mispredicted half the time.
func (s *Sketch) seek(index int) (previous, at, within int) {
	data := *s
	previous, at = HeaderSize, HeaderSize
	for at < len(data) {
		length, size := int(shortLengths[data[at]]), 1
		if length == 0 {
			var r run
			r, size = readRun(data[at:])
			length = r.length
		}
		if index < length || size == 0 {
			break
		}
		previous = at
		at += size
		index -= length
	}
	return previous, at, index
}

// raiseSparse splits the run that holds a register around it.
func (s *Sketch) raiseSparse(index int, value uint8) (raised bool, err error) {
	if value > maxSparseValue {
		return false, errOutgrown
	}
	previous, at, index := s.seek(index)
	r, size := readRun((*s)[at:])
	if size == 0 {
		return false, ErrCorrupt
	}
	if r.value >= value {
		return false, nil
	}
	parts := make([]byte, 0, 5)
	for _, part := range []run{{r.value, index}, {value, 1}, {r.value, r.length - index - 1}} {
		parts = part.appendTo(parts)
	}
	if grown := len(parts) - size; grown > 0 && len(*s)+grown > maxSparseSize {
		return false, errOutgrown
	}
	*s = slices.Replace(*s, at, at+size, parts...)
	s.joinRuns(previous)
	return true, nil
}

// joinRuns joins neighbours of one value, from an offset on. It takes just as many
// steps as Redis does, so that both end with the same bytes, and turn dense together.
func (s *Sketch) joinRuns(at int) {
	const steps = 5
	for range steps {
		r, size := readRun((*s)[at:])
		next, _ := readRun((*s)[at+size:])
		if r.length += next.length; r.value > 0 && r.value == next.value && r.length <= maxValueLength {
			*s = slices.Replace(*s, at, at+2, r.appendTo(nil)...)
		} else {
			at += size
		}
	}
}
