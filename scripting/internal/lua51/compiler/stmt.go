package compiler

import (
	"slices"

	lua "github.com/yuin/gopher-lua"
)

type loop struct {
	locals int // in scope outside it
	breaks []int
}

func (g *generator) generate() *lua.FunctionProto {
	f := g.function
	g.reserve(len(f.params))
	g.bind(f.params...)
	g.proto.NumParameters = uint8(len(f.params))
	if f.variadic {
		g.proto.IsVarArg = lua.VarArgIsVarArg
	}
	if f.arg != nil {
		if f.arg.used && !f.spreads {
			base := g.begin(g.runtime.Pack)
			g.spread(&expr{kind: exprVarargs}, all)
			g.finish(lua.OP_CALL, base, true, 1)
		} else {
			g.load(g.free, lua.LNil)
		}
		g.reserve(1)
		g.bind(f.arg)
	}
	g.statements(f.body)
	g.emit(lua.OP_RETURN, 0, 1, 0)
	g.proto.NumUpvalues = uint8(len(g.upvalues))
	return g.proto
}

// bind gives the next registers, which are already reserved, to variables.
func (g *generator) bind(variables ...*variable) {
	for _, v := range variables {
		v.register = len(g.locals)
		g.locals = append(g.locals, v)
	}
}

// detach leaves closures with their own copies of all but the first locals.
func (g *generator) detach(keep int) {
	if slices.ContainsFunc(g.locals[keep:], func(v *variable) bool { return v.captured }) {
		g.emit(lua.OP_CLOSE, keep, 0, 0)
	}
}

// leave ends the scope of all but the first locals.
func (g *generator) leave(keep int) {
	g.detach(keep)
	g.locals = g.locals[:keep]
	g.release(keep)
}

func (g *generator) block(body []stmt) {
	keep := len(g.locals)
	g.statements(body)
	g.leave(keep)
}

func (g *generator) statements(body []stmt) {
	for _, s := range body {
		switch s := s.(type) {
		case localStmt:
			g.pushExactly(s.values, len(s.variables))
			g.bind(s.variables...)
		case assignStmt:
			g.assign(s)
		case callStmt:
			g.spread(s.call, 0)
		case returnStmt:
			g.results(s.values)
		case doStmt:
			g.block(s.body)
		case ifStmt:
			g.conditional(s)
		case breakStmt:
			g.detach(g.loop.locals)
			g.loop.breaks = append(g.loop.breaks, g.jump(lua.OP_JMP, 0))
		default:
			g.anyLoop(s)
		}
		g.release(len(g.locals))
	}
}

func (g *generator) results(values []*expr) {
	first := g.free
	switch {
	case len(values) == 1 && values[0].spreads() && values[0].kind == exprCall:
		g.call(lua.OP_TAILCALL, values[0], all)
	case len(values) == 1 && !values[0].spreads():
		g.emit(lua.OP_RETURN, g.register(values[0]), 2, 0)
	case g.pushAll(values):
		g.emit(lua.OP_RETURN, first, 0, 0)
	default:
		g.emit(lua.OP_RETURN, first, len(values)+1, 0)
	}
}

func (g *generator) conditional(s ifStmt) {
	var done []int
	for i, body := range s.bodies {
		var skip []int
		if i < len(s.conditions) {
			skip = g.branch(s.conditions[i], false)
		}
		g.block(body)
		if i < len(s.bodies)-1 {
			done = append(done, g.jump(lua.OP_JMP, 0))
		}
		g.patchToHere(skip...)
	}
	g.patchToHere(done...)
}

func (g *generator) anyLoop(s stmt) {
	outer, top := g.loop, g.here()
	g.loop = &loop{locals: len(g.locals)}
	switch s := s.(type) {
	case whileStmt:
		g.loop.breaks = g.branch(s.condition, false)
		g.block(s.body)
		g.patch(top, g.jump(lua.OP_JMP, 0))
	case repeatStmt:
		g.statements(s.body)
		done := g.branch(s.condition, true)
		g.detach(g.loop.locals)
		g.patch(top, g.jump(lua.OP_JMP, 0))
		g.patchToHere(done...)
	case forStmt:
		g.forLoop(s)
	}
	g.leave(g.loop.locals)
	g.patchToHere(g.loop.breaks...)
	g.loop = outer
}

func (g *generator) forLoop(s forStmt) {
	base := g.free
	var enter int
	if s.numeric {
		g.bounds(s)
		enter = g.jump(lua.OP_FORPREP, base)
	} else {
		g.pushExactly(s.values, loopState)
		enter = g.jump(lua.OP_JMP, 0)
	}
	named := len(s.variables) - loopState
	g.reserve(named)
	g.bind(s.variables...)
	top := g.here()
	g.statements(s.body)
	g.leave(base + loopState)
	g.patchToHere(enter)
	g.atCall(s.line, Operand{Name: "(for generator)", slot: base})
	if s.numeric {
		g.patch(top, g.jump(lua.OP_FORLOOP, base))
	} else {
		g.emit(lua.OP_TFORLOOP, base, 0, named)
		g.patch(top, g.jump(lua.OP_JMP, 0))
	}
}

// bounds pushes the three numbers of a loop. The machine refuses numeric strings.
func (g *generator) bounds(s forStmt) {
	doubtful := slices.ContainsFunc(s.values, func(e *expr) bool {
		_, literal := e.number()
		return !literal && e.op != "#"
	})
	base := g.free
	if doubtful {
		g.begin(g.runtime.Range)
	}
	for _, e := range s.values {
		g.push(e)
	}
	if doubtful {
		g.at(s.line)
		g.finish(lua.OP_CALL, base, false, loopState)
		g.reserve(loopState)
	}
}

// A place is the target of an assignment, with its table and key evaluated.
type place struct {
	variable *variable
	table    Operand
	key      int
}

func (g *generator) assign(s assignStmt) {
	single := len(s.targets) == 1 && len(s.values) == 1
	if single && g.isLocal(s.targets[0]) {
		g.compute(s.targets[0].variable.register, s.values[0])
		return
	}
	places := make([]place, len(s.targets))
	for i := range places {
		places[i] = g.place(s.targets[i], s.targets[i+1:])
	}
	if single {
		g.store(places[0], g.operand(s.values[0]).slot, s.line)
		return
	}
	first := g.free
	g.pushExactly(s.values, len(places))
	for i, p := range slices.Backward(places) {
		g.store(p, first+i, s.line)
	}
}

// place evaluates a target. Stores go from right to left, so it copies any local
// that a later target would change first.
func (g *generator) place(target *expr, later []*expr) place {
	switch target.kind {
	case exprVariable:
		return place{variable: target.variable}
	case exprGlobal:
		table := g.reserve(1)
		g.fetch(table, &g.globals)
		return place{table: Operand{slot: table}, key: g.slot(target.value)}
	}
	keep := func(e *expr) Operand {
		if g.isLocal(e) && slices.ContainsFunc(later, func(t *expr) bool { return t.variable == e.variable }) {
			return g.describe(e, g.push(e))
		}
		return g.operand(e)
	}
	return place{table: keep(target.left), key: keep(target.right).slot}
}

func (g *generator) store(p place, value, line int) {
	defer g.release(g.free)
	switch {
	case p.variable == nil:
		g.at(line, p.table)
		g.invoke(g.runtime.Set, 0, p.table.slot, p.key, value)
	case p.variable.owner == g.function:
		g.move(p.variable.register, value)
	default:
		register := g.reserve(1)
		g.move(register, value)
		g.emit(lua.OP_SETUPVAL, register, g.upvalue(p.variable), 0)
	}
}
