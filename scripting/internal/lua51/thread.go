package lua51

import (
	"runtime"
	"time"

	lua "github.com/yuin/gopher-lua"
)

const (
	// maxCalls is Lua's limit on calls from Go back into Lua, one within another.
	maxCalls = 200
	// maxGoFrames stops recursion through metamethods and iterators, which the
	// machine calls on Go's stack. It leaves room for maxCalls.
	maxGoFrames = 4000
	// goFramesEvery is how many instructions pass between looks at Go's stack.
	goFramesEvery = 1 << 14
	// largeThreads is how many threads may have a large stack. A stack never shrinks
	// and does not tell its size, so this bounds what the heap walk cannot see.
	largeThreads = 8
)

var (
	largeStack = lua.Options{CallStackSize: 20_000, RegistrySize: 256, RegistryGrowStep: 1 << 13, RegistryMaxSize: 1 << 19}
	smallStack = lua.Options{CallStackSize: 4_000, RegistrySize: 128, RegistryGrowStep: 1 << 11, RegistryMaxSize: 1 << 14}
)

// A thread is a Lua stack. Each pcall runs on its own, because an error makes
// gopher-lua detach every closure on the stack from the locals that it shares, even
// in frames that survive. On a stack of its own, none does.
//
// A thread is also the context of its LState, which consults it before every
// instruction.
type thread struct {
	L         *lua.LState
	vm        *VM
	below     *thread    // that waits for this one
	coroutine *coroutine // if it is the stack of one
	failure   *Error
}

// nesting is the part of a run's state that unwinds with its threads.
type nesting struct {
	current  *thread
	pcalls   int
	calls    int
	buffered int // bytes that Go functions hold while they call Lua
}

func (vm *VM) newThread(options lua.Options) *thread {
	options.SkipOpenLibs, options.MinimizeStackMemory = true, true
	t := &thread{L: lua.NewState(options), vm: vm}
	if vm.L != nil {
		t.L.G, t.L.Env = vm.L.G, vm.L.Env
	}
	t.L.SetContext(t)
	return t
}

func threadOf(L *lua.LState) *thread { return L.Context().(*thread) }

func vmOf(L *lua.LState) *VM { return threadOf(L).vm }

func (*thread) Deadline() (time.Time, bool) { return time.Time{}, false }
func (*thread) Err() error                  { return nil }
func (*thread) Value(any) any               { return nil }

// Done runs before each instruction. It ends a run by panicking, not by its result.
func (t *thread) Done() <-chan struct{} {
	vm := t.vm
	vm.poll()
	vm.pending = 0
	vm.ticks++
	if vm.ticks%goFramesEvery == 0 {
		if goStackExceeds(maxGoFrames) {
			runError(t.L, "C stack overflow")
		}
		vm.yielder.yield()
	}
	return nil
}

func goStackExceeds(frames int) bool {
	var pc [1]uintptr
	return runtime.Callers(frames, pc[:]) > 0
}

// prepare starts a call, whose arguments are to be pushed next.
func (t *thread) prepare(fn lua.LValue) {
	t.L.SetTop(0)
	t.L.Push(t.vm.entry)
	t.L.Push(fn)
}

// run makes the prepared call, and leaves its results on the stack.
func (t *thread) run() *Error {
	if t.L.PCall(t.L.GetTop()-1, lua.MultRet, nil) == nil {
		return nil
	}
	failure := t.failure
	t.failure = nil
	return failure
}

// enter calls its first argument with the rest. It sees an error while the frames
// are still there to explain it.
func enter(L *lua.LState) int {
	t := threadOf(L)
	defer func() {
		if raised := recover(); raised != nil {
			t.failure = explain(L, raised)
			t.vm.room -= int64(weight(t.failure.Value)) // a message may quote a long name
			L.Panic = unwind
			L.Error(lua.LNil, 0) // which detaches the closures from this stack
		}
	}()
	if t.coroutine != nil {
		t.coroutine.markBase()
	}
	call(L, L.GetTop()-1, lua.MultRet)
	return L.GetTop()
}

// unwind gives PCall a traceback, or it would build one, with a line for every
// tail call that the script ever made.
func unwind(*lua.LState) { panic(&lua.ApiError{Object: lua.LNil, StackTrace: "none"}) }

// call calls the function on the stack, and raises an error beyond Lua's limit on nesting.
func call(L *lua.LState, args, results int) {
	vm := vmOf(L)
	vm.poll()
	if fn := L.Get(-args - 1); fn.Type() != lua.LTFunction && L.GetMetaField(fn, "__call").Type() != lua.LTFunction {
		operandError(L, "call", fn, noOperand)
	}
	vm.calls++
	if vm.calls >= maxCalls {
		runError(L, "C stack overflow")
	}
	L.Call(args, results)
	vm.calls--
}

// apply calls fn, and returns its first result.
func apply(L *lua.LState, fn lua.LValue, args ...lua.LValue) lua.LValue {
	L.Push(fn)
	push(L, args...)
	call(L, len(args), 1)
	result := L.Get(-1)
	L.Pop(1)
	return result
}

// protect calls fn with the top so many values of L, and replaces them with its
// results, or with nothing if it fails.
func protect(L *lua.LState, fn lua.LValue, args int) *Error {
	vm := vmOf(L)
	outer := vm.nesting
	vm.pcalls++
	if vm.pcalls == len(vm.threads) {
		stack := smallStack
		if vm.pcalls < largeThreads {
			stack = largeStack
		}
		vm.threads = append(vm.threads, vm.newThread(stack))
	}
	t := vm.threads[vm.pcalls]
	t.below, vm.current = outer.current, t
	t.prepare(fn)
	L.XMoveTo(t.L, args)
	failure := t.run()
	t.below, vm.nesting = nil, outer
	vm.poll()
	t.L.XMoveTo(L, t.L.GetTop())
	return failure
}
