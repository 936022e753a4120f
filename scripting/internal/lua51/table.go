package lua51

import (
	"math"

	lua "github.com/yuin/gopher-lua"
)

// A tableExtra is what a table needs beyond an LTable. Most have none. It is stored in the table,
// under a key that Next skips and no script can get.
//
// An LTable keeps every positive integer key in one slice, so t[67000000]=1 would
// take a gigabyte. Here the slice grows only by the key just past its end, and the
// tableExtra keeps those farther out. So:
//
//  1. A key is in the slice or far, never both.
//  2. The key just past the slice's last value is not far. LTable.Len is therefore
//     a valid length, and a sequence lies wholly in the slice.
//  3. The slice ends in few nils, since LTable.Len walks back over them.
//
// An LTable also never forgets a deleted key. The tableExtra counts that waste, and the
// table is rebuilt when it outweighs the rest.
type tableExtra struct {
	lua.LNilType // to be an LValue

	frozen bool
	far    []farEntry
	places map[int]int // in far, by key; a deleted key keeps its place, for Next

	slots     int // the most that the slice has held
	waste     int // in bytes
	tolerance int
}

type farEntry struct {
	key   int
	value lua.LValue
}

var ledgerKey lua.LValue = new(lua.LUserData)

const (
	leastTolerance = 16 << 10
	fewSlots       = 16 // which are not worth a tableExtra
)

func extraOf(t *lua.LTable) *tableExtra {
	l, _ := t.RawGetH(ledgerKey).(*tableExtra)
	return l
}

func ensureExtra(t *lua.LTable) *tableExtra {
	l := extraOf(t)
	if l == nil {
		l = &tableExtra{tolerance: leastTolerance}
		t.RawSetH(ledgerKey, l)
	}
	return l
}

// place returns where a far key is, or was before it was deleted.
func (l *tableExtra) place(key int) (int, bool) {
	if l == nil {
		return 0, false
	}
	place, ok := l.places[key]
	return place, ok
}

// newTable makes a table without the 32 slots of each kind that an LTable takes
// at its first use unless it was given a size.
func newTable(L *lua.LState, items, fields int) *lua.LTable {
	if items == 0 && fields == 0 {
		items = 4
	}
	Charge(L, tableSize+items*slotSize+hashSize(fields))
	return L.CreateTable(items, max(fields, 1))
}

// asIndex returns a key that an LTable would keep in its slice.
func asIndex(key lua.LValue) (int, bool) {
	n, ok := key.(lua.LNumber)
	if !ok || !(n >= 1 && n < lua.LNumber(lua.MaxArrayIndex)) {
		return 0, false
	}
	return int(n), lua.LNumber(int(n)) == n
}

// Len is Lua's # operator.
func Len(_ *lua.LState, t *lua.LTable) int { return t.Len() }

// RawGet is Lua's rawget. The methods of LTable miss the keys of a sparse array.
func RawGet(_ *lua.LState, t *lua.LTable, key lua.LValue) lua.LValue {
	if i, ok := asIndex(key); ok {
		return getIndex(t, i)
	}
	return t.RawGetH(key)
}

func getIndex(t *lua.LTable, i int) lua.LValue {
	if i < 1 || i >= lua.MaxArrayIndex {
		return t.RawGetH(lua.LNumber(i))
	}
	value := t.RawGetInt(i)
	if value == lua.LNil {
		l := extraOf(t)
		if place, ok := l.place(i); ok {
			return l.far[place].value
		}
	}
	return value
}

// writable returns the table's tableExtra, if any, unless the table is frozen.
func writable(L *lua.LState, t *lua.LTable) *tableExtra {
	l := extraOf(t)
	if l != nil && l.frozen {
		runError(L, "Attempt to modify a readonly table")
	}
	return l
}

// RawSet is Lua's rawset. Use it for keys that a script chose.
func RawSet(L *lua.LState, t *lua.LTable, key, value lua.LValue) {
	if i, ok := asIndex(key); ok {
		setIndex(L, t, i, value)
		return
	}
	l := writable(L, t)
	checkKey(L, key)
	switch present := t.RawGetH(key) != lua.LNil; {
	case present && value == lua.LNil:
		ensureExtra(t).waste += entrySize + weight(key)
	case !present && value == lua.LNil:
		return
	case !present:
		Charge(L, entrySize)
		l.tidy(L, t)
	}
	t.RawSetH(own(key), own(value))
}

func checkKey(L *lua.LState, key lua.LValue) {
	if key == lua.LNil {
		runError(L, "table index is nil")
	}
	if n, ok := key.(lua.LNumber); ok && math.IsNaN(float64(n)) {
		runError(L, "table index is NaN")
	}
}

