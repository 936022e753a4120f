package lua51

import (
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// stride is how many bytes are copied between looks for an interruption.
const stride = 1 << 20

// reserve makes room for a string of a known size.
func reserve(L *lua.LState, b *strings.Builder, size int) {
	Charge(L, stringSize+size)
	b.Grow(size)
}

// extend adds to a string for which there is room.
func extend(L *lua.LState, b *strings.Builder, s string) {
	for ; len(s) > stride; s = s[stride:] {
		Poll(L)
		b.WriteString(s[:stride])
	}
	b.WriteString(s)
}

// substring copies a part of a string, which would otherwise keep all of it alive.
func substring(L *lua.LState, s string, start, end int) lua.LValue {
	if end-start == len(s) {
		return lua.LString(s)
	}
	var b strings.Builder
	reserve(L, &b, end-start)
	extend(L, &b, s[start:end])
	return lua.LString(b.String())
}

// A buffer builds a string whose size is not known ahead. It grows by pieces, so
// that no step is long.
type buffer struct {
	L      *lua.LState
	pieces []string
	last   []byte
	size   int
}

func (b *buffer) write(s string) {
	Charge(b.L, len(s))
	b.size += len(s)
	if len(b.last)+len(s) > stride {
		b.pieces = append(b.pieces, string(b.last), s)
		b.last = b.last[:0]
		return
	}
	b.last = append(b.last, s...)
}

// during runs Lua code, and has the buffer counted meanwhile.
func (b *buffer) during(run func()) {
	vm := vmOf(b.L)
	vm.buffered += b.size
	run()
	vm.buffered -= b.size
	vm.pending = int64(b.size)
}

func (b *buffer) result() lua.LString {
	Charge(b.L, stringSize)
	var all strings.Builder
	all.Grow(b.size)
	for _, piece := range b.pieces {
		Poll(b.L)
		extend(b.L, &all, piece)
	}
	all.Write(b.last)
	return lua.LString(all.String())
}
