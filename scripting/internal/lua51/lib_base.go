package lua51

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51/compiler"
	"github.com/moonsett/moonsett/scripting/internal/lua51/number"
)

func baseFunctions(L *lua.LState) functions {
	return functions{
		"assert":         baseAssert,
		"collectgarbage": baseCollectGarbage,
		"error":          baseError,
		"gcinfo":         func(L *lua.LState) int { return push(L, lua.LNumber(math.Floor(kilobytes(L)))) },
		"getmetatable":   func(L *lua.LState) int { return push(L, L.GetMetatable(checkAny(L, 1))) },
		"ipairs":         traversal(L.NewFunction(nextItem), lua.LNumber(0)),
		"load":           baseLoad,
		"loadstring":     baseLoadString,
		"next":           baseNext,
		"pairs":          traversal(L.NewFunction(baseNext), lua.LNil),
		"pcall":          basePCall,
		"rawequal":       func(L *lua.LState) int { return push(L, lua.LBool(L.RawEqual(checkAny(L, 1), checkAny(L, 2)))) },
		"rawget":         func(L *lua.LState) int { return push(L, RawGet(L, CheckTable(L, 1), checkAny(L, 2))) },
		"rawset":         baseRawSet,
		"select":         baseSelect,
		"setmetatable":   baseSetMetatable,
		"tonumber":       baseToNumber,
		"tostring":       baseToString,
		"type":           typeNamer(),
		"unpack":         baseUnpack,
		"xpcall":         baseXPCall,
	}
}

func missingGlobal(L *lua.LState) int {
	name, ok := ToString(L.Get(2))
	if !ok {
		Errorf(L, "Second argument to luaProtectedTableError must be a string or number")
	}
	Charge(L, len(name))
	Errorf(L, "Script attempted to access nonexistent global variable '%s'", cString(name))
	return 0
}

// cString cuts a string where C would take it to end.
func cString(s string) string {
	s, _, _ = strings.Cut(s, "\x00")
	return s
}

// typeNamer returns type, with its answers made ahead.
func typeNamer() lua.LGFunction {
	var names [lua.LTChannel + 1]lua.LValue
	for kind := range names {
		names[kind] = lua.LString(lua.LValueType(kind).String())
	}
	return func(L *lua.LState) int { return push(L, names[checkAny(L, 1).Type()]) }
}

func baseAssert(L *lua.LState) int {
	if lua.LVIsFalse(checkAny(L, 1)) {
		raiseAt(L, 1, cString(optional(L, 2, CheckString, "assertion failed!")))
	}
	return L.GetTop()
}

func baseError(L *lua.LState) int {
	level := optional(L, 2, checkInt32, 1)
	if message, ok := ToString(L.Get(1)); ok && level > 0 {
		raiseAt(L, level, message)
	}
	Raise(L, L.Get(1))
	return 0
}

// raiseAt raises a script's message, after the position of a caller.
func raiseAt(L *lua.LState, level int, message string) {
	Charge(L, stringSize+len(message))
	Raise(L, lua.LString(frameAt(L, level).position()+message))
}

func basePCall(L *lua.LState) int {
	failure := protect(L, checkAny(L, 1), L.GetTop()-1)
	L.Replace(1, lua.LBool(failure == nil))
	if failure == nil {
		return L.GetTop()
	}
	// Redis gives the text of an error reply. For any other table, it gives the
	// table and what it found in place of the text.
	if failure.Value.Type() != lua.LTTable {
		return 1 + push(L, failure.Value)
	}
	text := index(L, failure.Value, lua.LString("err"))
	if lua.LVCanConvToString(text) {
		return 1 + push(L, text)
	}
	return 1 + push(L, failure.Value, text)
}

