package lualib

import (
	"iter"
	"math"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

// About what each thing takes of Go's heap, in bytes.
const (
	tableSize = 112
	itemSize  = 48  // a value, its place in an array and its place in a builder
	indexSize = 480 // the maps of a table that has other keys than 1 to n
	entrySize = 160 // one such key
)

// pairs iterates as Lua's pairs does, from the entry after key.
func pairs(L *lua.LState, t *lua.LTable, key lua.LValue) iter.Seq2[lua.LValue, lua.LValue] {
	return func(yield func(key, value lua.LValue) bool) {
		for k, v := lua51.Next(L, t, key); k != lua.LNil && yield(k, v); k, v = lua51.Next(L, t, k) {
			lua51.Poll(L)
		}
	}
}

// measure returns the number of keys in t and the last of them, if all are array
// indexes.
func measure(L *lua.LState, t *lua.LTable) (count, last int, ok bool) {
	// Next starts with these too, but allocates for each.
	for t.RawGetInt(count+1) != lua.LNil {
		count++
	}
	after := lua.LNil
	if last = count; last > 0 {
		after = lua.LNumber(last)
	}
	for key := range pairs(L, t, after) {
		n, _ := key.(lua.LNumber)
		if n < 1 || n > math.MaxInt32 || n != lua.LNumber(int(n)) {
			return 0, 0, false
		}
		count, last = count+1, max(last, int(n))
	}
	return count, last, true
}

// item returns t[i].
func item(L *lua.LState, t *lua.LTable, i int) lua.LValue {
	if v := t.RawGetInt(i); v != lua.LNil {
		return v
	}
	return lua51.RawGet(L, t, lua.LNumber(i))
}

// A builder holds decoded values until their table is complete. Each table then
// gets the size that it needs, whatever the input declared.
type builder struct {
	L    *lua.LState
	held []lua.LValue
}

func newBuilder(L *lua.LState) builder { return builder{L, make([]lua.LValue, 0, 16)} }

func (b *builder) hold(v lua.LValue) {
	lua51.Charge(b.L, itemSize)
	b.held = append(b.held, v)
}

// take returns the values held from start on, and lets go of them.
func (b *builder) take(start int) []lua.LValue {
	values := b.held[start:]
	b.held = b.held[:start]
	return values
}

// array makes a table of the values held from start on.
func (b *builder) array(start int) *lua.LTable {
	items := b.take(start)
	// A table must not end in nils, or each look at its length walks over them.
	for len(items) > 0 && items[len(items)-1] == lua.LNil {
		items = items[:len(items)-1]
	}
	lua51.Charge(b.L, tableSize)
	t := b.L.CreateTable(len(items), 0)
	for i, v := range items {
		lua51.Poll(b.L)
		t.RawSetInt(i+1, v)
	}
	return t
}

// object makes a table of the keys and values that are held, in turn, from start on.
func (b *builder) object(start int) *lua.LTable {
	items := b.take(start)
	lua51.Charge(b.L, tableSize+min(len(items), 1)*indexSize)
	t := b.L.CreateTable(0, len(items)/2)
	for i := 0; i < len(items); i += 2 {
		if key, ok := items[i].(lua.LString); ok && items[i+1] != lua.LNil {
			lua51.Charge(b.L, entrySize)
			t.RawSetString(string(key), items[i+1]) // quicker, and safe in a new table
		} else {
			lua51.RawSet(b.L, t, items[i], items[i+1])
		}
	}
	return t
}
