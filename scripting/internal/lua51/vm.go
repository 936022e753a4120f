// Package lua51 runs the Lua 5.1 of Redis on gopher-lua, in a sandbox.
//
// Of gopher-lua it uses the values and the virtual machine. The compiler and the
// libraries are its own, and the code that it compiles calls back into this package
// wherever the machine would differ from Lua, or let a script harm the process.
//
// Go functions that scripts call should take their arguments, raise their errors
// and read a script's tables with the functions here, not with gopher-lua's.
package lua51

import (
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51/compiler"
	"github.com/moonsett/moonsett/scripting/internal/lua51/number"
	"github.com/moonsett/moonsett/scripting/internal/lua51/pattern"
)

// A Chunk is compiled source. Any number of VMs may share it.
type Chunk struct{ proto *lua.FunctionProto }

// Compile compiles source. Errors name it as in "name:1: message".
func Compile(name, source string) (*Chunk, error) {
	const byteOrderMark = "\uFEFF"
	proto, err := compiler.Compile(name, strings.TrimPrefix(source, byteOrderMark), operators, func(int) {})
	if err != nil {
		return nil, fmt.Errorf("%s:%w", name, err)
	}
	return &Chunk{proto}, nil
}

// A VM runs one script after another. It belongs to one goroutine at a time,
// except for Interrupt. It needs no closing.
type VM struct {
	L *lua.LState

	cause   atomic.Pointer[error] // of the interruption
	globals *lua.LTable
	strict  *lua.LTable // the metatable that makes a missing global an error

	// The upvalues of every chunk.
	scope, slowPath lua.Upvalue

	entry      *lua.LFunction // at the bottom of every thread
	threads    []*thread      // the main one, then one for each depth of pcall
	coroutines map[*lua.LState]*coroutine
	matcher    *pattern.Matcher // if it is not in use

	limit    int64
	onGrowth func(estimate int64, measure func() int64) (next int64)
	runState
}

// A runState is the part of a VM that Reset clears.
type runState struct {
	nesting
	account
	ticks   uint32 // instructions
	yielder yielder
	random  rand48

	pause, stepMultiplier int // for collectgarbage to give back
	nondeterministic      bool
}

// New returns a VM with the standard libraries that Redis offers.
func New() *VM {
	vm := &VM{entry: &lua.LFunction{IsG: true, GFunction: enter}, coroutines: make(map[*lua.LState]*coroutine)}
	vm.threads = []*thread{vm.newThread(largeStack)}
	vm.L = vm.threads[0].L
	vm.Reset()

	vm.globals = vm.library(baseFunctions(vm.L))
	vm.strict = vm.library(functions{"__index": missingGlobal})
	vm.globals.Metatable = vm.strict
	vm.SetGlobal("_G", vm.globals)
	vm.SetGlobal("_VERSION", lua.LString(lua.LuaVersion))
	vm.Freeze(vm.globals)
	vm.SetLibrary("coroutine", vm.library(coroutineFunctions))
	vm.SetLibrary("math", vm.mathLibrary())
	vm.SetLibrary("string", vm.stringLibrary())
	vm.SetLibrary("table", vm.library(tableFunctions))
	return vm
}

// SetGlobal sets a global that scripts can read, but not replace. LNil removes it.
func (vm *VM) SetGlobal(name string, value lua.LValue) { vm.globals.RawSetString(name, value) }

// Globals returns the globals, by name.
func (vm *VM) Globals() map[string]lua.LValue {
	globals := map[string]lua.LValue{}
	vm.globals.ForEach(func(name, value lua.LValue) {
		if name, ok := name.(lua.LString); ok {
			globals[string(name)] = value
		}
	})
	return globals
}

// SetLibrary sets a global to a table that scripts can neither replace nor change.
func (vm *VM) SetLibrary(name string, library *lua.LTable) { vm.SetGlobal(name, vm.Freeze(library)) }