// own copies a number. The machine allocates them in blocks, and one that is kept
// would keep the whole block.
func own(value lua.LValue) lua.LValue {
	if n, ok := value.(lua.LNumber); ok && (n < 0 || n >= 128 || n != lua.LNumber(int(n))) {
		return n
	}
	return value
}

func setIndex(L *lua.LState, t *lua.LTable, i int, value lua.LValue) {
	if i < 1 || i >= lua.MaxArrayIndex {
		RawSet(L, t, lua.LNumber(i), value)
		return
	}
	l, n := writable(L, t), t.Len()
	value = own(value)
	switch place, far := l.place(i); {
	case i == n && value == lua.LNil:
		shorten(t, n)
	case i <= n:
		t.RawSetInt(i, value)
	case far && l.far[place].value != lua.LNil:
		l.far[place].value = value
		if value == lua.LNil {
			l.waste += farSize
		}
	case value == lua.LNil:
	case i == n+1:
		Charge(L, slotSize)
		l.tidy(L, t)
		l.forget(i)
		t.RawSetInt(i, value)
		l.gather(L, t)
	default:
		Charge(L, farSize)
		vmOf(L).slowPath.SetValue(lua.LTrue)
		l.tidy(L, t)
		ensureExtra(t).add(i, value)
	}
}

// shorten deletes the last value, and the nils that this leaves at the end.
func shorten(t *lua.LTable, n int) {
	if n > fewSlots {
		l := ensureExtra(t)
		l.slots = max(l.slots, n)
	}
	t.RawSetInt(n, lua.LNil)
	for range n - t.Len() {
		t.Remove(-1)
	}
}

func (l *tableExtra) add(key int, value lua.LValue) {
	if l.places == nil {
		l.places = make(map[int]int)
	}
	l.places[key] = len(l.far)
	l.far = append(l.far, farEntry{key, value})
}

// forget drops a key that is about to be in the slice, and returns its value.
func (l *tableExtra) forget(key int) lua.LValue {
	place, ok := l.place(key)
	if !ok {
		return lua.LNil
	}
	value := l.far[place].value
	l.far[place].value = lua.LNil
	delete(l.places, key)
	l.waste += farSize
	return value
}

// gather moves into the slice the far keys that now follow on from its last.
func (l *tableExtra) gather(L *lua.LState, t *lua.LTable) {
	for l != nil {
		key := t.Len() + 1
		if place, ok := l.places[key]; !ok || l.far[place].value == lua.LNil {
			return
		}
		Poll(L)
		t.RawSetInt(key, l.forget(key))
	}
}

// tidy rebuilds a table that has too much waste. That loses the places of deleted
// keys, so it is only for when a key is added, which Lua forbids during a traversal.
func (l *tableExtra) tidy(L *lua.LState, t *lua.LTable) {
	if l == nil || l.waste <= l.tolerance {
		return
	}
	n := t.Len()
	fresh, kept := L.CreateTable(n+1, 1), tableExtra{tolerance: leastTolerance + n*slotSize}
	for key, value := Next(L, t, lua.LNil); key != lua.LNil; key, value = Next(L, t, key) {
		Poll(L)
		switch i, ok := asIndex(key); {
		case !ok:
			fresh.RawSetH(key, value)
			kept.tolerance += entrySize
		case i > n:
			kept.add(i, value)
			kept.tolerance += farSize
		default:
			fresh.RawSetInt(i, value)
		}
	}
	fresh.RawSetH(ledgerKey, l)
	fresh.Metatable = t.Metatable
	*t, *l = *fresh, kept
}

// Next is Lua's next: first the sequence, then the other keys in the order in which
// they were added. Use it in place of LTable.Next and LTable.ForEach.
func Next(_ *lua.LState, t *lua.LTable, key lua.LValue) (lua.LValue, lua.LValue) {
	if i, ok := asIndex(key); ok || key == lua.LNil {
		if next, value := nextIndex(t, i); next != 0 {
			return lua.LNumber(next), value
		}
		key = lua.LNil
		if n := t.Len(); n > 0 {
			key = lua.LNumber(n)
		}
	}
	key, value := t.Next(key)
	if key == ledgerKey {
		return t.Next(key)
	}
	return key, value
}

// nextIndex returns the entry after i in the slice and then among the far keys, or 0.
func nextIndex(t *lua.LTable, i int) (int, lua.LValue) {
	for next, n := i+1, t.Len(); next <= n; next++ {
		if value := t.RawGetInt(next); value != lua.LNil {
			return next, value
		}
	}
	l := extraOf(t)
	if l == nil {
		return 0, nil
	}
	rest := l.far
	if place, ok := l.places[i]; ok {
		rest = rest[place+1:]
	}
	for _, entry := range rest {
		if entry.value != lua.LNil {
			return entry.key, entry.value
		}
	}
	return 0, nil
}
