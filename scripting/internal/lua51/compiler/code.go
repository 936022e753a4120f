package compiler

import (
	"math"
	"slices"

	lua "github.com/yuin/gopher-lua"
)

// The format of gopher-lua's instructions.
const (
	shiftOp = 26
	shiftA  = 18
	shiftC  = 9

	maxWide = 1<<18 - 1 // B and C as one number
	maxJump = maxWide >> 1

	// A slot is a register, or with constantBit one of the first constants.
	constantBit  = 1 << 8
	maxRegisters = 254
)

// What the parts of a program take, in bytes.
const (
	instructionSize = 24
	siteSize        = 128
	constantSize    = 48
	functionSize    = 400
)

// all stands for as many values as there turn out to be.
const all = -1

// A generator writes the code of one function.
//
// Registers are used strictly as a stack. The machine relies on that: a call
// wipes the registers above its results, and a metamethod runs just above the
// highest one that was written.
type generator struct {
	*chunk
	function  *function
	proto     *lua.FunctionProto
	constants map[any]int
	upvalues  []*variable
	locals    []*variable // in scope, by register
	free      int         // the lowest register not in use
	loop      *loop
	position  int // of the site that new instructions belong to
}

func (c *chunk) generator(f *function) *generator {
	c.program.Size += functionSize
	return &generator{
		chunk:     c,
		function:  f,
		proto:     &lua.FunctionProto{SourceName: c.name, Constants: []lua.LValue{c.handle}},
		constants: make(map[any]int),
		position:  len(c.program.sites) - 1,
	}
}

func (g *generator) fail(message string) { fail(g.program.sites[g.position].Line, "%s", message) }

// at starts a site, for the instructions that follow.
func (g *generator) at(line int, operands ...Operand) {
	g.charge(siteSize)
	g.program.Size += siteSize
	g.position = len(g.program.sites)
	g.program.sites = append(g.program.sites, Site{Line: line, Operands: operands})
}

func (g *generator) atCall(line int, callee Operand) {
	g.at(line, callee)
	g.program.sites[g.position].Call = true
}

func (g *generator) here() int { return len(g.proto.Code) }

// emit adds an instruction. If c is zero, b may be as large as maxWide.
func (g *generator) emit(op, a, b, c int) {
	g.charge(instructionSize)
	g.program.Size += instructionSize
	g.proto.Code = append(g.proto.Code, uint32(op)<<shiftOp|uint32(a<<shiftA|c<<shiftC|b))
	g.proto.DbgSourcePositions = append(g.proto.DbgSourcePositions, g.position)
}

// jump adds a jump whose target is still open, and returns its place.
func (g *generator) jump(op, a int) int {
	g.emit(op, a, 0, 0)
	return g.here() - 1
}

func (g *generator) patch(target int, jumps ...int) {
	for _, jump := range jumps {
		distance := target - jump - 1
		if distance < -maxJump || distance > maxJump {
			g.fail("control structure too long")
		}
		g.proto.Code[jump] |= uint32(distance + maxJump)
	}
}

// patchToHere makes jumps go to the next instruction.
func (g *generator) patchToHere(jumps ...int) { g.patch(g.here(), jumps...) }

// jumpIf adds a test, and a jump that is taken if its outcome is when.
func (g *generator) jumpIf(when bool, op, b, c int) int {
	flag := 0
	if when {
		flag = 1
	}
	if op == lua.OP_TEST {
		g.emit(op, b, 0, flag)
	} else {
		g.emit(op, flag, b, c)
	}
	return g.jump(lua.OP_JMP, 0)
}

// reserve takes n registers, and returns the first.
func (g *generator) reserve(n int) int {
	if g.free += n; g.free > maxRegisters {
		g.fail("function or expression too complex")
	}
	// One is spare, since a tail call loses the callee's last register.
	g.proto.NumUsedRegisters = max(g.proto.NumUsedRegisters, uint8(g.free+1))
	return g.free - n
}

func (g *generator) release(first int) { g.free = first }

func (g *generator) constant(value lua.LValue) int {
	var key any = value
	if n, ok := value.(lua.LNumber); ok {
		key = math.Float64bits(float64(n)) // -0 is not 0
	}
	index, ok := g.constants[key]
	if !ok {
		if index = len(g.proto.Constants); index > maxWide {
			g.fail("constant table overflow")
		}
		g.program.Size += constantSize
		g.constants[key] = index
		g.proto.Constants = append(g.proto.Constants, value)
	}
	return index
}

func (g *generator) load(to int, value lua.LValue) { g.emit(lua.OP_LOADK, to, g.constant(value), 0) }

// slot returns a slot that holds value. It may take a register.
func (g *generator) slot(value lua.LValue) int {
	if index := g.constant(value); index < constantBit {
		return index + constantBit
	}
	register := g.reserve(1)
	g.load(register, value)
	return register
}

func (g *generator) integer(n int) int { return g.slot(lua.LNumber(n)) }

func (g *generator) move(to, from int) {
	switch {
	case from >= constantBit:
		g.emit(lua.OP_LOADK, to, from-constantBit, 0)
	case from != to:
		g.emit(lua.OP_MOVE, to, from, 0)
	}
}

func (g *generator) upvalue(v *variable) int {
	if !slices.Contains(g.upvalues, v) {
		g.upvalues = append(g.upvalues, v)
	}
	return slices.Index(g.upvalues, v)
}

// fetch puts a variable in a register.
func (g *generator) fetch(to int, v *variable) {
	if v.owner == g.function {
		g.move(to, v.register)
	} else {
		g.emit(lua.OP_GETUPVAL, to, g.upvalue(v), 0)
	}
}

// begin starts a call of the runtime, with its first arguments in slots.
func (g *generator) begin(fn *lua.LFunction, slots ...int) (base int) {
	base = g.reserve(1)
	g.load(base, fn)
	for _, slot := range slots {
		g.move(g.reserve(1), slot)
	}
	return base
}

// finish calls the function in base with the registers above it, and frees
// them all. The results are left from base upward.
func (g *generator) finish(op, base int, spread bool, results int) {
	count := g.free - base
	if spread {
		count = 0
	}
	g.emit(op, base, count, results+1)
	g.release(base)
}

// invoke calls the runtime, and returns the register of the first result.
func (g *generator) invoke(fn *lua.LFunction, results int, slots ...int) int {
	base := g.begin(fn, slots...)
	g.finish(lua.OP_CALL, base, false, results)
	return base
}