// baseXPCall runs the handler after the stack has unwound. Without a debug library,
// a script can hardly tell.
func baseXPCall(L *lua.LState) int {
	handler := checkAny(L, 2)
	L.SetTop(2)
	failure := protect(L, L.Get(1), 0)
	L.Replace(2, lua.LBool(failure == nil))
	if failure == nil {
		return L.GetTop() - 1
	}
	// The handler is also given its own errors.
	for try := 0; try < maxCalls && handler.Type() == lua.LTFunction; try++ {
		if failure = protect(L, handler, push(L, failure.Value)); failure == nil {
			L.SetTop(3)
			return 2
		}
	}
	return 1 + push(L, lua.LString("error in error handling"))
}

func baseSetMetatable(L *lua.LState) int {
	t, metatable := CheckTable(L, 1), L.Get(2)
	if L.GetTop() < 2 || metatable != lua.LNil && metatable.Type() != lua.LTTable {
		ArgError(L, 2, "nil or table expected")
	}
	if L.GetMetaField(t, "__metatable") != lua.LNil {
		Errorf(L, "cannot change a protected metatable")
	}
	writable(L, t)
	t.Metatable = metatable
	vmOf(L).slowPath.SetValue(lua.LTrue) // it may come to have a __len
	return push(L, t)
}

func baseRawSet(L *lua.LState) int {
	RawSet(L, CheckTable(L, 1), checkAny(L, 2), checkAny(L, 3))
	return push(L, L.Get(1))
}

// traversal returns pairs or ipairs.
func traversal(step, start lua.LValue) lua.LGFunction {
	return func(L *lua.LState) int { return push(L, step, CheckTable(L, 1), start) }
}

func baseNext(L *lua.LState) int {
	t, key := CheckTable(L, 1), L.Get(2)
	// A key that is not there may have been deleted, but then there is a tableExtra.
	if _, ok := asIndex(key); !ok && key != lua.LNil && extraOf(t) == nil && t.RawGetH(key) == lua.LNil {
		runError(L, "invalid key to 'next'")
	}
	key, value := Next(L, t, key)
	if key == lua.LNil {
		return push(L, key)
	}
	return push(L, key, value)
}

func nextItem(L *lua.LState) int {
	i := checkInt32(L, 2) + 1
	value := getIndex(CheckTable(L, 1), i)
	if value == lua.LNil {
		return 0
	}
	return push(L, lua.LNumber(i), value)
}

func baseSelect(L *lua.LState) int {
	count := L.GetTop() - 1
	if s, ok := L.Get(1).(lua.LString); ok && strings.HasPrefix(string(s), "#") {
		return push(L, lua.LNumber(count))
	}
	first := checkInt32(L, 1)
	if first < 0 {
		first += count + 1
	}
	if first < 1 {
		ArgError(L, 1, "index out of range")
	}
	return max(count-first+1, 0)
}

func baseUnpack(L *lua.LState) int {
	t := CheckTable(L, 1)
	first, last := optional(L, 2, checkInt32, 1), optional(L, 3, checkInt32, t.Len())
	if first > last {
		return 0
	}
	if int64(last)-int64(first) >= int64(maxResults-L.GetTop()) {
		Errorf(L, "too many results to unpack")
	}
	count := last - first + 1
	for i := range count {
		L.Push(getIndex(t, first+i))
	}
	return count
}

func baseToString(L *lua.LState) int {
	value := checkAny(L, 1)
	switch v := value.(type) {
	case lua.LString:
		return push(L, value)
	case lua.LNumber:
		Charge(L, 2*stringSize)
		return push(L, lua.LString(FormatNumber(v)))
	case lua.LBool, *lua.LNilType:
		return push(L, lua.LString(v.String()))
	}
	if handler := L.GetMetaField(value, "__tostring"); handler != lua.LNil {
		return push(L, apply(L, handler, value))
	}
	vmOf(L).nondeterministic = true
	Charge(L, 2*stringSize)
	return push(L, lua.LString(value.String()))
}

