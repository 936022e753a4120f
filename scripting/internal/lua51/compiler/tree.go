package compiler

import lua "github.com/yuin/gopher-lua"

type exprKind uint8

const (
	exprConstant exprKind = iota // value
	exprVariable                 // variable
	exprGlobal                   // value is the name
	exprVarargs
	exprIndex    // left[right]
	exprCall     // left(list), or left:right(list)
	exprFunction // function
	exprTable    // list holds items and pairs
	exprPair     // [left]=right
	exprUnary    // op left
	exprBinary   // left op right
)

type expr struct {
	kind     exprKind
	enclosed bool // in parentheses
	line     int  // that Lua blames if it fails
	height   int  // of the tree from here down

	op          string
	value       lua.LValue
	variable    *variable
	function    *function
	left, right *expr
	list        []*expr
}

// spreads reports whether e gives all its values when it comes last in a list.
func (e *expr) spreads() bool {
	return !e.enclosed && (e.kind == exprCall || e.kind == exprVarargs)
}

func (e *expr) number() (float64, bool) {
	n, ok := e.value.(lua.LNumber)
	return float64(n), ok
}

// text returns the value of a string literal.
func (e *expr) text() (string, bool) {
	s, ok := e.value.(lua.LString)
	return string(s), ok && e.kind == exprConstant
}

// A variable is a local, or an upvalue to the functions within its owner.
type variable struct {
	name     string
	owner    *function
	shadows  *variable // of the same name
	used     bool
	captured bool
	register int
}

type function struct {
	parent   *function
	line     int
	params   []*variable
	variadic bool
	spreads  bool      // it uses ...
	arg      *variable // Lua 5.0's table of the extra arguments
	body     []stmt
	captures map[*variable]bool
	locals   int // in scope
	height   int // of its tallest expression
}

type stmt any

type (
	localStmt struct {
		variables []*variable
		values    []*expr
	}
	assignStmt struct {
		targets, values []*expr
		line            int
	}
	callStmt   struct{ call *expr }
	returnStmt struct{ values []*expr }
	breakStmt  struct{}
	doStmt     struct{ body []stmt }
	ifStmt     struct {
		conditions []*expr
		bodies     [][]stmt // one more, if there is an else
	}
	whileStmt struct {
		condition *expr
		body      []stmt
	}
	repeatStmt struct {
		body      []stmt
		condition *expr
	}
	forStmt struct {
		numeric   bool
		variables []*variable // the first loopState are hidden
		values    []*expr
		body      []stmt
		line      int
	}
)

// loopState is how many registers a for loop keeps for itself.
const loopState = 3
