package lua51

import (
	"errors"
	"math"
	"reflect"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51/compiler"
)

// ErrMemory ends a run that is over its memory limit.
var ErrMemory = errors.New("script is over its memory limit")

// About what each thing takes of Go's heap, in bytes.
const (
	stringSize   = 24 // besides its bytes
	tableSize    = 208
	slotSize     = 28  // of a sequence, with a number in it and room to grow
	mapsSize     = 450 // that a table takes for its first other key
	entrySize    = 150
	farSize      = 80
	extraSize    = 600
	functionSize = 80
	upvalueSize  = 128
	registerSize = 48 // with its share of a frame
	handleSize   = 400
	threadSize   = 128 << 10 // with its goroutine, and a share of what it may have grown to
)

func hashSize(entries int) int {
	if entries == 0 {
		return 0
	}
	return mapsSize + entries*entrySize
}

// weight is what a string takes, and nothing for any other value.
func weight(value lua.LValue) int {
	if s, ok := value.(lua.LString); ok {
		return stringSize + len(s)
	}
	return 0
}

// An account tracks a run's memory. Go does not tell what became garbage, so every
// allocation is taken from the room that the last heap walk found. When that is gone,
// a new heap walk measures what the run can still reach.
type account struct {
	room    int64
	charged int64 // in all
	live    int64 // at the last heap walk
	grown   int64 // since the last heap walk
	allowed int64 // for live and grown together, until onGrowth is called
	held    int64 // outside Lua
	// pending was charged by the Go function now running. It may be in that function's
	// variables, where a heap walk cannot look.
	pending int64
}

// SetMemoryLimit bounds the live memory of each run. Zero means no limit.
func (vm *VM) SetMemoryLimit(bytes int64) {
	vm.limit = bytes
	vm.allow(vm.held)
}

// allow sets the room until the next heap walk. A run that stays near its limit gets
// some beyond it, or it would do little else than count.
func (vm *VM) allow(live int64) {
	if vm.limit > 0 {
		vm.room = max(vm.limit-live, vm.limit/4)
	} else {
		vm.room = max(live, 256<<20) // the heap walk also ends abandoned coroutines
	}
}

// Hold counts memory that the run keeps outside Lua until it ends. If that is too
// much the run is interrupted, but Hold returns.
func (vm *VM) Hold(bytes int64) {
	vm.held += bytes
	vm.spend(bytes)
}

// growthStep is the least that a run allocates before each call of OnGrowth's function.
const growthStep = 64 << 10

// OnGrowth has fn called as a run grows, for a budget that VMs share. fn gets an
// estimate of the live bytes that errs on the high side, and returns the estimate at
// which to call it again. It may interrupt, or call measure for the true figure.
func (vm *VM) OnGrowth(fn func(estimate int64, measure func() int64) (next int64)) { vm.onGrowth = fn }

func (vm *VM) spend(bytes int64) {
	vm.grown += bytes
	if vm.room -= bytes; vm.room < 0 {
		vm.measure()
	}
	if vm.live+vm.grown > vm.allowed && vm.onGrowth != nil {
		next := vm.onGrowth(vm.live+vm.grown, vm.measure)
		vm.allowed = max(next, vm.live+vm.grown+growthStep)
	}
}

// Charge ends the run if it has no room for so many more bytes, or if it was
// interrupted. A Go function calls it before it allocates for the script.
func Charge(L *lua.LState, bytes int) {
	vm := vmOf(L)
	if bytes < 0 || bytes >= math.MaxInt32 { // at once, that is too much under any limit
		vm.Interrupt(ErrMemory)
	}
	vm.charged += int64(bytes)
	vm.pending += int64(bytes)
	vm.spend(int64(bytes))
	vm.poll()
}

