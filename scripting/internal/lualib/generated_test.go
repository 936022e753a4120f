package lualib_test

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
)

var (
	seed  = flag.Uint64("seed", 1, "the seed of the generated cases")
	count = flag.Int("cases", 600, "how many cases of each kind to generate")
)

func TestGeneratedCasesMatchRedis(t *testing.T) {
	t.Parallel()
	t.Logf("seed %d", *seed)
	theirs, ours := redis(t), moonsett(t)
	g := generator{rand.New(rand.NewPCG(*seed, 0))}
	kinds := []func() string{g.encode, g.decode, g.pack, g.unpack, g.structs, g.bits}
	for i, failures := 0, 0; i < *count*len(kinds) && failures < 10; i++ {
		source := kinds[i%len(kinds)]()
		if got, want := ours(source), theirs(source); got != want {
			t.Errorf("%s\n got %s\nwant %s", source, got, want)
			failures++
		}
	}
}

// A generator writes cases.
type generator struct{ *rand.Rand }

func (g generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

// several joins up to most parts.
func (g generator) several(most int, separator string, part func() string) string {
	parts := make([]string, g.IntN(most+1))
	for i := range parts {
		parts[i] = part()
	}
	return strings.Join(parts, separator)
}

func quote(s string) string {
	var b strings.Builder
	for _, c := range []byte(s) {
		if c < ' ' || c > '~' || c == '\\' || c == '\'' {
			fmt.Fprintf(&b, `\%03d`, c)
		} else {
			b.WriteByte(c)
		}
	}
	return "'" + b.String() + "'"
}

func (g generator) byte() string { return string([]byte{byte(g.IntN(256))}) }

func (g generator) number() string {
	var f float64
	switch g.IntN(5) {
	case 0:
		f = float64(g.IntN(300))
	case 1:
		f = math.Ldexp(1, g.IntN(66)) + float64(g.IntN(5)-2)/2
	case 2:
		f = float64(g.Int64N(1<<g.IntN(60))) / math.Pow10(g.IntN(20))
	case 3:
		f = math.Pow10(g.IntN(18)) - float64(g.IntN(3))/2
	default:
		f = math.Ldexp(g.Float64(), g.IntN(2090)-1070)
	}
	// Lua 5.1 may take the constants 0 and -0 for one.
	if f != 0 && g.IntN(3) == 0 {
		f = -f
	}
	return strconv.FormatFloat(f, 'g', -1, 64)
}

// value gives no table two keys of its own choice, since their order would differ.
func (g generator) value(depth int) string {
	inner := func() string { return g.value(depth - 1) }
	switch n := g.IntN(9); {
	case n < 2 && depth > 0:
		return "{" + g.several(5, ", ", inner) + "}"
	case n < 4 && depth > 0:
		return "{[" + g.pick(quote(g.byte()), g.number(), strconv.Itoa(g.IntN(13))) + "] = " + inner() + "}"
	case n < 6:
		return g.number()
	case n < 8:
		return quote(g.several(40, "", g.byte))
	}
	return g.pick("true", "false", "cjson.null")
}

func (g generator) encode() string {
	return fmt.Sprintf("local j = cjson.new() j.encode_number_precision(%d) j.encode_sparse_array(%s, %d, %d) return j.encode(%s)",
		min(1+g.IntN(28), 14), g.pick("true", "false"), 1+g.IntN(3), g.IntN(12), g.value(3))
}

func (g generator) jsonString() string {
	return `"` + g.several(4, "", func() string {
		return g.pick("a", "é", `\n`, `\\`, `\"`, `\/`, `\ud83d\ude00`, fmt.Sprintf(`\u%04X`, g.IntN(1<<g.IntN(17))))
	}) + `"`
}

func (g generator) json(depth int) string {
	inner := func() string { return g.pick("", "", " ", "\n") + g.json(depth-1) }
	switch n := g.IntN(10); {
	case n < 2 && depth > 0:
		return "[" + g.several(4, ",", inner) + "]"
	case n < 4 && depth > 0:
		return "{" + g.several(4, ",", func() string { return g.jsonString() + ":" + inner() }) + "}"
	case n < 6:
		return g.number()
	case n < 8:
		return g.jsonString()
	case n < 9:
		return g.several(5, "", func() string { return g.pick(strings.Fields("- + 0 1 9 0x . e E p f inf inity NaN ( ) _")...) })
	}
	return g.pick("true", "false", "null")
}

// damage replaces a few bytes in half of the texts.
func (g generator) damage(text string) string {
	if g.IntN(2) == 0 {
		return text
	}
	i := g.IntN(len(text) + 1)
	return text[:i] + g.pick("", g.byte(), g.pick(strings.Split("[]{},:\"\\\x00", "")...)) + text[min(i+g.IntN(3), len(text)):]
}

func (g generator) decode() string {
	return fmt.Sprintf("local j = cjson.new() j.decode_invalid_numbers(%t) j.decode_max_depth(%d) return j.decode(%s)",
		g.IntN(3) > 0, 2+g.IntN(5), quote(g.damage(g.json(3))))
}

func (g generator) pack() string {
	return fmt.Sprintf("local s = cmsgpack.pack(%s, %s) return s, cmsgpack.unpack(s)", g.value(3), g.value(1))
}

func (g generator) unpack() string {
	data := g.several(12, "", func() string {
		head := []byte{0, 0, 0x80, 0x90, 0xa0, 0xc0, 0xca, 0xce, 0xd1, 0xd9, 0xdc, 0xfc}[g.IntN(12)] + byte(g.IntN(4))
		return string([]byte{head}) + g.pick("", "\x01\x02", "\x00\x01\x02", "\x00\x00\x00\x01", "\xff\x01\x02\x03\x04\x05\x06\x07")
	})
	return fmt.Sprintf("cmsgpack.unpack_limit(%s, %d, %d)", quote(data), g.IntN(4), g.IntN(2)*g.IntN(4))
}

func (g generator) structs() string {
	format, args := "", ""
	for range g.IntN(7) {
		switch g.IntN(6) {
		case 0:
			format += g.pick("<", ">", ">", " ", "x", "!", "!2", "!4", "!16")
		case 1:
			format += g.pick("s", "c", "c2", "Bc0")
			if strings.HasSuffix(format, "Bc0") {
				args += ", " + strconv.Itoa(g.IntN(4))
			}
			args += ", " + quote(g.several(5, "", g.byte))
		case 2:
			format, args = format+g.pick("i", "I")+strconv.Itoa(g.IntN(18)), args+", "+g.number()
		default:
			format, args = format+g.pick(strings.Split("bBhHiIlLTfd", "")...), args+", "+g.number()
		}
	}
	if g.IntN(4) == 0 {
		format = g.damage(format)
	}
	return "local f = " + quote(format) + " " + g.pick(
		"return struct.size(f)",
		"local s = struct.pack(f"+args+") return s, struct.unpack(f, s)",
		fmt.Sprintf("return struct.unpack(f, %s, %d)", quote(g.several(60, "", g.byte)), 1+g.IntN(4)))
}

func (g generator) bits() string {
	name := g.pick(strings.Fields("tobit bnot bswap band bor bxor lshift rshift arshift rol ror tohex")...)
	return fmt.Sprintf("bit.%s(%s, %s)", name, g.number(), g.pick(g.number(), strconv.Itoa(g.IntN(20)-10)))
}
