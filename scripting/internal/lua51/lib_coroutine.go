package lua51

import (
	"iter"
	"runtime"

	lua "github.com/yuin/gopher-lua"
)

var coroutineFunctions = functions{
	"create":  func(L *lua.LState) int { return push(L, newCoroutine(L)) },
	"resume":  coroutineResume,
	"running": coroutineRunning,
	"status":  func(L *lua.LState) int { return push(L, lua.LString(statusOf(L, checkCoroutine(L)))) },
	"wrap":    func(L *lua.LState) int { return push(L, L.NewClosure(resumeWrapped, newCoroutine(L))) },
	"yield":   coroutineYield,
}

const (
	suspended = "suspended"
	running   = "running"
	normal    = "normal" // it has resumed another
	dead      = "dead"
)

// A coroutine runs on one of Go's. Those of gopher-lua lose values across a yield,
// and take Go panics for errors. None outlives the run that made it.
//
// Scripts hold an empty LState, as a handle with the right type. A handle that the
// VM no longer knows is dead.
type coroutine struct {
	handle *lua.LState
	body   *lua.LFunction
	status string

	// These are set by the first resume.
	thread   *thread
	next     func() (struct{}, bool)
	stop     func()
	yield    func(struct{}) bool
	failure  *Error
	goFrames int // under a yield that only Lua functions lead to
}

func newCoroutine(L *lua.LState) *lua.LState {
	body, ok := L.Get(1).(*lua.LFunction)
	if !ok || body.IsG {
		ArgError(L, 1, "Lua function expected")
	}
	Charge(L, handleSize+functionSize+upvalueSize)
	co := &coroutine{handle: new(lua.LState), body: body, status: suspended}
	vmOf(L).coroutines[co.handle] = co
	return co.handle
}

func checkCoroutine(L *lua.LState) *lua.LState {
	handle, ok := L.Get(1).(*lua.LState)
	if !ok {
		ArgError(L, 1, "coroutine expected")
	}
	return handle
}

func statusOf(L, handle *lua.LState) string {
	if co := vmOf(L).coroutines[handle]; co != nil {
		return co.status
	}
	return dead
}

// endCoroutines unwinds those suspended coroutines that the caller picks.
func (vm *VM) endCoroutines(pick func(handle *lua.LState) bool) {
	if len(vm.coroutines) == 0 {
		return
	}
	kept := make(map[*lua.LState]*coroutine) // since a map never shrinks
	for handle, co := range vm.coroutines {
		switch {
		case vm.current != nil && co.status != suspended, !pick(handle):
			kept[handle] = co
		case co.stop != nil:
			co.stop()
		}
	}
	vm.coroutines = kept
}

// enclosing returns the coroutine that L runs in, if any.
func enclosing(L *lua.LState) *coroutine {
	for t := threadOf(L); t != nil; t = t.below {
		if t.coroutine != nil {
			return t.coroutine
		}
	}
	return nil
}

func coroutineRunning(L *lua.LState) int {
	if co := enclosing(L); co != nil {
		return push(L, co.handle)
	}
	return push(L, lua.LNil)
}

func (co *coroutine) start(vm *VM) {
	co.thread = vm.newThread(smallStack)
	co.thread.coroutine = co
	co.thread.prepare(co.body)
	co.next, co.stop = iter.Pull(func(yield func(struct{}) bool) {
		co.yield = yield
		co.failure = co.thread.run()
	})
}

// markBase is called where the coroutine's body is about to be.
func (co *coroutine) markBase() {
	// From here to a yield, Go's stack gains call, LState.Call, and the machine's
	// loop, instruction and dispatch. A metamethod would add at least four more.
	const throughLua = 9
	var frames [32]uintptr
	co.goFrames = runtime.Callers(0, frames[:]) + throughLua
}

// resume passes the top so many values of L to a coroutine, and replaces them with
// what it yields or returns. If it fails, they are replaced with the error.
func resume(L, handle *lua.LState, args int) (ok bool) {
	vm := vmOf(L)
	co := vm.coroutines[handle]
	var refusal string
	switch status := statusOf(L, handle); {
	case status != suspended:
		refusal = "cannot resume " + status + " coroutine"
	case vm.calls+1 >= maxCalls:
		refusal = "C stack overflow"
	case args > maxResults:
		Errorf(L, "too many arguments to resume")
	case co.thread == nil:
		Charge(L, threadSize)
		co.start(vm)
	}
	if refusal != "" {
		L.Pop(args)
		L.Push(lua.LString(refusal))
		return false
	}

	t := co.thread
	outer := vm.nesting
	resumer := enclosing(L)
	L.XMoveTo(t.L, args)
	if resumer != nil {
		resumer.status = normal
	}
	co.status = running
	t.below = outer.current
	vm.current = t
	if co.yield != nil {
		vm.calls++ // for the call of its body, which a new one has yet to make
	}
	_, alive := co.next()
	co.status = suspended
	t.below = nil
	vm.nesting = outer
	if resumer != nil {
		resumer.status = running
	}
	if !alive {
		delete(vm.coroutines, handle)
	}
	vm.poll()
	if co.failure != nil {
		L.Push(co.failure.Value)
		return false
	}
	t.L.XMoveTo(L, t.L.GetTop())
	return true
}

func coroutineResume(L *lua.LState) int {
	ok := resume(L, checkCoroutine(L), L.GetTop()-1)
	L.Replace(1, lua.LBool(ok))
	return L.GetTop()
}

func resumeWrapped(L *lua.LState) int {
	if resume(L, L.Get(lua.UpvalueIndex(1)).(*lua.LState), L.GetTop()) {
		return L.GetTop()
	}
	if message, ok := ToString(L.Get(1)); ok {
		raiseAt(L, 1, message)
	}
	Raise(L, L.Get(1))
	return 0
}

func coroutineYield(L *lua.LState) int {
	co := threadOf(L).coroutine
	if co == nil || goStackExceeds(co.goFrames) {
		runError(L, "attempt to yield across metamethod/C-call boundary")
	}
	if !co.yield(struct{}{}) {
		Raise(L, lua.LNil) // it was ended, and no pcall lies between here and its base
	}
	return L.GetTop()
}
