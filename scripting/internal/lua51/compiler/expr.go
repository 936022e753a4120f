package compiler

import lua "github.com/yuin/gopher-lua"

func (g *generator) isLocal(e *expr) bool {
	return e.kind == exprVariable && e.variable.owner == g.function
}

// describe names the operand that holds e.
func (g *generator) describe(e *expr, slot int) Operand {
	switch {
	case g.isLocal(e):
		return Operand{"local", e.variable.name, slot}
	case e.kind == exprVariable:
		return Operand{"upvalue", e.variable.name, slot}
	case e.kind == exprGlobal:
		return Operand{"global", e.value.String(), slot}
	case e.kind != exprIndex:
		return Operand{slot: slot}
	}
	name, ok := e.right.text()
	if !ok {
		name = "?"
	}
	return Operand{"field", name, slot}
}

// push evaluates e into a new register.
func (g *generator) push(e *expr) int {
	g.compute(g.free, e)
	return g.reserve(1)
}

// register returns a register that holds e: a new one, or that of a local. As in Lua, a local's
// value is then read only when the operation runs.
func (g *generator) register(e *expr) int {
	if g.isLocal(e) {
		return e.variable.register
	}
	return g.push(e)
}

// operand evaluates e for an instruction. It leaves a local or a constant where it is.
func (g *generator) operand(e *expr) Operand {
	if e.kind == exprConstant {
		return Operand{slot: g.slot(e.value)}
	}
	return g.describe(e, g.register(e))
}

// pushAll pushes a list, and reports whether it ends in an open number of values.
func (g *generator) pushAll(list []*expr) (spread bool) {
	for i, e := range list {
		if i == len(list)-1 && e.spreads() {
			g.spread(e, all)
			return true
		}
		g.push(e)
	}
	return false
}

// pushExactly pushes a list, cut or padded to n values.
func (g *generator) pushExactly(list []*expr, n int) {
	end := g.free + n
	for i, e := range list {
		if i == len(list)-1 && e.spreads() && i < n {
			g.spread(e, n-i)
			g.reserve(n - i)
		} else {
			g.push(e)
		}
	}
	if g.free < end {
		g.emit(lua.OP_LOADNIL, g.reserve(end-g.free), end-1, 0)
	}
	g.release(end)
}

// spread leaves n values of a call or of ... in the free registers.
func (g *generator) spread(e *expr, n int) {
	if e.kind == exprCall {
		g.call(lua.OP_CALL, e, n)
	} else {
		g.emit(lua.OP_VARARG, g.free, n+1, 0)
	}
}

func (g *generator) call(op int, e *expr, results int) {
	base := g.push(e.left)
	callee := g.describe(e.left, base)
	if e.right != nil {
		self := g.reserve(1)
		g.move(self, base)
		g.at(e.right.line, callee)
		g.emit(lua.OP_GETTABLE, base, self, g.slot(e.right.value))
		g.release(self + 1)
		callee = Operand{"method", e.right.value.String(), base}
	}
	spread := g.pushAll(e.list)
	g.atCall(e.line, callee)
	g.finish(op, base, spread, results)
}

// compute evaluates e into a register: the lowest free one, or that of a local,
// which is not written until e no longer needs its old value.
func (g *generator) compute(to int, e *expr) {
	base := g.free
	switch e.kind {
	case exprConstant:
		g.load(to, e.value)
	case exprVariable:
		g.fetch(to, e.variable)
	case exprGlobal:
		// The instructions for globals and for named fields read a private copy of
		// the constants, which only gopher-lua's compiler can fill.
		g.fetch(g.reserve(1), &g.globals)
		g.at(e.line)
		g.emit(lua.OP_GETTABLE, to, base, g.slot(e.value))
	case exprIndex:
		g.index(to, e)
	case exprUnary:
		g.unary(to, e)
	case exprBinary:
		g.binary(to, e)
	case exprFunction:
		g.closure(to, e)
	case exprTable:
		g.move(to, g.table(e))
	default:
		g.spread(e, 1)
		g.move(to, base)
	}
	g.release(base)
}

