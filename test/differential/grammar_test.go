package differential_test

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// A grammar is what the files in testdata say, one file for each family of
// commands. A line is a # comment, or one of these:
//
//	HSET $hash ($field $value)...   a template for commands, after any marks
//	$hash = h{0..2} | $key          a placeholder; a further line adds choices
//	@read hash HGETALL KEY          a command that shows a key of that type
//	@loose picks HRANDFIELD         commands that have one of the loosenesses
//
// Templates and placeholders are made of:
//
//	word  "a\x00b"   an argument; in it {1..9} is a number, and {x*9} is nine x's
//	(a b | c)        one of the choices
//	[a b | c]        one of the choices, or nothing
//	#(a b)           the same as (a b), after the number of its arguments
//	a ...  a ...200  a up to three times, or up to 200
type grammar struct {
	templates    []*template
	placeholders map[string][]generator
	readers      map[string][][]string // by type
	loose        map[string]looseness  // by command
}

type template struct {
	text     string
	marks    []string
	generate generator
}

// The marks of a template.
const (
	rare   = "@rare"   // it is used a tenth as often
	intact = "@intact" // it is never malformed, as the outcome could be left to chance
	own    = "@own"    // Redis 7.0 does not have it
	chance = "@chance" // two servers may be left with different data
)

func (t *template) is(mark string) bool { return slices.Contains(t.marks, mark) }

// A generator appends random arguments.
type generator func(rng *rand.Rand, args []string) []string

var (
	token     = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|#\(|[][()|]|[^][()|\s]+`)
	expansion = regexp.MustCompile(`\{(-?\d+)\.\.(-?\d+)\}|\{(\w+)\*(\d+)\}`)
)

func loadGrammar(t *testing.T) *grammar {
	t.Helper()
	g := &grammar{placeholders: map[string][]generator{}, readers: map[string][][]string{}, loose: map[string]looseness{}}
	paths, _ := filepath.Glob("testdata/*.txt") // the pattern is valid
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		for i, line := range strings.Split(string(text), "\n") {
			if line != "" && line[0] != '#' {
				p := parser{grammar: g, t: t, where: path + ":" + strconv.Itoa(i+1), tokens: token.FindAllString(line, -1)}
				p.line(line)
			}
		}
	}
	return g
}

// A parser adds one line to a grammar.
type parser struct {
	*grammar
	t      *testing.T
	where  string
	tokens []string
}

func (p *parser) require(ok bool, what string) {
	if !ok {
		p.t.Fatalf("%s: expected %s", p.where, what)
	}
}

// peek returns the next token, or "" at the end of the line.
func (p *parser) peek() string {
	if len(p.tokens) == 0 {
		return ""
	}
	return p.tokens[0]
}

func (p *parser) next() string {
	tok := p.peek()
	p.tokens = p.tokens[min(1, len(p.tokens)):]
	return tok
}

func (p *parser) line(text string) {
	switch first := p.peek(); {
	case first == "@read":
		p.require(len(p.tokens) > 2, "a type and a command")
		p.readers[p.tokens[1]] = append(p.readers[p.tokens[1]], p.tokens[2:])
	case first == "@loose":
		p.require(len(p.tokens) > 2 && loosenesses[p.tokens[1]] != nil, "a looseness and commands")
		for _, name := range p.tokens[2:] {
			p.loose[name] = loosenesses[p.tokens[1]]
		}
	case strings.HasPrefix(first, "$"):
		p.next()
		p.require(p.next() == "=", "=")
		p.placeholders[first] = append(p.placeholders[first], p.choices("")...)
	default:
		t := &template{text: text}
		for slices.Contains([]string{rare, intact, own, chance}, p.peek()) {
			t.marks = append(t.marks, p.next())
		}
		t.generate = oneOf(p.choices(""))
		p.templates = append(p.templates, t)
	}
}

func (p *parser) choices(end string) []generator {
	for all := []generator{p.sequence()}; ; all = append(all, p.sequence()) {
		if tok := p.next(); tok != "|" {
			p.require(tok == end, "brackets that match")
			return all
		}
	}
}

func (p *parser) sequence() generator {
	var items []generator
	for !slices.Contains([]string{"", "|", ")", "]"}, p.peek()) {
		items = append(items, p.repeated(p.item()))
	}
	return func(rng *rand.Rand, args []string) []string {
		for _, item := range items {
			args = item(rng, args)
		}
		return args
	}
}

func (p *parser) repeated(item generator) generator {
	digits, ok := strings.CutPrefix(p.peek(), "...")
	if !ok {
		return item
	}
	p.next()
	most := 3
	if digits != "" {
		most, _ = strconv.Atoi(digits)
		p.require(most > 0, "a number of repeats")
	}
	return func(rng *rand.Rand, args []string) []string {
		for range 1 + rng.IntN(most) {
			args = item(rng, args)
		}
		return args
	}
}

func (p *parser) item() generator {
	switch tok := p.next(); {
	case tok == "(":
		return oneOf(p.choices(")"))
	case tok == "[":
		nothing := func(_ *rand.Rand, args []string) []string { return args }
		return oneOf([]generator{oneOf(p.choices("]")), nothing})
	case tok == "#(":
		counted := oneOf(p.choices(")"))
		return func(rng *rand.Rand, args []string) []string {
			some := counted(rng, nil)
			return append(append(args, strconv.Itoa(len(some))), some...)
		}
	case tok[0] == '$':
		// It may be defined in a file that is yet to be read.
		return func(rng *rand.Rand, args []string) []string {
			p.require(p.placeholders[tok] != nil, "a definition of "+tok)
			return oneOf(p.placeholders[tok])(rng, args)
		}
	case tok[0] == '"':
		text, err := strconv.Unquote(tok)
		p.require(err == nil, "a Go string")
		return word(text)
	default:
		return word(tok)
	}
}

func oneOf(choices []generator) generator {
	return func(rng *rand.Rand, args []string) []string { return choices[rng.IntN(len(choices))](rng, args) }
}

func word(text string) generator {
	return func(rng *rand.Rand, args []string) []string {
		return append(args, expansion.ReplaceAllStringFunc(text, func(braces string) string {
			m := expansion.FindStringSubmatch(braces)
			number := func(i int) int {
				n, _ := strconv.Atoi(m[i]) // it matched as digits
				return n
			}
			if m[3] != "" {
				return strings.Repeat(m[3], number(4))
			}
			return strconv.Itoa(number(1) + rng.IntN(number(2)-number(1)+1))
		}))
	}
}
