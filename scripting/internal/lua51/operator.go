package lua51

import (
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51/compiler"
	"github.com/moonsett/moonsett/scripting/internal/lua51/number"
)

// operators do the work of the instructions that the machine cannot be left to do.
var operators = &compiler.Runtime{
	Get:     operator(func(L *lua.LState) int { return push(L, index(L, L.Get(1), L.Get(2))) }),
	Set:     operator(assign),
	Fill:    operator(func(L *lua.LState) int { return fill(L, L.Get(1).(*lua.LTable), CheckInt(L, 2), 3) }),
	Pack:    operator(pack),
	Length:  operator(length),
	Concat:  operator(concat),
	Modulo:  arithmetic('%', "__mod"),
	Power:   arithmetic('^', "__pow"),
	Zero:    operator(signedZero),
	Range:   operator(loopRange),
	Table:   operator(func(L *lua.LState) int { return push(L, newTable(L, CheckInt(L, 1), CheckInt(L, 2))) }),
	Closure: operator(chargeClosure),
}

// operatorMark is the environment of operators, by which errors know to skip them.
var operatorMark = new(lua.LTable)

func operator(fn lua.LGFunction) *lua.LFunction {
	return &lua.LFunction{IsG: true, GFunction: fn, Env: operatorMark}
}

func isOperator(fn *lua.LFunction) bool { return fn.Env == operatorMark }

// maxChain is how many tables __index or __newindex may lead through.
const maxChain = 100

// index is object[key].
func index(L *lua.LState, object, key lua.LValue) lua.LValue {
	for step := range maxChain {
		t, isTable := object.(*lua.LTable)
		if isTable {
			if value := RawGet(L, t, key); value != lua.LNil {
				return value
			}
		}
		handler := L.GetMetaField(object, "__index")
		switch {
		case handler == lua.LNil && isTable:
			return lua.LNil
		case handler == lua.LNil:
			indexError(L, object, step)
		case handler.Type() == lua.LTFunction:
			return apply(L, handler, object, key)
		}
		object = handler
	}
	runError(L, "loop in gettable")
	return nil
}

func indexError(L *lua.LState, object lua.LValue, step int) {
	if step > 0 {
		operandError(L, "index", object, noOperand)
	}
	operandError(L, "index", object, 0)
}

// assign is object[key] = value.
func assign(L *lua.LState) int {
	object, key, value := L.Get(1), L.Get(2), L.Get(3)
	for step := range maxChain {
		handler := L.GetMetaField(object, "__newindex")
		t, isTable := object.(*lua.LTable)
		switch {
		case isTable && (handler == lua.LNil || RawGet(L, t, key) != lua.LNil):
			RawSet(L, t, key, value)
			return 0
		case isTable:
			writable(L, t)
			checkKey(L, key)
		case handler == lua.LNil:
			indexError(L, object, step)
		}
		if handler.Type() == lua.LTFunction {
			apply(L, handler, object, key, value)
			return 0
		}
		object = handler
	}
	runError(L, "loop in settable")
	return 0
}

// fill stores the arguments from first on as the items of a constructor, after
// those that are there. Nils between them do not end the sequence.
func fill(L *lua.LState, t *lua.LTable, count, first int) int {
	Charge(L, (L.GetTop()-first+1)*slotSize)
	l := extraOf(t)
	for arg := first; arg <= L.GetTop(); arg++ {
		count++
		l.forget(count)
		if value := L.Get(arg); value == lua.LNil {
			setIndex(L, t, count, value)
		} else {
			t.RawSetInt(count, own(value))
		}
	}
	l.gather(L, t)
	return 0
}

func pack(L *lua.LState) int {
	t := newTable(L, L.GetTop(), 1)
	fill(L, t, 0, 1)
	t.RawSetString("n", lua.LNumber(L.GetTop()))
	return push(L, t)
}

