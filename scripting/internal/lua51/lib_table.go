package lua51

import lua "github.com/yuin/gopher-lua"

var tableFunctions = functions{
	"concat":   tableConcat,
	"foreach":  tableForEach,
	"foreachi": tableForEachI,
	"getn":     func(L *lua.LState) int { return push(L, lua.LNumber(CheckTable(L, 1).Len())) },
	"insert":   tableInsert,
	"maxn":     tableMaxN,
	"remove":   tableRemove,
	"setn":     tableSetN,
	"sort":     tableSort,
}

func tableConcat(L *lua.LState) int {
	separator := optional(L, 2, CheckString, "")
	t := CheckTable(L, 1)
	first, last := optional(L, 3, checkInt32, 1), optional(L, 4, checkInt32, t.Len())
	b := buffer{L: L}
	for i := first; i <= last; i++ {
		item := getIndex(t, i)
		s, ok := ToString(item)
		if !ok {
			Errorf(L, "invalid value (%s) at index %d in table for 'concat'", item.Type(), i)
		}
		b.write(s)
		if i < last {
			b.write(separator)
		}
	}
	return push(L, b.result())
}

func tableForEach(L *lua.LState) int {
	t, fn := CheckTable(L, 1), checkFunction(L, 2)
	for key, value := Next(L, t, lua.LNil); key != lua.LNil; key, value = Next(L, t, key) {
		if result := apply(L, fn, key, value); result != lua.LNil {
			return push(L, result)
		}
	}
	return 0
}

func tableForEachI(L *lua.LState) int {
	t, fn := CheckTable(L, 1), checkFunction(L, 2)
	for i := range t.Len() {
		if result := apply(L, fn, lua.LNumber(i+1), getIndex(t, i+1)); result != lua.LNil {
			return push(L, result)
		}
	}
	return 0
}

func tableInsert(L *lua.LState) int {
	t := CheckTable(L, 1)
	at := t.Len() + 1
	switch L.GetTop() {
	case 2:
	case 3:
		wanted := checkInt32(L, 2)
		for ; at > wanted; at-- {
			Poll(L)
			setIndex(L, t, at, getIndex(t, at-1))
		}
		at = wanted
	default:
		Errorf(L, "wrong number of arguments to 'insert'")
	}
	setIndex(L, t, at, L.Get(-1))
	return 0
}

func tableRemove(L *lua.LState) int {
	t := CheckTable(L, 1)
	n := t.Len()
	at := optional(L, 2, checkInt32, n)
	if at < 1 || at > n {
		return 0
	}
	writable(L, t)
	removed := t.RawGetInt(at)
	for ; at < n; at++ {
		Poll(L)
		t.RawSetInt(at, t.RawGetInt(at+1))
	}
	shorten(t, n)
	return push(L, removed)
}

func tableMaxN(L *lua.LState) int {
	t := CheckTable(L, 1)
	var most lua.LNumber
	for key, _ := Next(L, t, lua.LNil); key != lua.LNil; key, _ = Next(L, t, key) {
		Poll(L)
		if n, ok := key.(lua.LNumber); ok && n > most {
			most = n
		}
	}
	return push(L, most)
}

func tableSetN(L *lua.LState) int {
	CheckTable(L, 1)
	Errorf(L, "'setn' is obsolete")
	return 0
}

func tableSort(L *lua.LState) int {
	s := sorter{L: L, t: CheckTable(L, 1), order: optional(L, 2, checkFunction, nil)}
	s.sort(1, s.t.Len())
	return 0
}

// A sorter is a quicksort on the median of three. It is not stable, and scripts can
// see how: it must compare and swap just as Lua does, to leave ties in the same order.
type sorter struct {
	L     *lua.LState
	t     *lua.LTable
	order *lua.LFunction
}

func (s sorter) at(i int) lua.LValue { return getIndex(s.t, i) }

func (s sorter) less(a, b lua.LValue) bool {
	if s.order != nil {
		return lua.LVAsBool(apply(s.L, s.order, a, b))
	}
	Poll(s.L)
	if x, ok := a.(lua.LString); ok {
		if y, ok := b.(lua.LString); ok {
			return x < y
		}
	}
	return s.L.LessThan(a, b)
}

func (s sorter) swap(i, j int) {
	a, b := s.at(i), s.at(j)
	setIndex(s.L, s.t, i, b)
	setIndex(s.L, s.t, j, a)
}

// arrange puts two items in order, and reports whether they were not.
func (s sorter) arrange(i, j int) bool {
	reversed := s.less(s.at(j), s.at(i))
	if reversed {
		s.swap(i, j)
	}
	return reversed
}

func (s sorter) sort(low, high int) {
	for low < high {
		middle := (low + high) / 2
		s.arrange(low, high)
		if middle > low && !s.arrange(low, middle) {
			s.arrange(middle, high)
		}
		if high-low < 3 {
			return
		}
		// Recursing only into the smaller side bounds the depth.
		if split := s.partition(low, middle, high); split-low < high-split {
			s.sort(low, split-1)
			low = split + 1
		} else {
			s.sort(split+1, high)
			high = split - 1
		}
	}
}

// partition splits a range around its middle item, and returns where that ends up.
// The ends of the range stop both scans, unless the order contradicts itself.
func (s sorter) partition(low, middle, high int) int {
	pivot := s.at(middle)
	s.swap(middle, high-1)
	for up, down := low, high-1; ; s.swap(up, down) {
		for up++; s.less(s.at(up), pivot); up++ {
			s.check(up <= high)
		}
		for down--; s.less(pivot, s.at(down)); down-- {
			s.check(down >= low)
		}
		if down < up {
			s.swap(high-1, up)
			return up
		}
	}
}

func (s sorter) check(inRange bool) {
	if !inRange {
		Errorf(s.L, "invalid order function for sorting")
	}
}