func baseToNumber(L *lua.LState) int {
	var (
		n  float64
		ok bool
	)
	switch base := optional(L, 2, checkInt32, 10); {
	case base != 10:
		s := CheckString(L, 1)
		if base < 2 || base > 36 {
			ArgError(L, 2, "base out of range")
		}
		n, ok = parseInBase(s, base)
	case L.Get(1).Type() == lua.LTNumber:
		return push(L, L.Get(1))
	default:
		n, ok = ToNumber(checkAny(L, 1))
	}
	if !ok {
		return push(L, lua.LNil)
	}
	return push(L, lua.LNumber(n))
}

// parseInBase reads a number as C's strtoul does: a negative one wraps around.
func parseInBase(s string, base int) (float64, bool) {
	s, negative := number.CutSign(strings.Trim(cString(s), number.Space))
	if base == 16 && len(s) > 2 && strings.EqualFold(s[:2], "0x") {
		s = s[2:]
	}
	n, err := strconv.ParseUint(s, base, 64)
	if negative && err == nil {
		n = -n
	}
	return float64(n), err == nil || errors.Is(err, strconv.ErrRange)
}

// baseCollectGarbage leaves Go's collector, which serves the whole process, alone.
func baseCollectGarbage(L *lua.LState) int {
	vm := vmOf(L)
	option := optional(L, 1, CheckString, "collect")
	setting := optional(L, 2, checkInt32, 0)
	switch option {
	case "count":
		return push(L, lua.LNumber(kilobytes(L)))
	case "step":
		return push(L, lua.LTrue)
	case "setpause":
		vm.pause, setting = setting, vm.pause
	case "setstepmul":
		vm.stepMultiplier, setting = setting, vm.stepMultiplier
	case "collect", "stop", "restart":
		setting = 0
	default:
		ArgError(L, 1, fmt.Sprintf("invalid option '%.1000s'", option))
	}
	return push(L, lua.LNumber(setting))
}

func kilobytes(L *lua.LState) float64 {
	vm := vmOf(L)
	vm.nondeterministic = true
	return float64(vm.measure()) / 1024
}

func baseLoadString(L *lua.LState) int {
	source := CheckString(L, 1)
	return load(L, source, optional(L, 2, CheckString, source))
}

func baseLoad(L *lua.LState) int {
	name := optional(L, 2, CheckString, "=(load)")
	reader, source := checkFunction(L, 1), buffer{L: L}
	for {
		var failure *Error
		L.SetTop(2)
		source.during(func() { failure = protect(L, reader, 0) })
		switch piece, ok := ToString(L.Get(3)); {
		case failure != nil:
			return push(L, lua.LNil, failure.Value)
		case !ok && L.Get(3) != lua.LNil:
			return push(L, lua.LNil, lua.LString(frameAt(L, 1).position()+"reader function must return a string"))
		case piece == "":
			return load(L, string(source.result()), name)
		default:
			source.write(piece)
		}
	}
}

// load compiles source. Bytecode is just more text, which does not parse.
func load(L *lua.LState, source, name string) int {
	const runWidth, compileWidth = 60, 80
	proto, err := compiler.Compile(chunkName(name, runWidth), source, operators, func(bytes int) { Charge(L, bytes) })
	if err != nil {
		return push(L, lua.LNil, lua.LString(chunkName(name, compileWidth)+":"+err.Error()))
	}
	return push(L, vmOf(L).Load(&Chunk{proto}))
}

// chunkName shortens a name as Lua does for a message of some width. After = comes
// a name as it is, and after @ that of a file. Anything else is source.
func chunkName(name string, width int) string {
	name = cString(name)
	if rest, ok := strings.CutPrefix(name, "="); ok {
		return strings.Clone(rest[:min(len(rest), width-1)])
	}
	if file, ok := strings.CutPrefix(name, "@"); ok {
		if room := width - 8; len(file) > room {
			return "..." + file[len(file)-room:]
		}
		return strings.Clone(file)
	}
	shown := name[:min(len(name), width-17)]
	if i := strings.IndexAny(shown, "\r\n"); i >= 0 {
		shown = shown[:i]
	}
	if len(shown) < len(name) {
		shown += "..."
	}
	return `[string "` + shown + `"]`
}
