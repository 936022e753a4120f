package lualib

import (
	"slices"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

// stride is how many bytes a loop may handle between two polls.
const stride = 64 << 10

// A meter counts the memory of a result while it is being built.
type meter struct {
	L             *lua.LState
	used, charged int
}

// add asks for more bytes, and ends the run if it has none or was interrupted.
func (m *meter) add(bytes int) {
	if m.used += bytes; m.used <= m.charged {
		lua51.Poll(m.L)
		return
	}
	// The VM cannot see an unfinished result, so each charge is for all of it.
	m.charged = m.used + m.used/4 + 128
	lua51.Charge(m.L, m.charged)
}

// cut makes a string from part of the input. It copies, or a few bytes that were
// kept, or stored under a key, would keep the whole input alive.
func (m *meter) cut(s string) lua.LValue {
	m.add(len(s))
	return lua.LString(strings.Clone(s))
}

// An output is a string that is being built.
type output struct {
	meter
	buf []byte
}

func newOutput(L *lua.LState, scratch []byte) output { return output{meter{L: L}, scratch} }

// reserve must come before n bytes are appended. A few more do no harm.
func (o *output) reserve(n int) {
	o.add(max(0, len(o.buf)+n-o.used))
	o.buf = slices.Grow(o.buf, n)
}

func (o *output) write(s string) {
	o.reserve(len(s))
	o.buf = append(o.buf, s...)
}

func (o *output) result() lua.LValue { return lua.LString(o.buf) }
