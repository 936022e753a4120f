package lua51

import (
	"cmp"
	"maps"
	"math"
	"slices"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51/number"
)

// functions are the members of a library, by name.
type functions map[string]lua.LGFunction

// library lists the functions in order of name, so that pairs is repeatable.
func (vm *VM) library(members functions) *lua.LTable {
	t := vm.L.CreateTable(0, len(members))
	for _, name := range slices.Sorted(maps.Keys(members)) {
		t.RawSetString(name, vm.L.NewFunction(members[name]))
	}
	return t
}

// push pushes values, and returns how many, as a Go function does with its results.
func push(L *lua.LState, values ...lua.LValue) int {
	for _, value := range values {
		L.Push(value)
	}
	return len(values)
}

// ToString returns a string, or the text of a number.
func ToString(v lua.LValue) (string, bool) {
	switch v := v.(type) {
	case lua.LString:
		return string(v), true
	case lua.LNumber:
		return FormatNumber(v), true
	}
	return "", false
}

// ToNumber returns a number, or the value of a string that spells one.
func ToNumber(v lua.LValue) (float64, bool) {
	switch v := v.(type) {
	case lua.LNumber:
		return float64(v), true
	case lua.LString:
		return number.Parse(string(v))
	}
	return 0, false
}

// CheckString returns argument n, which must be a string or a number, as a string, or raises an
// error.
func CheckString(L *lua.LState, n int) string {
	s, ok := ToString(L.Get(n))
	if !ok {
		typeError(L, n, "string")
	}
	return s
}

// CheckNumber returns argument n, which must be or spell a number, or raises an error.
func CheckNumber(L *lua.LState, n int) float64 {
	f, ok := ToNumber(L.Get(n))
	if !ok {
		typeError(L, n, "number")
	}
	return f
}

// CheckInt returns argument n as a number with its fraction cut off, or raises an error.
func CheckInt(L *lua.LState, n int) int { return int(truncate(CheckNumber(L, n))) }

// truncate converts as C does on amd64, on every processor.
func truncate(f float64) int64 {
	if math.Abs(f) < 1<<63 {
		return int64(f)
	}
	return math.MinInt64
}

// checkInt32 returns argument n cut to a C int, as Lua keeps it, or raises an error.
func checkInt32(L *lua.LState, n int) int { return int(int32(CheckInt(L, n))) }

// optional returns fallback if argument n is nil or absent, and else checks it.
func optional[T any](L *lua.LState, n int, check func(*lua.LState, int) T, fallback T) T {
	if L.Get(n) == lua.LNil {
		return fallback
	}
	return check(L, n)
}

// CheckTable returns argument n if it is a table, or raises an error.
func CheckTable(L *lua.LState, n int) *lua.LTable {
	t, ok := L.Get(n).(*lua.LTable)
	if !ok {
		typeError(L, n, "table")
	}
	return t
}

func checkFunction(L *lua.LState, n int) *lua.LFunction {
	fn, ok := L.Get(n).(*lua.LFunction)
	if !ok {
		typeError(L, n, "function")
	}
	return fn
}

func checkAny(L *lua.LState, n int) lua.LValue {
	if n > L.GetTop() {
		ArgError(L, n, "value expected")
	}
	return L.Get(n)
}

func typeError(L *lua.LState, n int, want string) {
	got := "no value"
	if n <= L.GetTop() {
		got = L.Get(n).Type().String()
	}
	ArgError(L, n, want+" expected, got "+got)
}

// ArgError raises the error for a bad argument n of the running Go function.
func ArgError(L *lua.LState, n int, message string) {
	var name string
	if caller, _ := frameOf(L, 1); caller.site.Call {
		callee := caller.site.Operands[0]
		name = callee.Name
		if callee.Kind == "method" {
			n--
			if n == 0 {
				Errorf(L, "calling '%s' on bad self (%s)", name, message)
			}
		}
	}
	Errorf(L, "bad argument #%d to '%s' (%s)", n, cmp.Or(name, "?"), message)
}

// maxResults is how many values a Go function may have on its stack.
const maxResults = 8000
