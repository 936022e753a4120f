// Package compiler turns Lua 5.1 into code for gopher-lua's virtual machine.
//
// It stands in for gopher-lua's own front end, whose faults cannot all be mended
// by rewriting its tree. That parser has lost, by then, the difference between
// "local function f" and "local f = function", and the lines that Lua blames. That
// compiler overwrites operands in assignments, drops items from constructors,
// and takes quadratic time over constants.
//
// Where an instruction of the machine is itself wrong or unbounded, the code
// calls a function of the Runtime.
package compiler

import (
	"fmt"

	lua "github.com/yuin/gopher-lua"
)

// A Runtime is the Go functions that compiled code calls. They are constants of
// the code, so no script can name them, and all VMs share them.
type Runtime struct {
	Get     *lua.LFunction // (object, key) value
	Set     *lua.LFunction // (object, key, value)
	Fill    *lua.LFunction // (table, count, values...) stores items after the first count
	Pack    *lua.LFunction // (values...) the table arg
	Length  *lua.LFunction // (value) length
	Concat  *lua.LFunction // (values...) string
	Modulo  *lua.LFunction // (a, b) result
	Power   *lua.LFunction // (a, b) result
	Zero    *lua.LFunction // (a, b, operator) the zero that they gave, with its sign
	Range   *lua.LFunction // (first, last, step) the same as numbers
	Table   *lua.LFunction // (items, fields) an empty table with room for them
	Closure *lua.LFunction // (upvalues) is told before a closure is made
}

// The upvalues of a chunk's main function, which whoever loads it must supply.
const (
	// UpvalueGlobals is the table of globals.
	UpvalueGlobals = iota
	// UpvalueSlowPath is false as long as the machine's own indexing and # are right
	// for every table. Once it is true, the code calls Get and Length.
	UpvalueSlowPath
)

// ListItems is how many items of a constructor are stored without Runtime.Fill.
const ListItems = 50

// An Error is a mistake in the source.
type Error struct {
	Line    int
	Message string
}

func (e *Error) Error() string { return fmt.Sprintf("%d: %s", e.Line, e.Message) }

func fail(line int, format string, args ...any) {
	panic(&Error{line, fmt.Sprintf(format, args...)})
}

// A Program is what the functions of one chunk share.
type Program struct {
	// Size is roughly the memory that the chunk takes.
	Size  int
	sites []Site
}

// ProgramOf returns the program that a compiled function is part of.
func ProgramOf(proto *lua.FunctionProto) *Program {
	return proto.Constants[0].(*lua.LUserData).Value.(*Program)
}

// Site returns what is known of an instruction. The position is what gopher-lua
// takes for the instruction's line.
func (p *Program) Site(position int) Site { return p.sites[position] }

// A Site describes an instruction for the sake of error messages.
type Site struct {
	Line     int
	Call     bool // of the first operand
	Operands []Operand
}

// An Operand is a value that an instruction works on.
type Operand struct {
	// Kind is local, upvalue, global, field or method, or empty for any other value.
	Kind, Name string
	slot       int
}

// Value returns the operand's value in a frame that is at its instruction.
func (o Operand) Value(L *lua.LState, frame *lua.Debug, proto *lua.FunctionProto) lua.LValue {
	if o.slot >= constantBit {
		return proto.Constants[o.slot-constantBit]
	}
	_, value := L.GetLocal(frame, o.slot+1)
	return value
}

// Compile returns the main function of a chunk, or an *Error. It calls charge
// often, with the memory that it is about to take; charge may panic to stop it.
func Compile(name, source string, runtime *Runtime, charge func(bytes int)) (proto *lua.FunctionProto, err error) {
	defer func() {
		switch raised := recover().(type) {
		case nil:
		case *Error:
			err = raised
		default:
			panic(raised)
		}
	}()
	program := &Program{Size: 2 * len(source), sites: []Site{{}, {Line: 1}}}
	charge(program.Size)
	c := &chunk{
		name:    name,
		runtime: runtime,
		program: program,
		handle:  &lua.LUserData{Value: program, Metatable: lua.LNil},
		charge:  charge,
	}
	g := c.generator(parse(source, charge))
	g.upvalues = []*variable{UpvalueGlobals: &c.globals, UpvalueSlowPath: &c.slowPath}
	return g.generate(), nil
}

// A chunk is the state that the generators of all its functions share.
type chunk struct {
	name              string
	runtime           *Runtime
	program           *Program
	handle            *lua.LUserData // every function's first constant
	globals, slowPath variable
	charge            func(bytes int)
}
