package compiler_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
	"github.com/moonsett/moonsett/scripting/internal/lua51/compiler"
)

// An example is some source, and what Lua 5.1 makes of it.
type example struct{ source, want string }

// show is a Lua function that joins the text of all its arguments.
const show = `function(...)
	local texts = {}
	for i = 1, select('#', ...) do texts[i] = tostring((select(i, ...))) end
	return table.concat(texts, ' ')
end`

// eval compiles and runs source, and returns all its results, or its error.
func eval(source string) string {
	chunk, err := lua51.Compile("s", source)
	if err != nil {
		return err.Error()
	}
	caller, err := lua51.Compile("caller", "return ("+show+")((...)())")
	if err != nil {
		return err.Error()
	}
	vm := lua51.New()
	result, err := vm.Call(vm.Load(caller), vm.Load(chunk))
	if err != nil {
		return err.Error()
	}
	return result.String()
}

func check(t *testing.T, examples []example) {
	t.Helper()
	for _, e := range examples {
		if got := eval(e.source); got != e.want {
			t.Errorf("%.200q\n got %q\nwant %q", e.source, got, e.want)
		}
	}
}

// series joins n copies of a format with commas, each with its number.
func series(n int, format string) string {
	items := make([]string, n)
	for i := range items {
		items[i] = fmt.Sprintf(format, i+1)
	}
	return strings.Join(items, ",")
}

func TestTheScannerReadsLiteralsAndComments(t *testing.T) {
	t.Parallel()
	check(t, []example{
		{"return 3, 3.5, .5, 5., 1e2, 1E-2, 0xff, 010", "3 3.5 0.5 5 100 0.01 255 10"},
		{`return '\a\b\f\n\r\t\v\\\'\"\q'`, "\a\b\f\n\r\t\v\\'\"q"},
		{`return '\65\0651\255', #'\0'`, "AA1\xff 1"},
		{"return 'a\\\r\nb'", "a\nb"},
		{"return [[\nfirst\r\nsecond\\n]]", "first\nsecond\\n"},
		{"return [==[a]]b]=]c]==]", "a]]b]=]c"},
		{"--[[ return 1\n]] return --[=[ ]] ]=] 2 -- 3", "2"},
		{"--[ return 1\n--[= return 2\nreturn 3", "3"},
		{"local _a1, End = 1, 2 return _a1 .. End, 1~=2, 1<=1, 1>=2", "12 true true false"},
	})
}

func TestTheScannerNamesTheLineOfAMistake(t *testing.T) {
	t.Parallel()
	check(t, []example{
		{"return 1..2", "s:1: malformed number near '1..2'"},
		{"\nreturn 3x", "s:2: malformed number near '3x'"},
		{"\nreturn 'abc\n'", "s:2: unfinished string near ''abc'"},
		{"return 'abc", "s:1: unfinished string near '<eof>'"},
		{`return "a\256"`, `s:1: escape sequence too large near '"a'`},
		{"return [[a\nb", "s:2: unfinished long string near '<eof>'"},
		{"--[==[\n]]\n", "s:3: unfinished long comment near '<eof>'"},
		{"return [==x", "s:1: invalid long string delimiter near '[=='"},
		{"\x01", "s:1: unexpected symbol near 'char(1)'"},
		{"\n \r \r\n \n\r \n\n?", "s:7: unexpected symbol near '?'"},
	})
}

func TestTheParserNamesTheLineOfAMistake(t *testing.T) {
	t.Parallel()
	check(t, []example{
		{"local a = 1\nlocal = 2", "s:2: '<name>' expected near '='"},
		{"a\n\nb", "s:3: '=' expected near 'b'"},
		{"if a\nreturn end", "s:2: 'then' expected near 'return'"},
		{"do return", "s:1: 'end' expected near '<eof>'"},
		{"\nwhile a do\n\n", "s:4: 'end' expected (to close 'while' at line 2) near '<eof>'"},
		{"repeat\nend", "s:2: 'until' expected (to close 'repeat' at line 1) near 'end'"},
		{"return {1,\n2 'x'", "s:2: '}' expected (to close '{' at line 1) near ''x''"},
		{"for i do end", "s:1: '=' or 'in' expected near 'do'"},
		{"return 1\nreturn 2", "s:2: '<eof>' expected near 'return'"},
		{"while a do local f = function()\nbreak end end", "s:2: no loop to break near 'end'"},
		{"(a) = 1", "s:1: syntax error near '='"},
		{"a, f() = 1", "s:1: syntax error near '='"},
		{"a:b = 1", "s:1: function arguments expected near '='"},
		{"local a = f\n(g)()", "s:2: ambiguous syntax (function call x new statement) near '('"},
		{"return function(1) end", "s:1: <name> or '...' expected near '1'"},
		{"return function()\nreturn ... end", "s:2: cannot use '...' outside a vararg function near '...'"},
	})
}

func TestLimitsAreThoseOfLua(t *testing.T) {
	t.Parallel()
	locals := func(n int) string { return "local " + series(n, "v%d") }
	upvalues := func(n int) string {
		return locals(n) + "\nlocal function f() return " + series(n, "v%d") + " end return select('#', f())"
	}
	nested := func(n int) string { return "return " + strings.Repeat("(", n) + "1" + strings.Repeat(")", n) }
	check(t, []example{
		{locals(200) + " = 7 return v1", "7"},
		{locals(201), "s:1: main function has more than 200 local variables"},
		{"\nreturn function()\n" + locals(201) + " end", "s:3: function at line 2 has more than 200 local variables"},
		{"do " + locals(200) + " end " + locals(200) + " return 1", "1"},
		{upvalues(60), "60"},
		{upvalues(61), "s:2: function at line 2 has more than 60 upvalues"},
		{nested(197), "1"},
		{nested(198), "s:1: chunk has too many syntax levels"},
		{"return select('#', " + series(240, "%d") + ")", "240"},
		{"return select('#', " + series(260, "%d") + ")", "s:1: function or expression too complex"},
	})
}