func (g *generator) index(to int, e *expr) {
	table := g.describe(e.left, g.register(e.left))
	key := g.operand(e.right).slot
	g.at(e.line, table)
	if _, named := e.right.text(); named {
		g.emit(lua.OP_GETTABLE, to, table.slot, key)
		return
	}
	done := g.ifSlowPath(to, g.runtime.Get, table.slot, key)
	g.emit(lua.OP_GETTABLE, to, table.slot, key)
	g.patchToHere(done)
}

// ifSlowPath has the runtime do the work of the next instruction, if UpvalueSlowPath is
// set. It returns the jump past that instruction.
func (g *generator) ifSlowPath(to int, fn *lua.LFunction, slots ...int) int {
	g.fetch(g.free, &g.slowPath)
	plain := g.jumpIf(false, lua.OP_TEST, g.free, 0)
	g.move(to, g.invoke(fn, 1, slots...))
	done := g.jump(lua.OP_JMP, 0)
	g.patchToHere(plain)
	return done
}

func (g *generator) unary(to int, e *expr) {
	operand := g.describe(e.left, g.register(e.left))
	g.at(e.line, operand)
	switch e.op {
	case "not":
		g.emit(lua.OP_NOT, to, operand.slot, 0)
	case "-":
		g.emit(lua.OP_UNM, to, operand.slot, 0)
	default:
		done := g.ifSlowPath(to, g.runtime.Length, operand.slot)
		g.emit(lua.OP_LEN, to, operand.slot, 0)
		g.patchToHere(done)
	}
}

func (g *generator) binary(to int, e *expr) {
	base := g.free
	switch {
	case e.op == "and" || e.op == "or":
		g.compute(base, e.left)
		done := g.jumpIf(e.op == "or", lua.OP_TEST, base, 0)
		g.compute(base, e.right)
		g.patchToHere(done)
		g.move(to, base)
	case e.op == "..":
		g.concat(e)
		g.move(to, base)
	case precedence(e.op) >= arithmeticPrecedence:
		g.arithmetic(to, e)
	default:
		holds := g.compare(e, true)
		g.emit(lua.OP_LOADBOOL, to, 0, 1)
		g.patchToHere(holds)
		g.emit(lua.OP_LOADBOOL, to, 1, 0)
	}
}

func (g *generator) concat(e *expr) {
	base := g.begin(g.runtime.Concat)
	var operands []Operand
	rest := e
	for ; rest.op == ".."; rest = rest.right {
		operands = append(operands, g.describe(rest.left, g.push(rest.left)))
	}
	g.at(e.line, append(operands, g.describe(rest, g.push(rest)))...)
	g.finish(lua.OP_CALL, base, false, 1)
}

var arithmeticOps = map[string]int{"+": lua.OP_ADD, "-": lua.OP_SUB, "*": lua.OP_MUL, "/": lua.OP_DIV}

func (g *generator) arithmetic(to int, e *expr) {
	left, right := g.operand(e.left), g.operand(e.right)
	g.at(e.line, left, right)
	a, _ := e.left.number()
	b, _ := e.right.number()
	switch {
	case e.op == "%":
		g.move(to, g.invoke(g.runtime.Modulo, 1, left.slot, right.slot))
	case e.op == "^":
		g.move(to, g.invoke(g.runtime.Power, 1, left.slot, right.slot))
	case (e.op == "+" || e.op == "-") && (a != 0 || b != 0):
		g.emit(arithmeticOps[e.op], to, left.slot, right.slot)
	default:
		// The machine turns a result of -0 into 0.
		result := to
		if to == left.slot || to == right.slot || to == g.free {
			result = g.reserve(1)
		}
		g.emit(arithmeticOps[e.op], result, left.slot, right.slot)
		done := g.jumpIf(false, lua.OP_EQ, result, g.integer(0))
		g.move(result, g.invoke(g.runtime.Zero, 1, left.slot, right.slot, g.integer(int(e.op[0]))))
		g.patchToHere(done)
		g.move(to, result)
	}
}