// measure walks the heap, and returns the live bytes.
func (vm *VM) measure() int64 {
	c := heapWalk{vm: vm, seen: make(map[uintptr]struct{}), bytes: vm.held + vm.pending + int64(vm.buffered)}
	c.add(vm.globals)
	for t := vm.current; t != nil; t = t.below {
		c.addStack(t.L)
	}
	for len(c.queue) > 0 && c.going() {
		next := c.queue[len(c.queue)-1]
		c.queue = c.queue[:len(c.queue)-1]
		c.visit(next)
	}
	if c.going() {
		vm.endCoroutines(func(handle *lua.LState) bool { return c.first(handle) })
		vm.allow(c.bytes)
	}
	vm.live, vm.grown = c.bytes, 0
	return c.bytes
}

// A heapWalk adds up the memory that a run can reach, as the mark phase of a collector would.
type heapWalk struct {
	vm    *VM
	bytes int64
	seen  map[uintptr]struct{}
	queue []lua.LValue
}

// going reports whether the run, and so the count, goes on.
func (c *heapWalk) going() bool {
	if c.vm.limit > 0 && c.bytes > c.vm.limit {
		c.vm.Interrupt(ErrMemory)
	}
	return !c.vm.interrupted()
}

func (c *heapWalk) count(bytes int) { c.bytes += int64(bytes) }

// first reports whether a pointer, or the bytes of a string, are new to the heap walk.
func (c *heapWalk) first(object any) bool {
	address := reflect.ValueOf(object).Pointer()
	_, seen := c.seen[address]
	c.seen[address] = struct{}{}
	return !seen
}

func (c *heapWalk) add(value lua.LValue) {
	const short = 64 // strings that are cheaper to count twice than to remember
	switch v := value.(type) {
	case lua.LString:
		if len(v) <= short || c.first(value) {
			c.count(weight(v))
		}
	case *lua.LTable, *lua.LFunction, *lua.LState:
		if c.first(v) {
			c.queue = append(c.queue, v)
		}
	}
}

// addStack adds the registers of every frame. Numbered from the top frame, those of
// the frames beneath are its locals 0, -1 and so on, down to the entry function.
func (c *heapWalk) addStack(L *lua.LState) {
	top, ok := L.GetStack(0)
	for n := L.GetTop(); ok; n-- {
		_, value := L.GetLocal(top, n)
		c.count(registerSize)
		c.add(value)
		ok = value != c.vm.entry
	}
}

func (c *heapWalk) visit(value lua.LValue) {
	switch v := value.(type) {
	case *lua.LTable:
		c.visitTable(v)
	case *lua.LFunction:
		c.count(functionSize)
		for _, upvalue := range v.Upvalues {
			if c.first(upvalue) {
				c.count(upvalueSize)
				c.add(upvalue.Value())
			}
		}
		if !v.IsG {
			if program := compiler.ProgramOf(v.Proto); c.first(program) {
				c.count(program.Size)
			}
		}
	case *lua.LState:
		c.count(handleSize)
		if co := c.vm.coroutines[v]; co != nil {
			c.add(co.body)
			if co.thread != nil && co.status == suspended {
				c.count(threadSize)
				c.addStack(co.thread.L)
			}
		}
	}
}

func (c *heapWalk) visitTable(t *lua.LTable) {
	c.add(t.Metatable)
	n := t.Len()
	slots := n
	if l := extraOf(t); l != nil {
		c.count(extraSize + l.waste)
		slots = max(n, l.slots)
	}
	for i := 1; i <= n && c.going(); i++ {
		value := t.RawGetInt(i)
		if i <= compiler.ListItems && n > 4 {
			t.RawSetInt(i, own(value)) // the machine may have stored it
		}
		c.add(value)
	}
	last := lua.LNil
	if n > 0 {
		last = lua.LNumber(n)
	}
	entries := 0
	for key, value := Next(nil, t, last); key != lua.LNil && c.going(); key, value = Next(nil, t, key) {
		if _, far := asIndex(key); far {
			c.count(farSize)
		} else {
			entries++
		}
		c.add(key)
		c.add(value)
	}
	c.count(tableSize + slots*slotSize + hashSize(entries))
}
