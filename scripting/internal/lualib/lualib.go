// Package lualib has the libraries that Redis adds to Lua: cjson, cmsgpack, struct
// and bit. Results and errors are those of Redis 7.0 on x86-64, quirks included.
package lualib

import (
	"maps"
	"slices"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

// maxSlots is the room on the stack of a C function in Redis's Lua. Counting
// against it refuses what Redis refuses, and bounds our own recursion.
const maxSlots = 8000

// Open installs the libraries in vm. Call reset after each run, so that the next
// one finds cjson's default settings.
func Open(vm *lua51.VM) (reset func()) {
	// No library calls back into Lua, so all can write to one buffer.
	scratch := make([]byte, 0, 4<<10)
	json := &cjson{jsonSettings: jsonDefaults, null: newNull(vm.L), scratch: scratch}
	vm.SetLibrary("cjson", json.library(vm.L))
	vm.SetLibrary("cmsgpack", cmsgpackLibrary(vm.L, scratch))
	vm.SetLibrary("struct", structLibrary(vm.L, scratch))
	vm.SetLibrary("bit", bitLibrary(vm.L))
	return func() { json.jsonSettings = jsonDefaults }
}

// newLibrary adds functions by name, so that pairs gives one order on every VM.
func newLibrary(L *lua.LState, functions map[string]lua.LGFunction) *lua.LTable {
	library := L.CreateTable(0, len(functions))
	for _, name := range slices.Sorted(maps.Keys(functions)) {
		library.RawSetString(name, L.NewFunction(functions[name]))
	}
	return library
}

// push returns values from a Go function.
func push(L *lua.LState, values ...lua.LValue) int {
	for _, v := range values {
		L.Push(v)
	}
	return len(values)
}

// optInt returns argument n as an integer, or absent if it is nil or missing.
func optInt(L *lua.LState, n, absent int) int {
	if L.Get(n) == lua.LNil {
		return absent
	}
	return lua51.CheckInt(L, n)
}

// cString returns as much of s as C would see.
func cString(s string) string {
	s, _, _ = strings.Cut(s, "\x00")
	return s
}