// branch returns jumps that are taken if the truth of e is when.
func (g *generator) branch(e *expr, when bool) []int {
	defer g.release(g.free)
	switch {
	case e.kind == exprConstant && lua.LVAsBool(e.value) != when:
		return nil
	case e.op == "not":
		return g.branch(e.left, !when)
	case e.op == "and" || e.op == "or":
		decisive := e.op == "or"
		early := g.branch(e.left, decisive)
		late := g.branch(e.right, when)
		if decisive == when {
			return append(early, late...)
		}
		g.patchToHere(early...)
		return late
	case precedence(e.op) == precedence("=="):
		return []int{g.compare(e, when)}
	}
	return []int{g.jumpIf(when, lua.OP_TEST, g.register(e), 0)}
}

func (g *generator) compare(e *expr, when bool) int {
	left, right := g.operand(e.left).slot, g.operand(e.right).slot
	g.at(e.line)
	if e.op[0] == '>' {
		left, right = right, left
	}
	switch e.op {
	case "<", ">":
		return g.jumpIf(when, lua.OP_LT, left, right)
	case "<=", ">=":
		return g.jumpIf(when, lua.OP_LE, left, right)
	}
	return g.jumpIf(when == (e.op == "=="), lua.OP_EQ, left, right)
}

func (g *generator) closure(to int, e *expr) {
	inner := g.generator(e.function)
	index := len(g.proto.FunctionPrototypes)
	if index > maxWide {
		g.fail("constant table overflow")
	}
	g.proto.FunctionPrototypes = append(g.proto.FunctionPrototypes, inner.generate())
	g.at(e.line)
	g.invoke(g.runtime.Closure, 0, g.integer(len(inner.upvalues)))
	g.emit(lua.OP_CLOSURE, to, index, 0)
	for _, v := range inner.upvalues {
		if v.owner == g.function {
			g.emit(lua.OP_MOVE, 0, v.register, 0)
		} else {
			g.emit(lua.OP_GETUPVAL, 0, g.upvalue(v), 0)
		}
	}
}

// table evaluates a constructor into a new register.
func (g *generator) table(e *expr) int {
	items, indexed := 0, false
	for _, field := range e.list {
		if field.kind != exprPair {
			items++
		} else if _, named := field.left.text(); !named {
			indexed = true
		}
	}
	table := g.free
	g.move(table, g.invoke(g.runtime.Table, 1, g.integer(min(items, ListItems)), g.integer(len(e.list)-items)))
	g.release(table + 1)

	// Items wait in registers, and are stored a batch at a time. The machine stores
	// a short list. It would not account for a long one, nor see keys kept apart.
	short := items <= ListItems && !indexed && (items == 0 || !e.list[len(e.list)-1].spreads())
	stored, waiting := 0, 0
	spread := false
	flush := func() {
		if short {
			g.emit(lua.OP_SETLIST, table, waiting, 1)
		} else {
			g.finish(lua.OP_CALL, table+1, spread, 0)
		}
		g.release(table + 1)
		stored, waiting = stored+waiting, 0
	}
	for i, field := range e.list {
		if waiting == ListItems {
			flush()
		}
		if field.kind == exprPair {
			g.pair(table, field)
			continue
		}
		if waiting == 0 && !short {
			g.begin(g.runtime.Fill, table)
			g.load(g.reserve(1), lua.LNumber(stored))
		}
		waiting++
		if i == len(e.list)-1 {
			spread = g.pushAll(e.list[i:])
		} else {
			g.push(field)
		}
	}
	if waiting > 0 {
		flush()
	}
	return table
}

func (g *generator) pair(table int, e *expr) {
	defer g.release(g.free)
	key, value := g.operand(e.left).slot, g.operand(e.right).slot
	g.at(e.line)
	if _, named := e.left.text(); named {
		g.emit(lua.OP_SETTABLE, table, key, value)
	} else {
		g.invoke(g.runtime.Set, 0, table, key, value)
	}
}