// Freeze makes t, its metatable and the tables in it read-only to scripts, and
// returns t. Go may still change it with the methods of LTable.
func (vm *VM) Freeze(t *lua.LTable) *lua.LTable {
	if l := ensureExtra(t); !l.frozen {
		l.frozen = true
		freeze := func(_, value lua.LValue) {
			if inner, ok := value.(*lua.LTable); ok {
				vm.Freeze(inner)
			}
		}
		t.ForEach(freeze)
		freeze(nil, t.Metatable)
	}
	return t
}

// Load returns the chunk's main function in this VM.
func (vm *VM) Load(chunk *Chunk) *lua.LFunction {
	fn := vm.L.NewFunctionFromProto(chunk.proto)
	fn.Upvalues[compiler.UpvalueGlobals] = &vm.scope
	fn.Upvalues[compiler.UpvalueSlowPath] = &vm.slowPath
	return fn
}

// Call runs fn and returns its first result. It fails with an *Error, with
// ErrMemory, with a *Fault, or with the cause that Interrupt was given.
func (vm *VM) Call(fn *lua.LFunction, args ...lua.LValue) (lua.LValue, error) {
	return vm.callIn(vm.globals, fn, args)
}

// CallWith runs fn with no globals but those in the given table, which it freezes, and returns its
// first result. Functions that the run makes see the usual globals when Call runs them later.
func (vm *VM) CallWith(globals *lua.LTable, fn *lua.LFunction, args ...lua.LValue) (lua.LValue, error) {
	if globals.Metatable == lua.LNil {
		globals.Metatable = vm.strict
	}
	return vm.callIn(vm.Freeze(globals), fn, args)
}

func (vm *VM) callIn(globals *lua.LTable, fn *lua.LFunction, args []lua.LValue) (lua.LValue, error) {
	vm.scope.SetValue(globals)
	defer vm.L.SetTop(0)

	main := vm.threads[0]
	main.prepare(fn)
	for _, arg := range args {
		vm.L.Push(arg)
	}
	vm.current = main
	failure := main.run()
	vm.nesting = nesting{}
	vm.endCoroutines(func(*lua.LState) bool { return true })

	if cause := vm.cause.Load(); cause != nil {
		return nil, *cause
	}
	if failure != nil {
		return nil, failure
	}
	return vm.L.Get(1), nil
}

// Interrupt ends the present run in a way that no script can catch. Any
// goroutine may call it. The first cause stands.
func (vm *VM) Interrupt(cause error) { vm.cause.CompareAndSwap(nil, &cause) }

// ClearInterrupt takes back an interruption with this cause, once the run has ended, so that the VM
// can be reused. That is safe only if a Go function of the run interrupted it and polled at once,
// which unwinds the stack as an ordinary error would.
func (vm *VM) ClearInterrupt(cause error) {
	if present := vm.cause.Load(); present != nil && errors.Is(*present, cause) {
		vm.cause.CompareAndSwap(present, nil)
	}
}

func (vm *VM) interrupted() bool { return vm.cause.Load() != nil }

// Poll ends the run if it was interrupted. It is cheap enough for inner loops.
func Poll(L *lua.LState) { vmOf(L).poll() }

func (vm *VM) poll() {
	if vm.interrupted() {
		panic(&Error{Value: lua.LNil})
	}
}

// Deterministic reports whether the run has kept clear of what differs from one VM
// to the next: math.random, addresses and the garbage collector.
func (vm *VM) Deterministic() bool { return !vm.nondeterministic }

// Reset readies the VM for another run, and reports whether it can be reused. It cannot if it was
// interrupted, or if the run took much memory, which the frames left on its stacks could keep
// alive.
func (vm *VM) Reset() bool {
	const keptThreads, muchMemory = 3, 64 << 20
	fit := !vm.interrupted() && vm.charged < muchMemory
	if len(vm.threads) > keptThreads {
		clear(vm.threads[keptThreads:])
		vm.threads = vm.threads[:keptThreads]
	}
	vm.slowPath.SetValue(lua.LFalse)
	vm.runState = runState{account: account{allowed: growthStep}, pause: 200, stepMultiplier: 200}
	vm.allow(0)
	return fit
}

// FormatNumber is Lua's tostring for a number.
func FormatNumber(n lua.LNumber) string { return number.Format(float64(n)) }
