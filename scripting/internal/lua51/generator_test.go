package lua51_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

// A generator writes programs that end, stay small, and show nothing that Lua
// leaves open: addresses, the order of pairs, the length of a table with holes.
type generator struct {
	*rand.Rand
	depth int
}

// grammar has the forms of each $X. Those of a lower-case letter do not recurse, and
// replace those of the capital when the program is deep enough.
var grammar = map[byte][]string{
	'v': {"a", "b", "c", "d"},
	'n': {"1", "2", "3", "7", "0.5", "100", "1e15", "z", "-1", "'10'", "' 0x10 '", "'010'", "$v", "$v", "$v"},
	'e': {"$n", "$n", "$v", "$v", "nil", "true", "false", "'x'", "''", "t", "m", "t.x", "t[1]", "t[5]", "f"},
	'o': {"+", "-", "*", "/", "%"},
	'r': {"<", "<=", ">", ">=", "==", "~="},
	'w': {" ", " ", " ", "\n"},
	'p': {"$v", "$v", "$v", "$v", "t.x", "t[1]", "t[5]", "t[$n]", "m.k", "m[$v]"},
	'N': {"$n", "$N$w$o$w$N", "($N $o $N)", "- $v", "#'abc'", "$v^2", "(tonumber($E) or 4)", "m + $n", "$n * m"},
	'E': {
		"$e", "$N", "$N", "$E$wand$w$E", "$E or $E", "($E and $E or $E)", "not $E", "($N $r$w$N)", "($E == $E)",
		"($e $r $e)", "cut($N .. $w$e .. $n)", "cut(m .. $n .. $n)", "f($L$w)", "(f($L))", "id($L)", "m($L)", "m:k($L)",
		"select('#', $L)", "select(2, $E, $L)", "...", "(...)", "t[$E$w]", "m[$n]", "$v$w.x", "({$L})[2]",
		"({x = $E, [2] = $E; $L$w}).x", "unpack({$L}, 1, 3)", "pcall($F, $L)", "id($F)($L)", "type($E)", "($e):len()",
	},
	'l': {"$e", "$e, $e"},
	'L': {"$E", "$E,$w$E", "$E, $E, $E"},
	'f': {"id"},
	'F': {
		"function(...) $G $B return $L end", "function(a, ...) $G $B return $L end",
		"function(b, c, ...) $G $B end", "function(d, ...) $G d = $E return d, ... end",
	},
	'G': {"if spent() then return end"},
	'g': {"if spent() then return end"},
	'b': {"$s"},
	'B': {"$S", "$S\n$S", "$S\n$S\n$S"},
	's': {"log($v, $v);", "$v = $n;", "$v, $v = $v, $v;"},
	'S': {
		"log($L);", "log(a, b, c, d);", "$p = $N;", "$p = $E;", "$p, $p = $L;", "$v, $p, $v = $N, $N, $N;",
		"local $v = $N;", "local $v, $v = $L;", "local f = $F;", "local function f(...) $G $B return $L end", "f = $F;",
		"if $E then $B end", "if $E then $B elseif $E then $B else $B end", "do $B end",
		"for $v = 1, 2 do $B keep(function() $v = $n return a, b, c, d end) end",
		"for $v = '3', 1, -2 do local $v = $N; keep(function() return a, b, c, d end) if $E then break end $B end",
		"for $v, $v in ipairs({1, 2}) do $B end", "for $v, $v, $v in next, {$e} do $B end",
		"while not spent() do local $v = $N; keep(function() return a, b end) $B do break end end",
		"do local i = z repeat local $v = $N; i = i + 1 keep(function() return c, d end) $B until i > 1 or $E end",
		"log(pcall($F, $L));", "log(pcall(function(...) $B error($e, 2) end));", "log(pcall(function(...) $B error($E) end));",
		"log(xpcall($F, function(...) $s return ... end));", "keep(function() $v = $N return a, b, c, d end);",
		"do local co = coroutine.create(function(...) $B $v, $v = coroutine.yield($L) $B return coroutine.yield() end) " +
			"log(coroutine.resume(co, $L)) $s log(coroutine.resume(co, $L)) log(coroutine.resume(co), coroutine.status(co)) end",
		"for $v in coroutine.wrap(function(...) coroutine.yield($N) $B coroutine.yield($L) end) do $B end",
	},
}