// length is #, which in Lua 5.1 ignores a table's __len.
func length(L *lua.LState) int {
	switch value := L.Get(1).(type) {
	case lua.LString:
		return push(L, lua.LNumber(len(value)))
	case *lua.LTable:
		return push(L, lua.LNumber(value.Len()))
	}
	operandError(L, "get length of", L.Get(1), 0)
	return 0
}

// concat is the .. of all its arguments, from the right.
func concat(L *lua.LState) int {
	for last := L.GetTop(); last > 1; last = L.GetTop() {
		first := last + 1
		for first > 1 && lua.LVCanConvToString(L.Get(first-1)) {
			first--
		}
		var result lua.LValue
		if first < last {
			result = join(L, first, last)
		} else {
			first = last - 1
			result = concatObjects(L, first, last)
		}
		L.SetTop(first - 1)
		L.Push(result)
	}
	return 1
}

func join(L *lua.LState, first, last int) lua.LValue {
	parts, size := make([]string, 0, 8), 0
	for i := first; i <= last; i++ {
		part, _ := ToString(L.Get(i))
		parts, size = append(parts, part), size+len(part)
	}
	var b strings.Builder
	reserve(L, &b, size)
	for _, part := range parts {
		extend(L, &b, part)
	}
	return lua.LString(b.String())
}

func concatObjects(L *lua.LState, left, right int) lua.LValue {
	a, b := L.Get(left), L.Get(right)
	handler := binaryHandler(L, a, b, "__concat")
	switch {
	case handler == lua.LNil && lua.LVCanConvToString(a):
		operandError(L, "concatenate", b, right-1)
	case handler == lua.LNil:
		operandError(L, "concatenate", a, left-1)
	}
	return apply(L, handler, a, b)
}

// binaryHandler finds the metamethod that a script set for either operand.
func binaryHandler(L *lua.LState, a, b lua.LValue, event string) lua.LValue {
	for _, operand := range []lua.LValue{a, b} {
		if handler := L.GetMetaField(operand, event); handler != lua.LNil && operand.Type() != lua.LTString {
			return handler
		}
	}
	return lua.LNil
}

// arithmetic returns a binary operator. Strings have them as metamethods, since
// the machine would read "010" as octal.
func arithmetic(op byte, event string) *lua.LFunction {
	return operator(func(L *lua.LState) int {
		a, b := L.Get(1), L.Get(2)
		x, okA := ToNumber(a)
		y, okB := ToNumber(b)
		if okA && okB {
			return push(L, lua.LNumber(number.Apply(op, x, y)))
		}
		handler := binaryHandler(L, a, b, event)
		if handler == lua.LNil {
			runError(L, frameAt(L, 0).describeArithmeticError(a, b))
		}
		return push(L, apply(L, handler, a, b))
	})
}

// negate is the - of a string.
func negate(L *lua.LState) int {
	n, ok := ToNumber(L.Get(1))
	if !ok {
		operandError(L, doArithmetic, L.Get(1), 0)
	}
	return push(L, lua.LNumber(-n))
}

func signedZero(L *lua.LState) int {
	a, okA := ToNumber(L.Get(1))
	b, okB := ToNumber(L.Get(2))
	if !okA || !okB {
		return push(L, lua.LNumber(0))
	}
	return push(L, lua.LNumber(number.Apply(byte(CheckInt(L, 3)), a, b)))
}

func loopRange(L *lua.LState) int {
	for i, what := range [...]string{"initial value", "limit", "step"} {
		if value := L.Get(i + 1); value.Type() != lua.LTNumber {
			n, ok := ToNumber(value)
			if !ok {
				runError(L, "'for' "+what+" must be a number")
			}
			L.Replace(i+1, lua.LNumber(n))
		}
	}
	return 3
}

func chargeClosure(L *lua.LState) int {
	Charge(L, functionSize+CheckInt(L, 1)*upvalueSize)
	return 0
}
