package compiler

import (
	"math"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51/number"
)

const (
	unaryPrecedence      = 7
	arithmeticPrecedence = 5 // and higher
)

// precedence is zero for what is no binary operator.
func precedence(op string) int {
	switch op {
	case "or":
		return 1
	case "and":
		return 2
	case "<", ">", "<=", ">=", "==", "~=":
		return 3
	case "..":
		return 4
	case "+", "-":
		return arithmeticPrecedence
	case "*", "/", "%":
		return 6
	case "^":
		return 8
	}
	return 0
}

// node completes an expression whose last token was just consumed.
func (p *parser) node(e expr) *expr {
	e.line = p.lastLine
	for _, children := range [][]*expr{{e.left, e.right}, e.list} {
		for _, child := range children {
			if child != nil {
				e.height = max(e.height, child.height)
			}
		}
	}
	e.height++
	if e.height > maxHeight {
		fail(p.line, "chunk has too many syntax levels")
	}
	p.function.height = max(p.function.height, e.height)
	return &e
}

// fixLine marks the point at which Lua reads a field or a global. That is once it
// has seen what the value is for, and an error there names that later line.
func (p *parser) fixLine(e *expr) {
	if !e.enclosed && (e.kind == exprIndex || e.kind == exprGlobal) {
		e.line = p.lastLine
	}
}

func (p *parser) constant(value lua.LValue) *expr { return p.node(expr{value: value}) }

func (p *parser) fieldName() *expr { return p.constant(lua.LString(p.expect(tokenName))) }

func (p *parser) expressions() []*expr {
	list := []*expr{p.expression()}
	for p.accept(",") {
		p.fixLine(list[len(list)-1])
		list = append(list, p.expression())
	}
	return list
}

func (p *parser) expression() *expr { return p.operation(0) }

// operation reads an expression whose operators all bind tighter than floor.
func (p *parser) operation(floor int) *expr {
	p.enterLevel()
	e := p.unary()
	for op := p.token.kind; precedence(op) > floor; op = p.token.kind {
		p.advance()
		p.fixLine(e)
		binds := precedence(op)
		if op == ".." || op == "^" {
			binds-- // these group to the right
		}
		e = p.binary(op, e, p.operation(binds))
	}
	p.levels--
	return e
}

func (p *parser) unary() *expr {
	op := p.token.kind
	if op != "not" && op != "-" && op != "#" {
		return p.operand()
	}
	p.advance()
	operand := p.operation(unaryPrecedence)
	if n, ok := operand.number(); ok && op == "-" {
		return p.constant(lua.LNumber(-n))
	}
	return p.node(expr{kind: exprUnary, op: op, left: operand})
}

func (p *parser) binary(op string, left, right *expr) *expr {
	a, okLeft := left.number()
	b, okRight := right.number()
	if okLeft && okRight && precedence(op) >= arithmeticPrecedence {
		if n := number.Apply(op[0], a, b); !math.IsNaN(n) {
			return p.constant(lua.LNumber(n))
		}
	}
	return p.node(expr{kind: exprBinary, op: op, left: left, right: right})
}

func (p *parser) operand() *expr {
	switch t := p.token; {
	case p.accept(tokenNumber):
		return p.constant(lua.LNumber(t.number))
	case p.accept(tokenString):
		return p.constant(lua.LString(t.text))
	case p.accept("nil"):
		return p.constant(lua.LNil)
	case p.accept("true"), p.accept("false"):
		return p.constant(lua.LBool(t.kind == "true"))
	case p.accept("function"):
		return p.functionBody(p.line, false)
	case t.kind == "{":
		return p.table()
	case t.kind == "...":
		if !p.function.variadic {
			p.reject("cannot use '...' outside a vararg function")
		}
		p.advance()
		p.function.spreads = true
		return p.node(expr{kind: exprVarargs})
	}
	return p.suffixed()
}

func (p *parser) prefix() *expr {
	opener := p.token
	if p.accept(tokenName) {
		return p.resolve(opener.text)
	}
	if !p.accept("(") {
		p.reject("unexpected symbol")
	}
	e := p.expression()
	p.close(")", opener)
	p.fixLine(e)
	e.enclosed = true
	return e
}

// suffixed reads a name or a parenthesis, and the fields and calls after it.
func (p *parser) suffixed() *expr {
	e := p.prefix()
	for {
		switch kind := p.token.kind; {
		case p.accept("."):
			e = p.node(expr{kind: exprIndex, left: e, right: p.fieldName()})
		case p.accept("["):
			key := p.expression()
			p.expect("]")
			e = p.node(expr{kind: exprIndex, left: e, right: key})
		case p.accept(":"):
			method := p.fieldName()
			p.fixLine(e)
			e = p.call(e, method)
		case kind == "(" || kind == "{" || kind == tokenString:
			e = p.call(e, nil)
		default:
			return e
		}
	}
}

func (p *parser) call(callee, method *expr) *expr {
	var args []*expr
	opener := p.token
	switch opener.kind {
	case "{", tokenString:
		args = []*expr{p.operand()}
	case "(":
		if opener.line != p.lastLine {
			p.reject("ambiguous syntax (function call x new statement)")
		}
		p.advance()
		if !p.accept(")") {
			args = p.expressions()
			p.close(")", opener)
			p.fixLine(args[len(args)-1])
		}
	default:
		p.reject("function arguments expected")
	}
	e := p.node(expr{kind: exprCall, left: callee, right: method, list: args})
	e.line = opener.line
	return e
}

func (p *parser) table() *expr {
	opener := p.token
	p.advance()
	var fields []*expr
	for more := true; more && p.token.kind != "}"; {
		field := p.field()
		fields = append(fields, field)
		more = p.accept(",") || p.accept(";")
		p.fixLine(field)
	}
	p.close("}", opener)
	if len(fields) > 0 {
		p.fixLine(fields[len(fields)-1])
	}
	return p.node(expr{kind: exprTable, list: fields})
}

func (p *parser) field() *expr {
	var key *expr
	switch {
	case p.token.kind == tokenName && p.lookAhead().kind == "=":
		key = p.fieldName()
	case p.accept("["):
		key = p.expression()
		p.expect("]")
	default:
		return p.expression()
	}
	p.expect("=")
	return p.node(expr{kind: exprPair, left: key, right: p.expression()})
}
