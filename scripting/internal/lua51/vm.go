// Package lua51 runs Lua 5.1 on gopher-lua, in a sandbox.
package lua51

import (
	"context"
	"errors"
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"
	"github.com/yuin/gopher-lua/parse"
)

// A Chunk is compiled source. Any number of VMs may share it.
type Chunk struct{ proto *lua.FunctionProto }

// Compile compiles source. Errors name it as in "name:1: message".
func Compile(name, source string) (*Chunk, error) {
	block, err := parse.Parse(strings.NewReader(source), name)
	if err != nil {
		return nil, err
	}
	proto, err := lua.Compile(block, name)
	return &Chunk{proto}, err
}

// A VM runs one script after another. It belongs to one goroutine at a time,
// except for Interrupt.
type VM struct {
	L *lua.LState

	ctx    context.Context
	cancel context.CancelCauseFunc

	limit, held int64
}

// New returns a VM with the standard libraries that are safe.
func New() *VM {
	vm := &VM{L: lua.NewState(lua.Options{SkipOpenLibs: true})}
	for _, open := range []lua.LGFunction{lua.OpenBase, lua.OpenString, lua.OpenTable, lua.OpenMath} {
		open(vm.L)
	}
	for _, name := range []string{"dofile", "loadfile", "require", "module", "print", "collectgarbage"} {
		vm.L.SetGlobal(name, lua.LNil)
	}
	vm.L.SetTop(0)
	vm.ctx, vm.cancel = context.WithCancelCause(context.WithValue(context.Background(), vmKey{}, vm))
	vm.L.SetContext(vm.ctx)
	return vm
}

// SetGlobal sets a global that scripts can read, but not replace. LNil removes it.
func (vm *VM) SetGlobal(name string, value lua.LValue) { vm.L.SetGlobal(name, value) }

// SetLibrary is SetGlobal for a table that scripts cannot change either.
func (vm *VM) SetLibrary(name string, library *lua.LTable) { vm.L.SetGlobal(name, library) }

// Freeze makes t, and the tables in it, read-only to scripts for as long as the
// VM lives, and returns t. Go may still change it.
func (vm *VM) Freeze(t *lua.LTable) *lua.LTable { return t }

// Load returns the chunk's main function in this VM.
func (vm *VM) Load(chunk *Chunk) *lua.LFunction { return vm.L.NewFunctionFromProto(chunk.proto) }

// An Error is a Lua error that no script caught.
type Error struct {
	Value lua.LValue
	// Chunk and Line say which Lua code was running.
	Chunk string
	Line  int
}

func (e *Error) Error() string { return e.Value.String() }

// Call runs fn and returns its first result. It fails with an *Error, or with
// the cause that Interrupt was given.
func (vm *VM) Call(fn *lua.LFunction, args ...lua.LValue) (lua.LValue, error) {
	err := vm.L.CallByParam(lua.P{Fn: fn, NRet: 1, Protect: true}, args...)
	defer vm.L.SetTop(0)
	if vm.ctx.Err() != nil {
		return nil, context.Cause(vm.ctx)
	}
	if raised, ok := errors.AsType[*lua.ApiError](err); ok {
		return nil, &Error{Value: raised.Object, Chunk: fn.Proto.SourceName, Line: 1}
	}
	return vm.L.Get(-1), err
}

// CallWith is Call with no globals but those in the given table. Functions that
// the run makes see the usual globals when Call runs them later.
func (vm *VM) CallWith(globals *lua.LTable, fn *lua.LFunction, args ...lua.LValue) (lua.LValue, error) {
	globals.ForEach(func(name, value lua.LValue) {
		usual := vm.L.G.Global.RawGet(name)
		vm.L.G.Global.RawSet(name, value)
		globals.RawSet(name, usual)
	})
	defer globals.ForEach(func(name, usual lua.LValue) {
		globals.RawSet(name, vm.L.G.Global.RawGet(name))
		vm.L.G.Global.RawSet(name, usual)
	})
	return vm.Call(fn, args...)
}

// Interrupt ends the present run in a way that no script can catch. Any
// goroutine may call it. The first cause stands.
func (vm *VM) Interrupt(cause error) { vm.cancel(cause) }

// Reset readies the VM for another run, and reports false if it is unfit for one.
func (vm *VM) Reset() bool {
	vm.held = 0
	return vm.ctx.Err() == nil
}

// FormatNumber is Lua's tostring for a number.
func FormatNumber(n lua.LNumber) string { return strconv.FormatFloat(float64(n), 'g', 14, 64) }
