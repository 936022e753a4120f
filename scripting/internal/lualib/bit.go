package lualib

import (
	"encoding/binary"
	"encoding/hex"
	"math"
	"math/bits"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

func bitLibrary(L *lua.LState) *lua.LTable {
	return newLibrary(L, map[string]lua.LGFunction{
		"tobit":   bitUnary(func(x uint32) uint32 { return x }),
		"bnot":    bitUnary(func(x uint32) uint32 { return ^x }),
		"bswap":   bitUnary(bits.ReverseBytes32),
		"band":    bitFold(func(x, y uint32) uint32 { return x & y }),
		"bor":     bitFold(func(x, y uint32) uint32 { return x | y }),
		"bxor":    bitFold(func(x, y uint32) uint32 { return x ^ y }),
		"lshift":  bitShift(func(x uint32, n int) uint32 { return x << n }),
		"rshift":  bitShift(func(x uint32, n int) uint32 { return x >> n }),
		"arshift": bitShift(func(x uint32, n int) uint32 { return uint32(int32(x) >> n) }),
		"rol":     bitShift(bits.RotateLeft32),
		"ror":     bitShift(func(x uint32, n int) uint32 { return bits.RotateLeft32(x, -n) }),
		"tohex":   bitToHex,
	})
}

// checkBits returns argument n, rounded to even, modulo 2^32. The sum has those
// bits at the end of its mantissa. Past 2^51 it has others, as in Redis.
func checkBits(L *lua.LState, n int) uint32 {
	return uint32(math.Float64bits(lua51.CheckNumber(L, n) + (1<<52 + 1<<51)))
}

func pushBits(L *lua.LState, x uint32) int { return push(L, lua.LNumber(int32(x))) }

func bitUnary(op func(x uint32) uint32) lua.LGFunction {
	return func(L *lua.LState) int { return pushBits(L, op(checkBits(L, 1))) }
}

func bitFold(op func(x, y uint32) uint32) lua.LGFunction {
	return func(L *lua.LState) int {
		x := checkBits(L, 1)
		// Of several bad arguments, Redis names the last.
		for n := L.GetTop(); n > 1; n-- {
			x = op(x, checkBits(L, n))
		}
		return pushBits(L, x)
	}
}

func bitShift(op func(x uint32, n int) uint32) lua.LGFunction {
	return func(L *lua.LState) int { return pushBits(L, op(checkBits(L, 1), int(checkBits(L, 2)%32))) }
}

func bitToHex(L *lua.LState) int {
	digits := hex.EncodeToString(binary.BigEndian.AppendUint32(nil, checkBits(L, 1)))
	width := int64(len(digits))
	if L.GetTop() > 1 {
		width = int64(int32(checkBits(L, 2)))
	}
	if width < 0 {
		digits, width = strings.ToUpper(digits), -width
	}
	return push(L, lua.LString(digits[8-min(width, 8):]))
}
