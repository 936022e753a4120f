package lualib

import (
	"cmp"
	"math"
	"math/bits"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

const (
	maxIntegerSize  = 32
	nativeAlignment = 8
)

// fields gives the size of each option. If it has a maxSize, digits may give another.
var fields = [256]struct{ size, maxSize int }{
	'x': {size: 1}, 'c': {1, math.MaxInt32},
	'b': {size: 1}, 'h': {size: 2}, 'i': {4, maxIntegerSize}, 'l': {size: 8},
	'B': {size: 1}, 'H': {size: 2}, 'I': {4, maxIntegerSize}, 'L': {size: 8}, 'T': {size: 8},
	'f': {size: 4}, 'd': {size: 8},
}

func structLibrary(L *lua.LState, scratch []byte) *lua.LTable {
	return newLibrary(L, map[string]lua.LGFunction{
		"pack":   func(L *lua.LState) int { return structPack(L, scratch) },
		"unpack": structUnpack,
		"size":   structSize,
	})
}

// A layout reads a format, one option at a time.
type layout struct {
	L         *lua.LState
	rest      string
	bigEndian bool
	alignment int

	option byte
	size   int // zero if it depends on the value, or the option has none
}

func checkLayout(L *lua.LState) layout {
	return layout{L: L, rest: cString(lua51.CheckString(L, 1)), alignment: 1}
}

func (l *layout) next() bool {
	if l.rest == "" {
		return false
	}
	lua51.Poll(l.L)
	l.option, l.rest = l.rest[0], l.rest[1:]
	field := fields[l.option]
	l.size = field.size
	if field.maxSize > 0 {
		if l.size = l.number(field.size); l.size > field.maxSize {
			lua51.Errorf(l.L, "integral size %d is larger than limit of %d", l.size, field.maxSize)
		}
	}
	return true
}

// number reads the digits after an option.
func (l *layout) number(absent int) int {
	if l.rest == "" || !digits[l.rest[0]] {
		return absent
	}
	var n int64
	for ; l.rest != "" && digits[l.rest[0]]; l.rest = l.rest[1:] {
		lua51.Poll(l.L)
		if n = n*10 + int64(l.rest[0]-'0'); n > math.MaxInt32 {
			lua51.Errorf(l.L, "integral size overflow")
		}
	}
	return int(n)
}

// padding returns the gap before the present option, if it comes at offset. The
// mask gives Redis's answer also for a size that is no power of two.
func (l *layout) padding(offset int64) int {
	if l.size == 0 || l.option == 'c' {
		return 0
	}
	unit := int64(min(l.size, l.alignment))
	mask := unit - 1
	return int((unit - offset&mask) & mask)
}

// control obeys an option that stands for no data.
func (l *layout) control() {
	switch l.option {
	case ' ':
	case '<', '>':
		l.bigEndian = l.option == '>'
	case '!':
		if l.alignment = l.number(nativeAlignment); bits.OnesCount(uint(l.alignment)) != 1 {
			lua51.Errorf(l.L, "alignment %d is not a power of 2", l.alignment)
		}
	default:
		lua51.ArgError(l.L, 1, "invalid format option '"+string([]byte{l.option})+"'")
	}
}

func structSize(L *lua.LState) int {
	var size int64
	for l := checkLayout(L); l.next(); {
		switch {
		case l.option == 's':
			lua51.ArgError(L, 1, "option 's' has no fixed size")
		case l.option == 'c' && l.size == 0:
			lua51.ArgError(L, 1, "option 'c0' has no fixed size")
		case !alnums[l.option]: // Redis passes over unknown letters and digits here
			l.control()
		}
		size += int64(l.padding(size)) + int64(l.size)
	}
	return push(L, lua.LNumber(size))
}

func structPack(L *lua.LState, scratch []byte) int {
	l, out := checkLayout(L), output{L: L, buf: scratch}
	L.Push(lua.LNil) // errors call a missing argument nil
	for arg := 2; l.next(); {
		out.reserve(2 * maxIntegerSize)
		out.buf = append(out.buf, make([]byte, l.padding(int64(len(out.buf))))...)
		switch l.option {
		case 'b', 'B', 'h', 'H', 'i', 'I', 'l', 'L', 'T', 'f', 'd':
			out.buf = appendUint(out.buf, l.toBits(lua51.CheckNumber(L, arg)), l.size, l.bigEndian)
			arg++
		case 'c', 's':
			s := lua51.CheckString(L, arg)
			arg++
			if len(s) < l.size {
				// Redis blames the argument after.
				lua51.ArgError(L, arg, "string too short")
			}
			out.write(s[:cmp.Or(l.size, len(s))])
			if l.option == 's' {
				out.write("\x00")
			}
		case 'x':
			out.write("\x00")
		default:
			l.control()
		}
	}
	return push(L, out.result())
}

func (l *layout) toBits(f float64) uint64 {
	switch l.option {
	case 'f':
		return uint64(math.Float32bits(float32(f)))
	case 'd':
		return math.Float64bits(f)
	}
	return toUint64(f)
}

func (l *layout) fromBits(n uint64) lua.LNumber {
	switch l.option {
	case 'f':
		return lua.LNumber(math.Float32frombits(uint32(n)))
	case 'd':
		return lua.LNumber(math.Float64frombits(n))
	case 'b', 'h', 'i', 'l':
		return lua.LNumber(extendSign(n, l.size))
	}
	return lua.LNumber(n)
}

// structUnpack returns the values, and then the position after them.
func structUnpack(L *lua.LState) int {
	l := checkLayout(L)
	data := lua51.CheckString(L, 2)
	position := optInt(L, 3, 1)
	if position == 0 {
		lua51.ArgError(L, 3, "offset must be 1 or greater")
	}
	offset, args := int64(position)-1, L.GetTop()
	read := func(size uint64) string {
		if uint64(offset) > uint64(len(data)) || size > uint64(len(data))-uint64(offset) {
			lua51.ArgError(L, 2, "data string too short")
		}
		offset += int64(size)
		return data[offset-int64(size) : offset]
	}
	for l.next() {
		offset += int64(l.padding(offset))
		field := read(uint64(l.size))
		checkSlots(L, L.GetTop()+2, "too many results")
		switch l.option {
		case 'b', 'B', 'h', 'H', 'i', 'I', 'l', 'L', 'T', 'f', 'd':
			L.Push(l.fromBits(readUint(field, l.bigEndian)))
		case 'c':
			if l.size == 0 {
				field = read(popSize(L, args))
			}
			L.Push(cut(L, field))
		case 's':
			s, _, ok := strings.Cut(data[offset:], "\x00")
			if !ok {
				lua51.Errorf(L, "unfinished string in data")
			}
			L.Push(cut(L, s))
			offset += int64(len(s)) + 1
		case 'x':
		default:
			l.control()
		}
	}
	L.Push(lua.LNumber(offset + 1))
	return L.GetTop() - args
}

// popSize takes back the last result, which is the size of a c0.
func popSize(L *lua.LState, args int) uint64 {
	size, ok := lua51.ToNumber(L.Get(-1))
	if !ok || L.GetTop() == args {
		lua51.Errorf(L, "format 'c0' needs a previous size")
	}
	L.Pop(1)
	return toUint64(size)
}
