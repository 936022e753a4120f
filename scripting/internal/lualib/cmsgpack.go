package lualib

import (
	"math"
	"slices"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

// The first bytes of MessagePack's values. A fix code has the value or the length
// in its low bits. Each code for 8 bits or 16 is followed by those for wider forms.
const (
	codeFixMap      = 0x80
	codeFixArray    = 0x90
	codeFixString   = 0xa0
	codeNil         = 0xc0
	codeFalse       = 0xc2
	codeTrue        = 0xc3
	codeFloat32     = 0xca
	codeFloat64     = 0xcb
	codeUint8       = 0xcc
	codeInt8        = 0xd0
	codeString8     = 0xd9
	codeArray16     = 0xdc
	codeMap16       = 0xde
	codeFixNegative = 0xe0
)

// maxPackDepth is the depth at which a table is packed as nil, which ends cycles.
const maxPackDepth = 16

func cmsgpackLibrary(L *lua.LState, scratch []byte) *lua.LTable {
	library := newLibrary(L, map[string]lua.LGFunction{
		"pack":         func(L *lua.LState) int { return packAll(L, scratch) },
		"unpack":       func(L *lua.LState) int { return unpackSome(L, 0, 0) },
		"unpack_one":   unpackOne,
		"unpack_limit": unpackLimit,
	})
	library.RawSetString("_NAME", lua.LString("cmsgpack"))
	library.RawSetString("_VERSION", lua.LString("lua-cmsgpack 0.4.0"))
	return library
}

type packer struct{ output }

func packAll(L *lua.LState, scratch []byte) int {
	switch {
	case L.GetTop() == 0:
		lua51.ArgError(L, 0, "MessagePack pack needs input.")
	case 2*L.GetTop() > maxSlots:
		lua51.ArgError(L, 0, "Too many arguments for MessagePack pack.")
	}
	p := packer{output{L: L, buf: scratch}}
	for i := range L.GetTop() {
		p.value(L.Get(i+1), 0)
	}
	return push(L, p.result())
}

func (p *packer) value(v lua.LValue, depth int) {
	const longestHead = 9
	p.reserve(longestHead)
	switch v := v.(type) {
	case lua.LString:
		p.string(string(v))
	case lua.LNumber:
		p.number(float64(v))
	case lua.LBool:
		code := byte(codeFalse)
		if v {
			code = codeTrue
		}
		p.buf = append(p.buf, code)
	case *lua.LTable:
		p.table(v, depth)
	default:
		p.buf = append(p.buf, codeNil)
	}
}

// appendHead appends a code, and n in so many bytes.
func appendHead(buf []byte, code byte, n uint64, size int) []byte {
	return appendUint(append(buf, code), n, size, true)
}

func (p *packer) string(s string) {
	switch n := uint64(len(s)); {
	case n < 32:
		p.buf = append(p.buf, codeFixString|byte(n))
	case n <= math.MaxUint8:
		p.buf = appendHead(p.buf, codeString8, n, 1)
	case n <= math.MaxUint16:
		p.buf = appendHead(p.buf, codeString8+1, n, 2)
	default:
		p.buf = appendHead(p.buf, codeString8+2, n, 4)
	}
	p.write(s)
}

func (p *packer) number(f float64) {
	switch n := toInt64(f); {
	case float64(n) == f:
		p.integer(n)
	case float64(float32(f)) == f:
		p.buf = appendHead(p.buf, codeFloat32, uint64(math.Float32bits(float32(f))), 4)
	default:
		p.buf = appendHead(p.buf, codeFloat64, math.Float64bits(f), 8)
	}
}

func (p *packer) integer(n int64) {
	if -32 <= n && n <= math.MaxInt8 {
		p.buf = append(p.buf, byte(n))
		return
	}
	code, needed := byte(codeUint8), uint64(n)
	if n < 0 {
		code, needed = codeInt8, uint64(^n)<<1 // one more bit, for the sign
	}
	size := 1
	for needed>>(8*size) != 0 {
		code, size = code+1, size*2
	}
	p.buf = appendHead(p.buf, code, uint64(n), size)
}

func (p *packer) table(t *lua.LTable, depth int) {
	if depth == maxPackDepth {
		p.buf = append(p.buf, codeNil)
		return
	}
	if count, last, ok := measure(p.L, t); ok && count == last {
		p.buf = appendCount(p.buf, codeFixArray, codeArray16, count)
		for i := range count {
			p.value(item(p.L, t, i+1), depth+1)
		}
		return
	}
	// To move the entries for their count is cheaper than to visit them twice.
	start, count := len(p.buf), 0
	for key, value := range pairs(p.L, t, lua.LNil) {
		p.value(key, depth+1)
		p.value(value, depth+1)
		count++
	}
	var head [5]byte
	p.buf = slices.Insert(p.buf, start, appendCount(head[:0], codeFixMap, codeMap16, count)...)
}

func appendCount(buf []byte, fix, code16 byte, n int) []byte {
	switch {
	case n < 16:
		return append(buf, fix|byte(n))
	case n <= math.MaxUint16:
		return appendHead(buf, code16, uint64(n), 2)
	}
	return appendHead(buf, code16+1, uint64(n), 4)
}