func TestSourceThatWouldOverflowTheGeneratorIsRefused(t *testing.T) {
	t.Parallel()
	check(t, []example{
		{"local a = 1 return a" + strings.Repeat("+1", 9000), "9001"},
		{"local a = 1 return a" + strings.Repeat("+1", 10_000), "s:1: chunk has too many syntax levels"},
		{"local a while a do " + strings.Repeat("a=1 ", 1<<17) + "end", "s:1: control structure too long"},
	})
}

func TestExpressionsGiveTheAnswersOfLua(t *testing.T) {
	t.Parallel()
	check(t, []example{
		{"return 1+2*3, 2^3^2, -2^2, 7-2-1, 1 .. 2+3, not 1 == 2", "7 512 -4 4 15 false"},
		{"local a, b = 7, -3 return a%b, -a%3, a/2, a*b, a-b, b^2, #'abc'", "-2 2 3.5 -21 10 9 3"},
		{"local zero = 0 return 1/(zero*-1), 1/zero", "-inf inf"},
		{"local a, b = 1, 2 return a<b, a>b, a<=a, a>=b, a==b, a~=b", "true false true false false true"},
		{"return nil or 1, false and 1, 1 and nil, 0 and 'x' or 'y'", "1 false nil x"},
		{"local a, b = false, 1 if not (a or b and a) and b then return 1 end return 2", "1"},
		{"local function f() return 1, 2 end return f(), (f()), f()", "1 1 1 2"},
		{"local function f(a, ...) return select('#', ...), ... end return f(1, nil, 3)", "2 nil 3"},
		{"local function f(...) return arg.n, arg[2] end return f(5, 6)", "2 6"},
		{"local t = {n = 1} function t:add(k) return self.n + k end return t:add(2), ('x'):rep(2)", "3 xx"},
		{"local t = {[1] = 'key', 'item', x = 1; unpack{2, 3}} return t[1], t.x, #t", "item 1 3"},
		{"local t = {" + series(300, "%d") + "} return #t, t[50], t[51], t[300] + 0.5", "300 50 51 300.5"},
		{"return #setmetatable({1}, {__len = function() return 9 end})", "1"},
	})
}

func TestStatementsGiveTheAnswersOfLua(t *testing.T) {
	t.Parallel()
	const collect = "local fs, i = {}, 0 %s return fs[1](), fs[2]()"
	check(t, []example{
		{"local a, b, c = 1, 2 a, b = b, a return a, b, c", "2 1 nil"},
		{"local i, t = 1, {} t[i], i = 'x', 2 return t[1], t[2]", "x nil"},
		{"local a = 1 a = {a, a + 1} return a[1], a[2]", "1 2"},
		{"local a = 1 do local a = a + 1 end return a", "1"},
		{"local function f(n) return n == 0 and 1 or n * f(n-1) end return f(5)", "120"},
		{"local f = 1 local f = function() return f end return f()", "1"},
		{"local function f(n) if n == 0 then return 'end' end return f(n-1) end return f(3e4)", "end"},
		{"local a = 2 if a == 1 then return 1 elseif a == 2 then a = 5 else return 3 end return a", "5"},
		{"local s = '' for i = '3', 1, -1 do s = s .. i end for i = 1, 0 do s = '' end return s", "321"},
		{"local s = '' for i, v in ipairs{'a', 'b', 'c'} do if i == 3 then break end s = s .. v end return s", "ab"},
		{fmt.Sprintf(collect, "for j = 1, 2 do fs[j] = function() return j end end"), "1 2"},
		{fmt.Sprintf(collect, "repeat i = i + 1 local j = i fs[j] = function() return j end until j == 2"), "1 2"},
		{fmt.Sprintf(collect, "while 1 do i = i + 1 local j = i fs[j] = function() return j end if j == 2 then break end end local k = 9"), "1 2"},
	})
}

func TestARunTimeErrorNamesItsLineAndOperand(t *testing.T) {
	t.Parallel()
	check(t, []example{
		{"local a\nreturn a.b", "s:2: attempt to index local 'a' (a nil value)"},
		{"local a\nreturn (function()\nreturn 1 + a end)()", "s:3: attempt to perform arithmetic on upvalue 'a' (a nil value)"},
		{"local t = {}\nt.f(\n1)", "s:2: attempt to call field 'f' (a nil value)"},
		{"local t = {}\n\nt:m()", "s:3: attempt to call method 'm' (a nil value)"},
		{"return 'a' ..\nmath", "s:2: attempt to concatenate global 'math' (a table value)"},
	})
}

func TestTheChargeForMemoryCanStopACompilation(t *testing.T) {
	t.Parallel()
	errFull := errors.New("out of memory")
	source, charged := strings.Repeat("do end ", 10_000), 0
	defer func() {
		if err, _ := recover().(error); !errors.Is(err, errFull) {
			t.Errorf("it ended with %v after %d bytes", err, charged)
		}
	}()
	_, _ = compiler.Compile("s", source, new(compiler.Runtime), func(bytes int) {
		charged += bytes
		if charged > 1<<20 {
			panic(errFull)
		}
	})
}
