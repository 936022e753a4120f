package lua51_test

import (
	"encoding/json"
	"errors"
	"os"
	"strings"
	"testing"

	lua "github.com/yuin/gopher-lua"
	"go.uber.org/goleak"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

// eval runs a script, and returns its result as text.
func eval(vm *lua51.VM, script string) (string, error) {
	chunk, err := lua51.Compile("user_script", script)
	if err != nil {
		return "", err
	}
	result, err := vm.Call(vm.Load(chunk))
	if err != nil {
		return "", err
	}
	if text, ok := lua51.ToString(result); ok {
		return text, nil
	}
	return result.String(), nil
}

func define(vm *lua51.VM, name string, fn lua.LGFunction) { vm.SetGlobal(name, vm.L.NewFunction(fn)) }

func TestSampleScriptsGiveTheAnswersOfRedis(t *testing.T) {
	t.Parallel()
	data, err := os.ReadFile("testdata/cases.json")
	if err != nil {
		t.Fatal(err)
	}
	var cases []struct{ Script, Want, Starts string }
	if err := json.Unmarshal(data, &cases); err != nil {
		t.Fatal(err)
	}
	vm := lua51.New()
	for _, c := range cases {
		got, err := eval(vm, c.Script)
		if err != nil || c.Starts == "" && got != c.Want || !strings.HasPrefix(got, c.Starts) {
			t.Errorf("%s\ngot %q, %v; want %q", c.Script, got, err, c.Want+c.Starts)
		}
		if !vm.Reset() {
			t.Fatalf("%s\nleft the VM unfit", c.Script)
		}
	}
}

// expect runs a script, and compares its result or its error with want.
func expect(t *testing.T, vm *lua51.VM, script, want string) {
	t.Helper()
	got, err := eval(vm, script)
	if err != nil {
		got = err.Error()
	}
	if got != want {
		t.Errorf("%s\n got %q\nwant %q", script, got, want)
	}
}

func TestByteOrderMarkAndCRLFKeepLineNumbers(t *testing.T) {
	t.Parallel()
	expect(t, lua51.New(), "\uFEFF-- one\r\nlocal s = [[\r\n]]\r\nerror('four')\r\n", "user_script:4: four")
}

func TestLibrariesAreReadOnlyAllTheWayDown(t *testing.T) {
	t.Parallel()
	vm := lua51.New()
	inner, library := vm.L.NewTable(), vm.L.NewTable()
	inner.Append(lua.LNumber(2))
	inner.Append(lua.LNumber(1))
	library.RawSetString("inner", inner)
	library.Metatable = vm.L.NewTable()
	vm.SetLibrary("lib", library)
	for _, attempt := range []string{
		"lib.inner = nil", "lib.inner[1] = 0", "lib.inner[1e6] = 0", "rawset(lib.inner, 2, nil)", "getmetatable(lib).__index = {}",
		"table.insert(lib.inner, 1, 0)", "table.remove(lib.inner)", "table.sort(lib.inner)", "setmetatable(lib.inner, {})",
		"loadstring('lib = 1')()", "function lib.f() end", "coroutine.wrap(function() lib.x = 1 end)()",
	} {
		if _, err := eval(vm, attempt); err == nil || !strings.HasSuffix(err.Error(), "Attempt to modify a readonly table") {
			t.Errorf("%s: got %v", attempt, err)
		}
	}
	expect(t, vm, "return table.concat(lib.inner) .. next(lib) .. tostring(next(lib, 'inner'))", "21innernil")
}

func TestRunLeavesNothingForTheNext(t *testing.T) {
	t.Parallel()
	vm := lua51.New()
	const seeded = "0.17082803611217" // the first number after a seed of 0
	expect(t, vm, "math.randomseed(0) return math.random()", seeded)
	expect(t, vm, "math.randomseed(0) return collectgarbage('setpause', 7)", "200")
	if !vm.Reset() {
		t.Fatal("the VM is unfit")
	}
	expect(t, vm, "return tostring(math.random()) == '"+seeded+"' or collectgarbage('setpause', 7)", "200")
}

func TestGlobalsCanBeSwappedAndRemoved(t *testing.T) {
	t.Parallel()
	const missing = "Script attempted to access nonexistent global variable "
	vm := lua51.New()
	few := vm.L.NewTable()
	few.RawSetString("x", lua.LString("few"))
	vm.SetGlobal("x", lua.LString("usual"))
	run := func(source string) (lua.LValue, error) {
		chunk, err := lua51.Compile("library", source)
		if err != nil {
			t.Fatal(err)
		}
		return vm.CallWith(few, vm.Load(chunk))
	}
	if _, err := run("return math"); err == nil || err.Error() != "library:1: "+missing+"'math'" {
		t.Errorf("got %v", err)
	}
	callback, err := run("local early = x return function(suffix) return early .. ' ' .. x .. suffix end")
	if err != nil {
		t.Fatal(err)
	}
	if got, err := vm.Call(callback.(*lua.LFunction), lua.LString("!")); got != lua.LString("few usual!") {
		t.Errorf("got %v, %v", got, err)
	}
	vm.SetGlobal("x", lua.LNil)
	expect(t, vm, "return x", "user_script:1: "+missing+"'x'")
}

func TestChanceAndAddressesMakeARunUnrepeatable(t *testing.T) {
	t.Parallel()
	vm := lua51.New()
	for script, want := range map[string]bool{
		"tostring(1) collectgarbage()": true, "math.random()": false, "tostring({})": false, "gcinfo()": false,
	} {
		expect(t, vm, script, "nil")
		if vm.Deterministic() != want {
			t.Errorf("%s: Repeatable is not %v", script, want)
		}
		vm.Reset()
	}
}

func TestErrorsRaisedThroughGopherLuaNameTheLine(t *testing.T) {
	t.Parallel()
	vm := lua51.New()
	define(vm, "f", func(L *lua.LState) int { L.RaiseError("no"); return 0 })
	expect(t, vm, "local a, b = #'', #''\nf()", "user_script:2: no")
}

func TestGoPanicCannotBeCaughtAndSpoilsTheVM(t *testing.T) {
	t.Parallel()
	for _, script := range []string{"f()", "pcall(f)", "xpcall(error, f)", "coroutine.resume(coroutine.create(function() f() end))"} {
		vm := lua51.New()
		define(vm, "f", func(*lua.LState) int { panic("bug") })
		_, err := eval(vm, script)
		if fault, ok := errors.AsType[*lua51.Fault](err); !ok || fault.Value != "bug" || vm.Reset() {
			t.Errorf("%s: got %v, or the VM is fit", script, err)
		}
	}
}

func TestSuspendedCoroutinesEndWithTheRun(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	const start = "for i = 1, 50 do coroutine.wrap(function() coroutine.wrap(function() coroutine.yield() end)() coroutine.yield() end)() end "
	expect(t, lua51.New(), start+"return 1", "1")
	expect(t, lua51.New(), start+"error('e', 0)", "e")
	vm := lua51.New()
	define(vm, "stop", func(*lua.LState) int { vm.Interrupt(errKilled); return 0 })
	expect(t, vm, start+"coroutine.wrap(function() stop() end)()", errKilled.Error())
}
