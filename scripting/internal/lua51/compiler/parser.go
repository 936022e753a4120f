package compiler

import (
	"fmt"

	lua "github.com/yuin/gopher-lua"
)

// Lua's own limits.
const (
	maxLevels   = 200
	maxLocals   = 200
	maxUpvalues = 60
)

const (
	// maxTokens bounds the time and memory that one chunk takes to compile.
	maxTokens = 1 << 21
	// tokenCost is about what a token takes, in the tree and as code.
	tokenCost = 160
	// maxHeight bounds the generator's recursion on chains such as a+b+c or a.b.c,
	// which the parser reads in a loop.
	maxHeight = 10_000
)

// A parser builds the tree, and binds each name to its variable.
type parser struct {
	scanner
	token    token
	ahead    token // the one after, if it was scanned
	lastLine int   // that the scanner was at before
	tokens   int
	levels   int

	function *function
	loops    int // around this point of the function
	scope    []*variable
	visible  map[string]*variable
}

func parse(source string, charge func(int)) *function {
	p := parser{
		scanner:  scanner{source: source, line: 1, charge: charge},
		levels:   1,
		function: &function{variadic: true},
		visible:  make(map[string]*variable),
	}
	p.advance()
	p.function.body = p.block()
	p.require(tokenEnd)
	return p.function
}

func (p *parser) advance() {
	p.tokens++
	if p.tokens > maxTokens {
		fail(p.line, "chunk is too long")
	}
	p.charge(tokenCost)
	p.lastLine = p.line
	p.token, p.ahead = p.lookAhead(), token{}
}

func (p *parser) lookAhead() token {
	if p.ahead.kind == "" {
		p.ahead = p.scan()
	}
	return p.ahead
}

func (p *parser) reject(message string) { p.fail(message, p.token.String()) }

func (p *parser) accept(kind string) bool {
	if p.token.kind != kind {
		return false
	}
	p.advance()
	return true
}

func (p *parser) require(kind string) {
	if p.token.kind != kind {
		p.reject("'" + kind + "' expected")
	}
}

// expect consumes a token of the given kind, and returns its text.
func (p *parser) expect(kind string) string {
	p.require(kind)
	text := p.token.text
	p.advance()
	return text
}

// close consumes the token that ends what opener began. If that is missing, the error names the
// opener's line.
func (p *parser) close(kind string, opener token) {
	if p.token.kind != kind && opener.line != p.line {
		p.reject(fmt.Sprintf("'%s' expected (to close '%s' at line %d)", kind, opener.kind, opener.line))
	}
	p.expect(kind)
}

func (p *parser) enterLevel() {
	p.levels++
	if p.levels > maxLevels {
		fail(p.line, "chunk has too many syntax levels")
	}
}

func (p *parser) limitError(f *function, limit int, what string) {
	if f.parent == nil {
		fail(p.line, "main function has more than %d %s", limit, what)
	}
	fail(p.line, "function at line %d has more than %d %s", f.line, limit, what)
}

// declare adds a variable to a list of those that are about to enter scope.
func (p *parser) declare(list []*variable, name string) []*variable {
	if p.function.locals+len(list) >= maxLocals {
		p.limitError(p.function, maxLocals, "local variables")
	}
	return append(list, &variable{name: name, owner: p.function})
}

func (p *parser) enterScope(list []*variable) {
	for _, v := range list {
		v.shadows, p.visible[v.name] = p.visible[v.name], v
		v.owner.locals++
	}
	p.scope = append(p.scope, list...)
}

// leave ends the scope of all but the first so many variables.
func (p *parser) leave(keep int) {
	for len(p.scope) > keep {
		v := p.scope[len(p.scope)-1]
		p.scope = p.scope[:len(p.scope)-1]
		p.visible[v.name] = v.shadows
		v.owner.locals--
	}
}

func (p *parser) resolve(name string) *expr {
	v := p.visible[name]
	if v == nil {
		return p.node(expr{kind: exprGlobal, value: lua.LString(name)})
	}
	v.used = true
	for f := p.function; f != v.owner && !f.captures[v]; f = f.parent {
		if len(f.captures) == maxUpvalues {
			p.limitError(f, maxUpvalues, "upvalues")
		}
		f.captures[v], v.captured = true, true
	}
	return p.node(expr{kind: exprVariable, variable: v})
}

func (p *parser) atBlockEnd() bool {
	switch p.token.kind {
	case "else", "elseif", "end", "until", tokenEnd:
		return true
	}
	return false
}

func (p *parser) block() []stmt {
	defer p.leave(len(p.scope))
	return p.statements()
}

func (p *parser) statements() []stmt {
	p.enterLevel()
	var list []stmt
	for last := false; !last && !p.atBlockEnd(); p.accept(";") {
		last = p.token.kind == "return" || p.token.kind == "break"
		list = p.statement(list)
	}
	p.levels--
	return list
}

