package lualib

import (
	"fmt"
	"math"
	"strconv"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

// jsonEscapes has the text for each byte that cannot stand for itself.
var jsonEscapes = func() [256]string {
	escapes := [256]string{
		'"': `\"`, '\\': `\\`, '/': `\/`, 0x7f: `\u007f`,
		'\b': `\b`, '\f': `\f`, '\n': `\n`, '\r': `\r`, '\t': `\t`,
	}
	for c := range ' ' {
		if escapes[c] == "" {
			escapes[c] = fmt.Sprintf(`\u%04x`, c)
		}
	}
	return escapes
}()

type jsonEncoder struct {
	*cjson
	output
	depth int32
}

func (c *cjson) encode(L *lua.LState) int {
	checkOneArgument(L)
	e := jsonEncoder{cjson: c, output: output{L: L, buf: c.scratch}}
	e.value(L.Get(1), 1)
	return push(L, e.result())
}

// value writes v, at which Redis would have so many slots in use.
func (e *jsonEncoder) value(v lua.LValue, slots int) {
	switch v := v.(type) {
	case lua.LString:
		e.string(string(v))
	case lua.LNumber:
		e.number(v)
	case lua.LBool:
		e.write(v.String())
	case *lua.LTable:
		e.table(v, slots)
	default:
		if v != lua.LNil && v != e.null {
			e.refuse(v, "type not supported")
		}
		e.write("null")
	}
}

func (e *jsonEncoder) refuse(v lua.LValue, reason string) {
	lua51.Errorf(e.L, "Cannot serialise %s: %s", v.Type(), reason)
}

func (e *jsonEncoder) string(s string) {
	e.buf = append(e.buf, '"')
	for len(s) > stride {
		e.escape(s[:stride])
		s = s[stride:]
	}
	e.escape(s)
	e.buf = append(e.buf, '"')
}

func (e *jsonEncoder) escape(s string) {
	start := 0
	for i := range len(s) {
		if escape := jsonEscapes[s[i]]; escape != "" {
			e.buf = append(append(e.buf, s[start:i]...), escape...)
			start = i + 1
		}
	}
	e.write(s[start:])
}

func (e *jsonEncoder) number(n lua.LNumber) {
	const longest = len("-1.2345678901234e-308")
	e.reserve(longest)
	switch f := float64(n); {
	case math.IsNaN(f) || math.IsInf(f, 0):
		e.invalidNumber(n)
	case f != 0 && math.Abs(f) < math.Pow10(int(e.precision)) && f == float64(int64(f)):
		e.buf = strconv.AppendInt(e.buf, int64(f), 10)
	default:
		e.buf = strconv.AppendFloat(e.buf, f, 'g', int(e.precision), 64)
	}
}

func (e *jsonEncoder) invalidNumber(n lua.LNumber) {
	switch {
	case e.encodeInvalid == off:
		e.refuse(n, "must not be NaN or Inf")
	case e.encodeInvalid == asNull:
		e.write("null")
	case n > 0:
		e.write("inf")
	case n < 0:
		e.write("-inf")
	default:
		e.write("nan")
	}
}

func (e *jsonEncoder) table(t *lua.LTable, slots int) {
	e.depth++
	if e.depth > e.encodeDepth || slots+3 > maxSlots {
		lua51.Errorf(e.L, "Cannot serialise, excessive nesting (%d)", e.depth)
	}
	if n := e.arrayLength(t); n > 0 {
		e.array(t, n, slots)
	} else {
		e.object(t, slots)
	}
	e.depth--
}

// arrayLength returns zero for a table that is to be an object.
func (e *jsonEncoder) arrayLength(t *lua.LTable) int {
	count, last, _ := measure(e.L, t)
	// The product overflows in Redis too.
	if e.sparseRatio == 0 || int32(last) <= e.sparseSafe || int32(last) <= int32(count)*e.sparseRatio {
		return last
	}
	if e.sparseAsObject == off {
		e.refuse(t, "excessively sparse array")
	}
	return 0
}

func (e *jsonEncoder) array(t *lua.LTable, n, slots int) {
	e.write("[")
	for i := range n {
		if i > 0 {
			e.buf = append(e.buf, ',')
		}
		e.value(item(e.L, t, i+1), slots+1)
	}
	e.buf = append(e.buf, ']')
}

func (e *jsonEncoder) object(t *lua.LTable, slots int) {
	e.write("{")
	start := len(e.buf)
	for key, value := range pairs(e.L, t, lua.LNil) {
		if len(e.buf) > start {
			e.buf = append(e.buf, ',')
		}
		e.key(key)
		e.value(value, slots+2)
	}
	e.buf = append(e.buf, '}')
}

func (e *jsonEncoder) key(key lua.LValue) {
	switch key := key.(type) {
	case lua.LString:
		e.string(string(key))
	case lua.LNumber:
		e.buf = append(e.buf, '"')
		e.number(key)
		e.buf = append(e.buf, '"')
	default:
		e.refuse(key, "table key must be a number or string")
	}
	e.buf = append(e.buf, ':')
}
