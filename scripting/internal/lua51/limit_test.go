package lua51_test

import (
	"errors"
	"flag"
	"fmt"
	"strings"
	"testing"
	"time"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

var memoryLimit = flag.Int64("lua.memory", 2<<20, "the memory limit to test with, in bytes")

var errKilled = errors.New("killed")

// Each of these would run for longer than any test may.
func TestInterruptReachesEverywhere(t *testing.T) {
	const spin = "function() while true do end end"
	for name, script := range map[string]string{
		"loop":       "while true do end",
		"tail calls": "local function f() return f() end f()",
		"pcall":      "while true do pcall(" + spin + ") end",
		"xpcall":     "while true do xpcall(" + spin + ", " + spin + ") end",
		"coroutine":  "while true do coroutine.resume(coroutine.create(" + spin + ")) end",
		"load":       "while true do load(" + spin + ") end",
		"pattern":    "string.find(('a'):rep(200), ('a*'):rep(30) .. 'b')",
		"balance":    "string.find(('('):rep(1e7), '%b()')",
		"set":        "string.find(('a'):rep(1e7), '[' .. ('b'):rep(1e7) .. ']')",
		"plain find": "string.find(('a'):rep(4e7), ('a'):rep(2e7) .. 'b', 1, true)",
		"gsub":       "string.gsub(('a'):rep(1e7), '.-b', '')",
		"sort":       "local s, t = ('a'):rep(3e7), {} local u = s .. 'b' for i = 1, 1e5 do t[i] = i % 2 == 0 and s or u end table.sort(t)",
		"insert":     "table.insert({}, -2^31, 1)",
	} {
		t.Run(name, func(t *testing.T) {
			vm := lua51.New()
			define(vm, "soon", func(*lua.LState) int {
				time.AfterFunc(50*time.Millisecond, func() { vm.Interrupt(errKilled) })
				return 0
			})
			if _, err := eval(vm, "soon() "+script); !errors.Is(err, errKilled) || vm.Reset() {
				t.Errorf("got %v, or the VM is fit", err)
			}
		})
	}
}

func TestAVMIsFitAgainOnceItsInterruptIsCleared(t *testing.T) {
	t.Parallel()
	vm := lua51.New()
	define(vm, "abort", func(L *lua.LState) int {
		vm.Interrupt(errKilled)
		lua51.Poll(L)
		return 0
	})
	const nested = "return select(2, pcall(coroutine.wrap(function() return (('ab'):gsub('.', %s)) end)))"
	for _, script := range []string{"abort()", "table.sort({1, 2}, abort)", "xpcall(error, abort)", fmt.Sprintf(nested, "abort")} {
		_, err := eval(vm, script)
		vm.ClearInterrupt(errKilled)
		if !errors.Is(err, errKilled) || !vm.Reset() {
			t.Fatalf("%s: got %v, or the VM is unfit", script, err)
		}
		expect(t, vm, fmt.Sprintf(nested, "string.upper"), "AB")
	}
	vm.Interrupt(lua51.ErrMemory)
	vm.ClearInterrupt(errKilled)
	if vm.Reset() {
		t.Error("another interrupt was cleared")
	}
}

func TestNothingRunsAfterAnInterrupt(t *testing.T) {
	t.Parallel()
	for _, script := range []string{
		"stop() after()", "pcall(stop) after()", "xpcall(stop, after)", "table.foreach({stop, after}, function(_, f) pcall(f) end)",
		"coroutine.resume(coroutine.create(function() pcall(stop) after() end)) after()",
	} {
		vm := lua51.New()
		define(vm, "stop", func(L *lua.LState) int {
			vm.Interrupt(errKilled)
			vm.Interrupt(errors.New("later"))
			lua51.Poll(L)
			t.Errorf("%s: Poll returned", script)
			return 0
		})
		define(vm, "after", func(*lua.LState) int { t.Errorf("%s: it went on", script); return 0 })
		expect(t, vm, script, errKilled.Error())
	}
}

// limited returns a VM with the limit in its global "limit".
func limited() *lua51.VM {
	vm := lua51.New()
	vm.SetMemoryLimit(*memoryLimit)
	vm.SetGlobal("limit", lua.LNumber(*memoryLimit))
	define(vm, "hold", func(L *lua.LState) int { vm.Hold(int64(lua51.CheckInt(L, 1))); return 0 })
	return vm
}

func TestGreedyScriptsRunOutOfMemory(t *testing.T) {
	t.Parallel()
	const hoard = "local t = {} for i = 1, 1e12 do %s end"
	for name, script := range map[string]string{
		"doubling":       "local s = 'x' while true do s = s .. s end",
		"rep":            "string.rep(('x'):rep(1000), 2^30)",
		"gsub":           "local s = ('x'):rep(1e5) s:gsub('.', s)",
		"gsub function":  "local s = ('x'):rep(1e5) s:gsub('.', function() return s end)",
		"concat":         "local s, t = ('x'):rep(1e6), {} for i = 1, 1e4 do t[i] = s end table.concat(t)",
		"format":         "local s, t = ('x'):rep(1e6), {} for i = 1, 7000 do t[i] = s end string.format(('%s'):rep(7000), unpack(t))",
		"load":           "local s = (' '):rep(1e5) load(function() return s end)",
		"array":          fmt.Sprintf(hoard, "t[i] = i + 0.5"),
		"hash":           fmt.Sprintf(hoard, "t['k' .. i] = true"),
		"far keys":       fmt.Sprintf(hoard, "t[i] = {[67000000] = 1}"),
		"sparse":         fmt.Sprintf(hoard, "t[2 * i] = 1"),
		"linked":         fmt.Sprintf(hoard, "t = {t}"),
		"records":        fmt.Sprintf(hoard, "t = {next = t}"),
		"metatables":     fmt.Sprintf(hoard, "t = setmetatable({}, t)"),
		"closures":       fmt.Sprintf(hoard, "local u = t t = function() return u end"),
		"strings":        fmt.Sprintf(hoard, "t[i] = ('x'):rep(1000)"),
		"iterators":      fmt.Sprintf(hoard, "t[i] = ('x'):rep(1e5):gmatch('.')"),
		"chunks":         "local s = ('x = 1 '):rep(1000) " + fmt.Sprintf(hoard, "t[i] = loadstring(s)"),
		"messages":       "local f = loadstring('return ({}).' .. ('x'):rep(1e5) .. '.y') " + fmt.Sprintf(hoard, "t[i] = select(2, pcall(f))"),
		"deleted keys":   fmt.Sprintf(hoard, "local u, k = {}, ('x'):rep(1e5) u[k] = 1 u[k] = nil t[i] = u"),
		"emptied arrays": fmt.Sprintf(hoard, "local u = {('x'):rep(5000):byte(1, -1)} for j = 1, #u do u[j] = nil end t[i] = u"),
		"coroutines":     fmt.Sprintf(hoard, "t[i] = coroutine.wrap(function() coroutine.yield(('x'):rep(7900):byte(1, -1)) end) t[i]()"),
		"locals":         "local function f() local s = ('x'):rep(1e5) return f() .. s end f()",
		"varargs":        "local function f(...) return f(('x'):rep(1e5), ...) end f()",
		"under pcalls":   "local function f() local s = ('x'):rep(limit / 20) pcall(f) end f()",
		"held":           "while true do hold(1000) end",
	} {
		t.Run(name, func(t *testing.T) {
			if _, err := eval(limited(), "pcall(function() "+script+" end)"); !errors.Is(err, lua51.ErrMemory) {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestGarbageDoesNotCount(t *testing.T) {
	t.Parallel()
	const churn = "local t = {} for i = 1, 4 * limit / %d do %s end"
	for name, script := range map[string]string{
		"strings":    "local kept = ('x'):rep(limit / 2) " + fmt.Sprintf(churn, 10_000, "t[1] = ('x'):rep(10000)"),
		"tables":     fmt.Sprintf(churn, 500, "t = {x = i}"),
		"substrings": fmt.Sprintf(churn, 100_000, "t[i] = ('x'):rep(1e5):sub(1, 70)"),
		"shared":     "local s = ('x'):rep(1000) " + fmt.Sprintf(churn, 1000, "t[i] = s"),
		"hash keys":  fmt.Sprintf(churn, 200, "t['k' .. i] = 1 t['k' .. i - 10] = nil"),
		"far keys":   fmt.Sprintf(churn, 200, "t[i + 20] = 1 t[i + 10] = nil"),
		"coroutines": fmt.Sprintf(churn, 120_000, "coroutine.wrap(function() coroutine.yield() end)()"),
	} {
		t.Run(name, func(t *testing.T) {
			expect(t, limited(), script+" return collectgarbage('count') * 1024 < limit", "true")
		})
	}
}

func TestVMThatHeldMuchIsNotReused(t *testing.T) {
	t.Parallel()
	vm := lua51.New()
	expect(t, vm, "local s = ('x'):rep(65 * 2^20)", "nil")
	if vm.Reset() {
		t.Error("the VM is fit")
	}
}

func TestCensusSparesCoroutinesInUse(t *testing.T) {
	t.Parallel()
	expect(t, limited(), `
		local function counter() return coroutine.wrap(function() for i = 1, 9 do gcinfo() coroutine.yield(i) end end) end
		local outer = coroutine.wrap(function() local inner = counter() while true do coroutine.yield(inner()) end end)
		return outer() .. gcinfo() * 0 .. outer()`, "102")
}

func TestRecursionEndsInAnError(t *testing.T) {
	t.Parallel()
	for name, script := range map[string]string{
		"wide frames": "coroutine.wrap(function() local function f() local " + strings.Repeat("a, ", 190) + "a return 1 + f() end f() end)()",
		"tail call":   "local function f(n, ...) return n(n, ...) + 1 end f(function(n, ...) return f(n, ...) end, ('x'):rep(7000):byte(1, -1))",
		"iterator":    "local function f() for _ in f do end end f()",
		"comparison":  "local t = setmetatable({}, {__lt = function(a, b) return a < b end}) return t < t",
		"sort":        "local function f() table.sort({1, 2}, f) end f()",
		"pcall":       "local function f() assert(pcall(f)) end f()",
		"coroutine":   "coroutine.wrap(function() local function f() return 1 + f() end f() end)()",
		"all at once": "local t = {} setmetatable(t, {__index = function(_, n) if n > 0 then return t[n - 1] + 1 end " +
			"error(select(2, pcall(coroutine.wrap(function() return t[300] end))), 0) end}) return t[300]",
	} {
		vm := lua51.New()
		if _, err := eval(vm, script); err == nil || !strings.HasSuffix(err.Error(), "stack overflow") || !vm.Reset() {
			t.Errorf("%s: got %.200v, or the VM is unfit", name, err)
		}
		expect(t, vm, "return select(2, pcall(type, 1))", "number")
	}
}

func TestMonstrousSourceIsRefused(t *testing.T) {
	t.Parallel()
	const levels = "chunk has too many syntax levels"
	many := func(s string) string { return strings.Repeat(s, 12_000) }
	for _, c := range []struct{ source, want string }{
		{"return " + many("("), levels},
		{"return " + many("{"), levels},
		{"return " + many("not "), levels},
		{"return " + many("function() return "), levels},
		{"return a" + many("..a"), levels},
		{"return a" + many("+a"), levels},
		{"return a" + many(" or a"), levels},
		{"return a" + many(".b"), levels},
		{"return a" + many("()"), levels},
		{"a" + many(",a") + "=1", "function or expression too complex"},
		{"while a do " + many("a(a, a, a, a, a, a) ") + "end", "control structure too long"},
		{strings.Repeat("do end;", 700_000), "chunk is too long"},
	} {
		if _, err := lua51.Compile("c", c.source); err == nil || err.Error() != "c:1: "+c.want {
			t.Errorf("%.30s: got %v", c.source, err)
		}
	}
}

func TestHugePatternIsRefused(t *testing.T) {
	t.Parallel()
	expect(t, lua51.New(), "return ('a'):rep(1e6):find(('a?'):rep(1e6))", "user_script:1: pattern too complex")
}
