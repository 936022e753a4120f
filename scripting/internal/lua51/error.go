package lua51

import (
	"fmt"
	"iter"
	"runtime/debug"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51/compiler"
)

// An Error is a Lua error that no script caught.
type Error struct {
	Value lua.LValue
	// Chunk and Line say which Lua code was running.
	Chunk string
	Line  int
}

func (e *Error) Error() string {
	if s, ok := ToString(e.Value); ok {
		return s
	}
	return e.Value.String()
}

// A Fault is a Go panic inside the VM. No script can catch it.
type Fault struct {
	Value any
	Stack []byte
}

func (f *Fault) Error() string { return fmt.Sprint("internal error in script: ", f.Value) }

// Raise raises value as it is.
func Raise(_ *lua.LState, value lua.LValue) { panic(&Error{Value: value}) }

// Errorf raises an error that starts with the position of the caller.
func Errorf(L *lua.LState, format string, args ...any) {
	Raise(L, lua.LString(frameAt(L, 1).position()+fmt.Sprintf(format, args...)))
}

// runError raises an error of the language itself, which starts with the position
// of the running function.
func runError(L *lua.LState, message string) { Raise(L, locate(L, message)) }

func locate(L *lua.LState, message string) lua.LValue {
	return lua.LString(frameAt(L, 0).position() + message)
}

// noOperand stands for a value that is not among those of the instruction.
const noOperand = -1

// operandError raises the error for an action on a value of the wrong type.
func operandError(L *lua.LState, action string, value lua.LValue, operand int) {
	runError(L, frameAt(L, 0).describeError(action, value.Type().String(), operand))
}

// A frame is a call in progress. That of a Go function has no proto, and no site.
type frame struct {
	L     *lua.LState
	debug *lua.Debug
	fn    *lua.LFunction
	site  compiler.Site
}

func frameOf(L *lua.LState, level int) (frame, bool) {
	call, ok := L.GetStack(level)
	if !ok {
		return frame{}, false
	}
	fn, _ := L.GetInfo("fl", call, nil) // it fails only on other letters
	f := frame{L: L, debug: call, fn: fn.(*lua.LFunction)}
	if !f.fn.IsG {
		f.site = compiler.ProgramOf(f.fn.Proto).Site(call.CurrentLine)
	}
	return f, true
}

// frames yields the innermost calls as Lua counts them. It leaves out operators,
// and goes on from the thread of a pcall to that of its caller.
func frames(L *lua.LState) iter.Seq[frame] {
	const most = 1000 // since each takes longer to find than the last
	return func(yield func(frame) bool) {
		t := threadOf(L)
		for level := 0; level < most; level++ {
			f, ok := frameOf(t.L, level)
			switch {
			case !ok && (t.below == nil || t.coroutine != nil):
				return
			case !ok:
				t, level = t.below, 0 // the entry frame stood for pcall's
			case !isOperator(f.fn) && !yield(f):
				return
			}
		}
	}
}

// frameAt returns the running function's frame for level 0, its caller's for 1...
func frameAt(L *lua.LState, level int) frame {
	for f := range frames(L) {
		level--
		if level < 0 {
			return f
		}
	}
	return frame{}
}

func (f frame) position() string {
	if f.site.Line == 0 {
		return ""
	}
	return fmt.Sprintf("%s:%d: ", f.fn.Proto.SourceName, f.site.Line)
}

func (f frame) operand(i int) lua.LValue { return f.site.Operands[i].Value(f.L, f.debug, f.fn.Proto) }

func (f frame) describeError(action, kind string, operand int) string {
	if operand == noOperand || operand >= len(f.site.Operands) || f.site.Operands[operand].Kind == "" {
		return fmt.Sprintf("attempt to %s a %s value", action, kind)
	}
	o := f.site.Operands[operand]
	return fmt.Sprintf("attempt to %s %s '%s' (a %s value)", action, o.Kind, o.Name, kind)
}

// explain turns a panic into a Lua error, or else interrupts the run with it.
func explain(L *lua.LState, raised any) *Error {
	failure, ours := raised.(*Error)
	if !ours {
		failure = &Error{Value: lua.LNil}
		top, _ := frameOf(L, 0)
		switch native, ok := raised.(*lua.ApiError); {
		// Overflow of the frames is a bare panic. So is that of the registers, if it
		// comes before a function's first instruction.
		case raised == "lua callstack overflow", !top.fn.IsG && top.site.Line == 0:
			failure.Value = locate(L, "stack overflow")
		case ok && native.Object.Type() == lua.LTString:
			failure.Value = reword(L, native.Object.String())
		case ok:
			failure.Value = native.Object
		default:
			vmOf(L).Interrupt(&Fault{raised, debug.Stack()})
		}
	}
	for f := range frames(L) {
		if f.site.Line != 0 {
			failure.Chunk, failure.Line = f.fn.Proto.SourceName, f.site.Line
			break
		}
	}
	return failure
}

// reword gives an error of gopher-lua's the words and the line that Lua has.
func reword(L *lua.LState, message string) lua.LValue {
	for f := range frames(L) {
		if f.site.Line != 0 {
			message = strings.TrimPrefix(message, fmt.Sprintf("%s:%d:", f.fn.Proto.SourceName, f.debug.CurrentLine))
			break
		}
	}
	message = strings.TrimPrefix(message, " ")
	f := frameAt(L, 0)
	if rest, ok := strings.CutPrefix(message, "attempt to compare "); ok {
		if a, b, _ := strings.Cut(rest, " with "); a == b {
			message = "attempt to compare two " + a + " values"
		}
		return locate(L, message)
	}
	switch {
	case message == "registry overflow":
		message = "stack overflow"
	case f.fn.IsG:
		return lua.LString(frameAt(L, 1).position() + message)
	case message == "too many recursions in gettable":
		message = "loop in gettable"
	case message == "attempt to call a non-function object":
		message = f.describeError("call", f.operand(0).Type().String(), 0)
	case message == "__len undefined":
		message = f.describeError("get length of", f.operand(0).Type().String(), 0)
	case message == "__unm undefined":
		message = f.describeError(doArithmetic, f.operand(0).Type().String(), 0)
	case strings.HasPrefix(message, "cannot perform "):
		message = f.describeArithmeticError(f.operand(0), f.operand(1))
	case strings.HasPrefix(message, "attempt to index "):
		_, kind, _ := strings.Cut(message, "(")
		kind, _, _ = strings.Cut(kind, ")")
		operand := 0
		if len(f.site.Operands) == 0 || f.operand(0).Type().String() != kind {
			operand = noOperand // it is an __index along the way
		}
		message = f.describeError("index", kind, operand)
	}
	return locate(L, message)
}

const doArithmetic = "perform arithmetic on"

func (f frame) describeArithmeticError(a, b lua.LValue) string {
	if _, ok := ToNumber(a); ok {
		return f.describeError(doArithmetic, b.Type().String(), 1)
	}
	return f.describeError(doArithmetic, a.Type().String(), 0)
}
