package lualib

import (
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

// A token is named as errors name it. A fault in the text is a token too.
type token string

const (
	tokenObject    token = "T_OBJ_BEGIN"
	tokenObjectEnd token = "T_OBJ_END"
	tokenArray     token = "T_ARR_BEGIN"
	tokenArrayEnd  token = "T_ARR_END"
	tokenString    token = "T_STRING"
	tokenNumber    token = "T_NUMBER"
	tokenBoolean   token = "T_BOOLEAN"
	tokenNull      token = "T_NULL"
	tokenColon     token = "T_COLON"
	tokenComma     token = "T_COMMA"
	tokenEnd       token = "T_END"

	badToken   token = "invalid token"
	badNumber  token = "invalid number"
	badString  token = "unexpected end of string"
	badEscape  token = "invalid escape code"
	badUnicode token = "invalid unicode escape code"
)

var jsonPunctuation = [256]token{
	'{': tokenObject, '}': tokenObjectEnd, '[': tokenArray, ']': tokenArrayEnd,
	':': tokenColon, ',': tokenComma, 0: tokenEnd,
}

type jsonDecoder struct {
	*cjson
	builder
	text  string
	depth int32

	// The present token, where it starts and ends, and its value if it has one.
	token      token
	start, end int
	scalar     lua.LValue
}

func (c *cjson) decode(L *lua.LState) int {
	checkOneArgument(L)
	text := lua51.CheckString(L, 1)
	if len(text) >= 2 && (text[0] == 0 || text[1] == 0) {
		lua51.Errorf(L, "JSON parser does not support UTF-16 or UTF-32")
	}
	d := jsonDecoder{cjson: c, builder: newBuilder(L), text: text}
	d.next()
	v := d.value(1)
	d.expect(tokenEnd, "the end")
	return push(L, v)
}

func (d *jsonDecoder) expect(want token, what string) {
	if d.token != want {
		d.fail(what)
	}
}

func (d *jsonDecoder) fail(expected string) {
	lua51.Errorf(d.L, "Expected %s but found %s at character %d", expected, d.token, d.start+1)
}

// value reads the value that starts with the present token, at which Redis would
// have so many slots in use. It stops at the token after.
func (d *jsonDecoder) value(slots int) lua.LValue {
	v := d.scalar
	switch {
	case v != nil:
	case d.token == tokenArray:
		v = d.readArray(slots)
	case d.token == tokenObject:
		v = d.readObject(slots)
	default:
		d.fail("value")
	}
	d.next()
	return v
}

func (d *jsonDecoder) descend(slots int) {
	d.depth++
	if d.depth > d.decodeDepth || slots > maxSlots {
		lua51.Errorf(d.L, "Found too many nested data structures (%d) at character %d", d.depth, d.end)
	}
	d.next()
}

func (d *jsonDecoder) readArray(slots int) lua.LValue {
	d.descend(slots + 2)
	start := len(d.held)
	for more := d.token != tokenArrayEnd; more; more = d.skip(tokenComma) {
		d.hold(d.value(slots + 1))
	}
	d.expect(tokenArrayEnd, "comma or array end")
	d.depth--
	return d.array(start)
}

func (d *jsonDecoder) readObject(slots int) lua.LValue {
	d.descend(slots + 3)
	start := len(d.held)
	for more := d.token != tokenObjectEnd; more; more = d.skip(tokenComma) {
		d.expect(tokenString, "object key string")
		d.hold(d.value(slots + 1))
		if !d.skip(tokenColon) {
			d.fail("colon")
		}
		d.hold(d.value(slots + 2))
	}
	d.expect(tokenObjectEnd, "comma or object end")
	d.depth--
	return d.object(start)
}

// skip moves past the present token if it is t.
func (d *jsonDecoder) skip(t token) bool {
	if d.token != t {
		return false
	}
	d.next()
	return true
}

// next moves to the next token.
func (d *jsonDecoder) next() {
	d.start, d.scalar = d.span(d.end, spaces), nil
	c, rest := d.at(d.start), d.text[d.start:]
	switch {
	case jsonPunctuation[c] != "":
		d.token, d.end = jsonPunctuation[c], d.start+1
	case c == '"':
		d.token = d.scanString()
	case strings.HasPrefix(rest, "true"):
		d.token = tokenBoolean
		d.scalar = lua.LTrue
		d.end = d.start + len("true")
	case strings.HasPrefix(rest, "false"):
		d.token = tokenBoolean
		d.scalar = lua.LFalse
		d.end = d.start + len("false")
	case strings.HasPrefix(rest, "null"):
		d.token = tokenNull
		d.scalar = d.null
		d.end = d.start + len("null")
	default:
		d.token = d.scanNumber()
	}
}
