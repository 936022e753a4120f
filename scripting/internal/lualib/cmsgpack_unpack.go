package lualib

import (
	"math"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

type unpacker struct {
	builder
	rest string
}

func unpackOne(L *lua.LState) int {
	offset := optInt(L, 2, 0)
	L.SetTop(min(L.GetTop(), 1))
	return unpackSome(L, 1, offset)
}

func unpackLimit(L *lua.LState) int {
	limit, offset := lua51.CheckInt(L, 2), optInt(L, 3, 0)
	L.SetTop(1)
	return unpackSome(L, limit, offset)
}

// unpackSome returns the offset to go on from, or -1 at the end, and up to limit
// values. If limit and offset are both zero it returns all values and no offset.
func unpackSome(L *lua.LState, limit, offset int) int {
	data := lua51.CheckString(L, 1)
	switch {
	case offset < 0 || limit < 0:
		// Redis gives the length where it speaks of the limit.
		lua51.Errorf(L, "Invalid request to unpack with offset of %d and limit of %d.", int32(offset), len(data))
	case offset > len(data):
		lua51.Errorf(L, "Start offset %d greater than input length %d.", int32(offset), len(data))
	}
	all := limit == 0 && offset == 0
	u := unpacker{newBuilder(L), data[offset:]}
	for u.rest != "" && (all || len(u.held) < limit) {
		u.hold(u.value(L.GetTop() + len(u.held)))
	}
	if all {
		return push(L, u.held...)
	}
	checkSlots(L, L.GetTop()+len(u.held)+1, "in function mp_unpack_full")
	next := -1
	if u.rest != "" {
		next = len(data) - len(u.rest)
	}
	return push(L, lua.LNumber(next)) + push(L, u.held...)
}

func checkSlots(L *lua.LState, slots int, reason string) {
	if slots > maxSlots {
		lua51.Errorf(L, "stack overflow (%s)", reason)
	}
}

func (u *unpacker) bytes(n uint64) string {
	if n > uint64(len(u.rest)) {
		lua51.Errorf(u.L, "Missing bytes in input.")
	}
	s := u.rest[:n]
	u.rest = u.rest[n:]
	return s
}

func (u *unpacker) uint(size uint64) uint64 { return readUint(u.bytes(size), true) }

// value reads a value, before which Redis would have so many slots in use.
func (u *unpacker) value(slots int) lua.LValue {
	code := u.bytes(1)[0]
	checkSlots(u.L, slots+1, "too many return values at once; use unpack_one or unpack_limit instead.")
	switch {
	case code < codeFixMap || code >= codeFixNegative:
		return lua.LNumber(int8(code))
	case code < codeFixArray:
		return u.readMap(uint64(code-codeFixMap), slots)
	case code < codeFixString:
		return u.readArray(uint64(code-codeFixArray), slots)
	case code < codeNil:
		return cut(u.L, u.bytes(uint64(code-codeFixString)))
	}
	switch code {
	case codeNil:
		return lua.LNil
	case codeFalse, codeTrue:
		return lua.LBool(code == codeTrue)
	case codeFloat32:
		return lua.LNumber(math.Float32frombits(uint32(u.uint(4))))
	case codeFloat64:
		return lua.LNumber(math.Float64frombits(u.uint(8)))
	case codeUint8, codeUint8 + 1, codeUint8 + 2, codeUint8 + 3:
		// From 2^63 on, these are negative in Redis too.
		return lua.LNumber(int64(u.uint(1 << (code - codeUint8))))
	case codeInt8, codeInt8 + 1, codeInt8 + 2, codeInt8 + 3:
		size := uint64(1) << (code - codeInt8)
		return lua.LNumber(extendSign(u.uint(size), int(size)))
	case codeString8, codeString8 + 1, codeString8 + 2:
		return cut(u.L, u.bytes(u.uint(1<<(code-codeString8))))
	case codeArray16, codeArray16 + 1:
		return u.readArray(u.uint(2<<(code-codeArray16)), slots)
	case codeMap16, codeMap16 + 1:
		return u.readMap(u.uint(2<<(code-codeMap16)), slots)
	}
	// Redis knows neither binary nor extension values.
	lua51.Errorf(u.L, "Bad data format in input.")
	return nil
}

func (u *unpacker) readArray(n uint64, slots int) lua.LValue {
	checkSlots(u.L, slots+2, "in function mp_decode_to_lua_array")
	start := len(u.held)
	for range n {
		u.hold(u.value(slots + 2))
	}
	return u.array(start)
}

func (u *unpacker) readMap(n uint64, slots int) lua.LValue {
	start := len(u.held)
	for range n {
		key := u.value(slots + 1)
		u.hold(key)
		u.hold(u.value(slots + 2))
		// These come before any fault in the next entry, and have no position.
		if key == lua.LNil {
			lua51.Raise(u.L, lua.LString("table index is nil"))
		}
		if f, _ := key.(lua.LNumber); math.IsNaN(float64(f)) {
			lua51.Raise(u.L, lua.LString("table index is NaN"))
		}
	}
	return u.object(start)
}