func (p *parser) statement(list []stmt) []stmt {
	opener := p.token
	switch {
	case p.accept("local"):
		if p.accept("function") {
			return append(list, p.localFunction()...)
		}
		return append(list, p.local())
	case p.accept("if"):
		return append(list, p.conditional(opener))
	case p.accept("for"):
		return append(list, p.forLoop(opener))
	case p.accept("while"):
		s := whileStmt{condition: p.expression()}
		p.expect("do")
		s.body = p.loopBody(opener)
		return append(list, s)
	case p.accept("repeat"):
		return append(list, p.repeatLoop(opener))
	case p.accept("do"):
		s := doStmt{p.block()}
		p.close("end", opener)
		return append(list, s)
	case p.accept("function"):
		return append(list, p.definition(opener))
	case p.accept("return"):
		if p.atBlockEnd() || p.token.kind == ";" {
			return append(list, returnStmt{})
		}
		return append(list, returnStmt{p.expressions()})
	case p.accept("break"):
		if p.loops == 0 {
			p.reject("no loop to break")
		}
		return append(list, breakStmt{})
	}
	return append(list, p.callOrAssignment())
}

func (p *parser) local() stmt {
	var s localStmt
	for more := true; more; more = p.accept(",") {
		s.variables = p.declare(s.variables, p.expect(tokenName))
	}
	if p.accept("=") {
		s.values = p.expressions()
	}
	p.enterScope(s.variables)
	return s
}

func (p *parser) localFunction() []stmt {
	name := p.expect(tokenName)
	variables := p.declare(nil, name)
	p.enterScope(variables)
	return []stmt{
		localStmt{variables: variables},
		assignStmt{targets: []*expr{p.resolve(name)}, values: []*expr{p.functionBody(p.line, false)}},
	}
}

func (p *parser) definition(opener token) stmt {
	target, method := p.resolve(p.expect(tokenName)), false
	for !method && (p.token.kind == "." || p.token.kind == ":") {
		method = p.token.kind == ":"
		p.advance()
		target = p.node(expr{kind: exprIndex, left: target, right: p.fieldName()})
	}
	return assignStmt{[]*expr{target}, []*expr{p.functionBody(opener.line, method)}, opener.line}
}

func (p *parser) conditional(opener token) stmt {
	var s ifStmt
	for more := true; more; more = p.accept("elseif") {
		s.conditions = append(s.conditions, p.expression())
		p.expect("then")
		s.bodies = append(s.bodies, p.block())
	}
	if p.accept("else") {
		s.bodies = append(s.bodies, p.block())
	}
	p.close("end", opener)
	return s
}

func (p *parser) loopBody(opener token) []stmt {
	p.loops++
	body := p.block()
	p.loops--
	p.close("end", opener)
	return body
}

func (p *parser) repeatLoop(opener token) stmt {
	defer p.leave(len(p.scope))
	p.loops++
	body := p.statements()
	p.loops--
	p.close("until", opener)
	return repeatStmt{body, p.expression()}
}

func (p *parser) forLoop(opener token) stmt {
	defer p.leave(len(p.scope))
	var s forStmt
	for range loopState {
		s.variables = p.declare(s.variables, "(for)")
	}
	s.variables = p.declare(s.variables, p.expect(tokenName))
	switch {
	case p.accept("="):
		s.numeric = true
		first := p.expression()
		p.expect(",")
		s.values = []*expr{first, p.expression(), p.constant(lua.LNumber(1))}
		if p.accept(",") {
			s.values[2] = p.expression()
		}
		s.line = p.line
	case p.token.kind == "," || p.token.kind == "in":
		for p.accept(",") {
			s.variables = p.declare(s.variables, p.expect(tokenName))
		}
		p.expect("in")
		s.line = p.line
		s.values = p.expressions()
	default:
		p.reject("'=' or 'in' expected")
	}
	p.expect("do")
	p.enterScope(s.variables)
	s.body = p.loopBody(opener)
	return s
}

func (p *parser) callOrAssignment() stmt {
	target := p.suffixed()
	if target.kind == exprCall && !target.enclosed {
		return callStmt{target}
	}
	var s assignStmt
	for {
		if target.enclosed || target.kind == exprCall {
			p.reject("syntax error")
		}
		s.targets = append(s.targets, target)
		if !p.accept(",") {
			break
		}
		target = p.suffixed()
	}
	p.expect("=")
	s.values = p.expressions()
	s.line = p.lastLine
	return s
}

func (p *parser) functionBody(line int, method bool) *expr {
	f := &function{parent: p.function, line: line, captures: make(map[*variable]bool)}
	scope, loops := len(p.scope), p.loops
	p.function, p.loops = f, 0
	if method {
		f.params = p.declare(nil, "self")
	}
	p.expect("(")
	for more := p.token.kind != ")"; more; more = !f.variadic && p.accept(",") {
		switch {
		case p.accept("..."):
			f.variadic = true
		case p.token.kind == tokenName:
			f.params = p.declare(f.params, p.expect(tokenName))
		default:
			p.reject("<name> or '...' expected")
		}
	}
	p.enterScope(f.params)
	if f.variadic {
		arg := p.declare(nil, "arg")
		p.enterScope(arg)
		f.arg = arg[0]
	}
	p.expect(")")
	f.body = p.statements()
	p.close("end", token{kind: "function", line: line})
	p.leave(scope)
	p.function, p.loops = f.parent, loops
	return p.node(expr{kind: exprFunction, function: f, height: f.height})
}
