package lualib

import (
	"slices"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

// stride is how many bytes a loop may handle between two polls.
const stride = 64 << 10

// An output is a string that is being built.
type output struct {
	L       *lua.LState
	buf     []byte
	charged int
}

// reserve must come before n bytes are appended. A few strides more may follow.
func (o *output) reserve(n int) {
	size := max(len(o.buf)+n, o.charged)
	lua51.Charge(o.L, size-o.charged)
	o.charged = size
	if size > stride && size+8*stride > cap(o.buf) {
		o.grow(size + size/2 + 8*stride)
	}
}

// grow moves a large buffer, which append would do in one long step.
func (o *output) grow(size int) {
	buf := make([]byte, 0, size)
	for chunk := range slices.Chunk(o.buf, stride) {
		lua51.Poll(o.L)
		buf = append(buf, chunk...)
	}
	o.buf = buf
}

func (o *output) write(s string) {
	o.reserve(len(s))
	for ; len(s) > stride; s = s[stride:] {
		lua51.Poll(o.L)
		o.buf = append(o.buf, s[:stride]...)
	}
	o.buf = append(o.buf, s...)
}

func (o *output) result() lua.LValue {
	var s strings.Builder
	s.Grow(len(o.buf))
	for chunk := range slices.Chunk(o.buf, stride) {
		lua51.Poll(o.L)
		s.Write(chunk)
	}
	return lua.LString(s.String())
}

// cut makes a string from part of the input. It copies, or a few bytes that were
// kept, or stored under a key, would keep the whole input alive.
func cut(L *lua.LState, s string) lua.LValue {
	if len(s) <= stride {
		lua51.Charge(L, len(s))
		return lua.LString(strings.Clone(s))
	}
	out := output{L: L}
	out.write(s)
	return out.result()
}
