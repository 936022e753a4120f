package lua51

import (
	"math"
	"slices"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// stringLibrary also makes the library the methods of strings.
func (vm *VM) stringLibrary() *lua.LTable {
	library := vm.library(functions{
		"byte":    stringByte,
		"char":    stringChar,
		"dump":    stringDump,
		"find":    stringFind,
		"format":  stringFormat,
		"gfind":   stringGMatch,
		"gmatch":  stringGMatch,
		"gsub":    stringGSub,
		"len":     func(L *lua.LState) int { return push(L, lua.LNumber(len(CheckString(L, 1)))) },
		"lower":   changeCase('A', 'Z'),
		"match":   stringMatch,
		"rep":     stringRep,
		"reverse": stringReverse,
		"sub":     stringSub,
		"upper":   changeCase('a', 'z'),
	})
	shown := vm.L.CreateTable(0, 1)
	shown.RawSetString("__index", library)
	actual := vm.L.CreateTable(0, 8)
	actual.RawSetString("__metatable", vm.Freeze(shown))
	actual.RawSetString("__index", library)
	actual.RawSetString("__unm", operator(negate))
	for event, op := range map[string]byte{"__add": '+', "__sub": '-', "__mul": '*', "__div": '/'} {
		actual.RawSetString(event, arithmetic(op, event))
	}
	vm.L.SetMetatable(lua.LString(""), actual)
	return library
}

// absolute turns a position that counts from the end into one from the start.
func absolute(position int, s string) int {
	if position < 0 {
		return max(position+len(s)+1, 0)
	}
	return position
}

// span returns the offsets of the part of s between two of Lua's positions.
func span(s string, first, last int) (start, end int) {
	end = min(absolute(last, s), len(s))
	return min(max(absolute(first, s), 1)-1, end), end
}

func stringSub(L *lua.LState) int {
	s := CheckString(L, 1)
	start, end := span(s, CheckInt(L, 2), optional(L, 3, CheckInt, -1))
	return push(L, substring(L, s, start, end))
}

func stringByte(L *lua.LState) int {
	s := CheckString(L, 1)
	first := absolute(optional(L, 2, CheckInt, 1), s)
	start, end := span(s, first, optional(L, 3, CheckInt, first))
	if L.GetTop()+end-start > maxResults {
		Errorf(L, "stack overflow (string slice too long)")
	}
	for i := start; i < end; i++ {
		L.Push(lua.LNumber(s[i]))
	}
	return end - start
}

func stringChar(L *lua.LState) int {
	var b strings.Builder
	reserve(L, &b, L.GetTop())
	for i := 1; i <= L.GetTop(); i++ {
		code := checkInt32(L, i)
		if code < 0 || code > math.MaxUint8 {
			ArgError(L, i, "invalid value")
		}
		b.WriteByte(byte(code))
	}
	return push(L, lua.LString(b.String()))
}

// stringDump gives only the signature of bytecode, since nothing can load any.
func stringDump(L *lua.LState) int {
	if checkFunction(L, 1).IsG {
		Errorf(L, "unable to dump given function")
	}
	return push(L, lua.LString("\x1bLuaQ"))
}

func stringRep(L *lua.LState) int {
	s, count := CheckString(L, 1), checkInt32(L, 2)
	if count <= 0 || s == "" {
		return push(L, lua.LString(""))
	}
	size := int(min(int64(len(s))*int64(count), math.MaxInt32-stringSize))
	var b strings.Builder
	reserve(L, &b, size)
	extend(L, &b, s)
	for b.Len() < size {
		extend(L, &b, b.String()[:min(b.Len(), size-b.Len())])
	}
	return push(L, lua.LString(b.String()))
}

// changeCase returns a function that changes the case of the given ASCII letters.
func changeCase(first, last byte) lua.LGFunction {
	return func(L *lua.LState) int {
		s := CheckString(L, 1)
		return push(L, transform(L, len(s), func(part []byte, at int) {
			for i := range part {
				if part[i] = s[at+i]; first <= part[i] && part[i] <= last {
					part[i] ^= 'a' - 'A'
				}
			}
		}))
	}
}

func stringReverse(L *lua.LState) int {
	s := CheckString(L, 1)
	return push(L, transform(L, len(s), func(part []byte, at int) {
		copy(part, s[len(s)-at-len(part):])
		slices.Reverse(part)
	}))
}

// transform builds a string of a known size, part by part.
func transform(L *lua.LState, size int, write func(part []byte, at int)) lua.LValue {
	var b strings.Builder
	reserve(L, &b, size)
	part := make([]byte, min(size, stride))
	for b.Len() < size {
		Poll(L)
		part = part[:min(len(part), size-b.Len())]
		write(part, b.Len())
		b.Write(part)
	}
	return lua.LString(b.String())
}
