package lua51

import (
	"fmt"
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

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
		n, err := strconv.ParseFloat(strings.TrimSpace(string(v)), 64)
		return n, err == nil
	}
	return 0, false
}

// CheckString returns argument n as ToString does, or raises an error.
func CheckString(L *lua.LState, n int) string {
	s, ok := ToString(L.Get(n))
	if !ok {
		typeError(L, n, "string")
	}
	return s
}

// CheckNumber returns argument n as ToNumber does, or raises an error.
func CheckNumber(L *lua.LState, n int) float64 {
	f, ok := ToNumber(L.Get(n))
	if !ok {
		typeError(L, n, "number")
	}
	return f
}

// CheckInt is CheckNumber, with the fraction cut off.
func CheckInt(L *lua.LState, n int) int { return int(CheckNumber(L, n)) }

// CheckTable returns argument n if it is a table, or raises an error.
func CheckTable(L *lua.LState, n int) *lua.LTable {
	t, ok := L.Get(n).(*lua.LTable)
	if !ok {
		typeError(L, n, "table")
	}
	return t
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
	name := "?"
	if frame, ok := L.GetStack(0); ok {
		if _, err := L.GetInfo("n", frame, nil); err == nil {
			name = frame.Name
		}
	}
	Errorf(L, "bad argument #%d to '%s' (%s)", n, name, message)
}

// Errorf raises an error that starts with the position of the caller.
func Errorf(L *lua.LState, format string, args ...any) {
	L.RaiseError("%s", fmt.Sprintf(format, args...))
}

// Raise raises value as it is.
func Raise(L *lua.LState, value lua.LValue) { L.Error(value, 0) }

// Next is Lua's next. Use it in place of LTable.Next and LTable.ForEach.
func Next(_ *lua.LState, t *lua.LTable, key lua.LValue) (lua.LValue, lua.LValue) {
	return t.Next(key)
}

// RawSet is Lua's rawset. Use it for keys that a script chose.
func RawSet(L *lua.LState, t *lua.LTable, key, value lua.LValue) { L.RawSet(t, key, value) }

// RawGet is Lua's rawget. Use it for number keys of a script's table.
func RawGet(_ *lua.LState, t *lua.LTable, key lua.LValue) lua.LValue { return t.RawGet(key) }

// Len is Lua's # operator. Use it in place of LTable.Len.
func Len(_ *lua.LState, t *lua.LTable) int { return t.Len() }