func (g *generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

// expand replaces each $X in a template with one of its forms.
func (g *generator) expand(forms map[byte][]string, template string) string {
	before, after, found := strings.Cut(template, "$")
	if !found {
		return template
	}
	name := after[0]
	g.depth++
	if g.depth > 2+g.IntN(4) {
		name |= 'a' - 'A'
	}
	form := g.expand(forms, g.pick(forms[name]...))
	g.depth--
	return before + form + g.expand(forms, after[1:])
}

const logging = `local out = {} local function log(...) out[#out+1] = S(...) end `

const setting = logging + `
local z, fuel, kept = 0, 60, {}
local a, b, c, d, t = 1, 2, 3, 4, {1, x = 2}
local function spent() fuel = fuel - 1 return fuel < 1 end
local function keep(f) kept[#kept+1] = f end
local function id(...) return ... end
local function cut(s) return type(s) == 'string' and s:gsub('%-nan', 'nan'):sub(1, 20) or s end
local function trace(event, result) return function(...) log(event, ...) return result end end
local f, m = id, setmetatable({}, {__index = trace('index', id), __newindex = trace('newindex'),
  __call = trace('call', 5), __add = trace('add', 6), __mul = trace('mul', z), __mod = trace('mod', 7),
  __concat = trace('concat', 'cat'), __lt = trace('lt', 1)})
`

func (g *generator) program() string {
	return setting + g.expand(grammar, strings.Repeat("log(pcall(function(...) $B end, 8, 9))\n", 6)) +
		"for i = 1, #kept do log(pcall(kept[i])) end return table.concat(out, '\\n')"
}

// mistake compiles a program with a token added, replaced or taken out.
func (g *generator) mistake() string {
	words := strings.Split(g.expand(grammar, "$B"), " ")
	at := g.IntN(len(words))
	words[at] = g.pick("", words[at]+" ") + g.pick("", "", "end", "(", ")", "\n(", "{", "}", "=", ",", "'", "\"\\", "[[", "[=",
		"--[[", "--", "1x", "1..2", "'\\300'", "...", "break", "return", "local", "function", "goto", "::", "~", "\x01", ".", ":", ";")
	return "return S(loadstring([====[" + strings.Join(words, " ") + " ]====], '=c'))"
}

// lines logs a pcall of each of many expansions.
func (g *generator) lines(forms map[byte][]string, templates ...string) string {
	script := logging
	for range 20 {
		script += "log(pcall(function() return " + g.expand(forms, g.pick(templates...)) + " end))\n"
	}
	return script + "return table.concat(out, '\\n')"
}

var patternGrammar = map[byte][]string{
	'c': {"a", "a", "b", "ab", "A", "1", " ", "(", ")", "-", "]", "%", "\\0", "\\200", ".", ""},
	's': {"'$c$c$c'", "'$c$c$c$c$c$c$c'"},
	'i': {"a", "b", ".", ".", "%a", "%d", "%s", "%W", "%p", "%z", "%u", "%.", "[ab]", "[^a]", "[a-c1]", "[%a-]", "[]]", "[^%s%]]", "[$c$c$c]"},
	'q': {"", "", "*", "+", "-", "?"},
	'e': {"$i$q", "$i$q", "$i$q", "($i$q)", "($i$q$e)", "()", "%1", "%b()", "%baa", "%f[%w]", "%f[^a]", "$c", "%f", ""},
	'p': {"'$e'", "'$e$e'", "'$e$e$e'", "'^$e$e'", "'$e$e\\36'"},
	'n': {"1", "2", "-2", "0", "20", "nil"},
	'r': {"'x'", "'%0%1'", "'%2'", "'%%%'", "5", "{a = 1, b = false, ab = {}}", "S", "function() end"},
}

func (g *generator) patterns() string {
	return g.lines(patternGrammar, "string.find($s, $p, $n)", "string.find($s, '$c$c', $n, true)", "string.match($s, $p)",
		"string.gsub($s, $p, $r)", "string.gsub($s, $p, $r, $n)",
		"(function() for a, b in string.gmatch($s, $p) do log(a, b) end end)()")
}

var formatGrammar = map[byte][]string{
	'f': {"", "", "", "-", "+", " ", "#", "0"},
	'w': {"", "", "1", "8", "25"},
	'p': {"", "", ".", ".0", ".3", ".14", ".20"},
	'v': {"d", "i", "u", "o", "x", "X", "c", "e", "E", "f", "g", "G", "s", "q"},
	'n': {"0", "1", "-1", "65", "255", "0.5", "2.5", "-1234.5678", "1e-5", "0.0001", "123456789012", "2^53", "2^63", "1e100", "1/3", "1/0", "-1/0", "'12'", "'a\\0b'", "100000", "99999.95"},
}

func (g *generator) formats() string {
	return g.lines(formatGrammar, "string.format('[%$f$f$w$p$v]', $n)", "string.format('%$f$w$v%%%$p$v', $n, $n)", "$n .. '', $n / 7, $n % $n")
}

var callGrammar = map[byte][]string{
	'f': {
		"tonumber", "tonumber", "type", "select", "unpack", "rawget", "rawequal", "rawset", "assert", "ipairs", "pairs", "getmetatable",
		"setmetatable", "string.sub", "string.byte", "string.char", "string.len", "string.upper", "string.lower",
		"string.reverse", "string.rep", "('hello'):sub", "('hello'):byte", "('%d'):format", "table.concat", "table.insert",
		"table.remove", "table.maxn", "table.getn", "table.sort", "table.foreachi", "math.floor", "math.ceil", "math.abs", "math.max",
		"math.min", "math.fmod", "math.modf", "math.frexp", "math.ldexp", "math.sqrt", "math.pow", "math.deg",
		"coroutine.status", "coroutine.wrap", "coroutine.resume",
	},
	'a': {
		"nil", "true", "0", "1", "2", "-1", "-3", "2.7", "16", "36", "300", "'2'", "'Hello'", "''", "'#'", "' 1e2 '", "'0x1F'",
		"'-ff'", "'1 2'", "'1e'", "'.'", "{}", "{3, 1, 2}", "{'a', 'b', 'c'}", "{1, 'a'}", "type",
	},
}

func (g *generator) calls() string {
	return g.lines(callGrammar, "$f()", "$f($a)", "$f($a)", "$f($a, $a)", "$f($a, $a)", "$f($a, $a, $a)")
}

var tableGrammar = map[byte][]string{
	'k': {"R(12)", "R(12)", "R(300)", "-R(3)", "R(3) + 0.5", "R(9) * 1e7", "'k' .. R(300)", "0"},
	's': {
		"for i = 1, R(40) do set[$k] = i end", "for i = 1, R(400) do set[$k] = nil end", "for i = R(90), 1, -1 do set[i] = i end",
		"for i = 1, 300 do local k = $k set[k] = i set[k] = nil end",
		"for k, v in pairs(set) do if v % 3 == 0 then set[k] = nil else set[k] = v + 1 end end",
		"do local n, sum = 0, 0 for k, v in pairs(set) do n, sum = n + 1, sum + v * #tostring(k) end log(n, sum, table.maxn(set)) end",
		"do local n = 0 for _ in ipairs(set) do n = n + 1 end log(n, set[$k], rawget(set, $k), set[#set + 1]) end",
		"for i = 1, R(30) do table.insert(list, R(#list + 1), R(20)) end", "list[#list + 1] = R(20)", "list[#list] = nil",
		"log(table.remove(list, R(9)), table.remove(list))", "table.sort(list)",
		"table.sort(list, function(a, b) log(a, b) return a % 4 < b % 4 end)",
		"log(pcall(table.sort, {unpack(list)}, function(a, b) return a <= b end))",
		"log(#list, table.concat(list, ' '))",
	},
}

func (g *generator) tables() string {
	return fmt.Sprintf("%s math.randomseed(%d) local R, set, list = math.random, {}, {}\n%s return table.concat(out, '\\n')",
		logging, g.Int32(), g.expand(tableGrammar, strings.Repeat("$s\n", 30)))
}
