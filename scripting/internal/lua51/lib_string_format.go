package lua51

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51/number"
)

func stringFormat(L *lua.LState) int {
	format, b := CheckString(L, 1), buffer{L: L}
	for arg := 1; ; {
		plain, rest, found := strings.Cut(format, "%")
		b.write(plain)
		if !found {
			return push(L, b.result())
		}
		if strings.HasPrefix(rest, "%") {
			b.write("%")
			format = rest[1:]
			continue
		}
		arg++
		if arg > L.GetTop() {
			ArgError(L, arg, "no value")
		}
		var d directive
		d, format = parseDirective(L, rest)
		d.write(&b, arg)
	}
}

// A directive is one of C's printf, such as %-5.2f.
type directive struct {
	flags     string
	width     int
	precision int // or -1
	verb      string
}

func parseDirective(L *lua.LState, s string) (d directive, rest string) {
	const flags = "-+ #0"
	rest = strings.TrimLeft(s, flags)
	if d.flags = s[:len(s)-len(rest)]; len(d.flags) > len(flags) {
		Errorf(L, "invalid format (repeated flags)")
	}
	digits := func() (n int) {
		for count := 0; rest != "" && '0' <= rest[0] && rest[0] <= '9'; count++ {
			if count == 2 {
				Errorf(L, "invalid format (width or precision too long)")
			}
			n, rest = n*10+int(rest[0]-'0'), rest[1:]
		}
		return n
	}
	d.width, d.precision = digits(), -1
	if strings.HasPrefix(rest, ".") {
		rest = rest[1:]
		d.precision = digits()
	}
	d.verb = rest[:min(len(rest), 1)]
	return d, rest[len(d.verb):]
}

func (d directive) has(flag string) bool { return strings.Contains(d.flags, flag) }

func (d directive) write(b *buffer, arg int) {
	L := b.L
	switch d.verb {
	case "c":
		b.write(cString(d.pad("", string([]byte{byte(toInt32(CheckNumber(L, arg)))}), false)))
	case "d", "i":
		n := truncate(CheckNumber(L, arg))
		magnitude := uint64(n)
		if n < 0 {
			magnitude = -magnitude
		}
		b.write(d.integer(d.sign(n < 0), magnitude, 10))
	case "o", "u", "x", "X":
		b.write(d.unsigned(toUint64(CheckNumber(L, arg))))
	case "e", "E", "f", "g", "G":
		b.write(d.float(CheckNumber(L, arg)))
	case "q":
		quote(b, CheckString(L, arg))
	case "s":
		const long = 100 // from which Lua does not go through C
		s := CheckString(L, arg)
		if d.precision >= 0 {
			s = s[:min(len(s), d.precision)]
		}
		if len(s) < long {
			s = d.pad("", cString(s), false)
		}
		b.write(s)
	default:
		Errorf(L, "invalid option '%%%s' to 'format'", cString(d.verb))
	}
}

// toInt32 and toUint64 convert as C does on amd64.
func toInt32(f float64) int32 {
	if math.Abs(f) < 1<<31 {
		return int32(f)
	}
	return math.MinInt32
}

func toUint64(f float64) uint64 {
	if f >= 1<<63 {
		return uint64(truncate(f-(1<<63))) ^ 1<<63
	}
	return uint64(truncate(f))
}

func (d directive) sign(negative bool) string {
	switch {
	case negative:
		return "-"
	case d.has("+"):
		return "+"
	case d.has(" "):
		return " "
	}
	return ""
}

// pad fills the width: with zeros after the prefix, if they are allowed and asked for.
func (d directive) pad(prefix, body string, zeros bool) string {
	missing := max(d.width-len(prefix)-len(body), 0)
	switch {
	case d.has("-"):
		return prefix + body + strings.Repeat(" ", missing)
	case zeros && d.has("0"):
		return prefix + strings.Repeat("0", missing) + body
	}
	return strings.Repeat(" ", missing) + prefix + body
}

func (d directive) unsigned(n uint64) string {
	switch {
	case d.verb == "u":
		return d.integer("", n, 10)
	case d.verb == "o":
		return d.integer("", n, 8)
	case d.has("#") && n != 0:
		return d.integer("0x", n, 16)
	}
	return d.integer("", n, 16)
}

func (d directive) integer(prefix string, n uint64, base int) string {
	digits := strconv.FormatUint(n, base)
	if n == 0 && d.precision == 0 {
		digits = ""
	}
	digits = strings.Repeat("0", max(d.precision-len(digits), 0)) + digits
	if base == 8 && d.has("#") && !strings.HasPrefix(digits, "0") {
		digits = "0" + digits
	}
	return d.cased(d.pad(prefix, digits, d.precision < 0))
}

func (d directive) float(f float64) string {
	sign, magnitude := d.sign(math.Signbit(f)), math.Abs(f)
	if math.IsInf(f, 0) || math.IsNaN(f) {
		return d.cased(d.pad(sign, number.Format(magnitude), false))
	}
	verb, precision := d.verb[0]|0x20, d.precision
	if precision < 0 {
		precision = 6
	}
	if verb == 'g' {
		precision = max(precision, 1)
	}
	body := strconv.FormatFloat(magnitude, verb, precision, 64)
	if d.has("#") {
		body = withPoint(magnitude, verb, precision)
	}
	return d.cased(d.pad(sign, body, true))
}

// withPoint is the alternate form, which keeps the point and any zeros after it.
func withPoint(f float64, verb byte, precision int) string {
	if verb == 'g' {
		verb, precision = 'e', precision-1
		_, power, _ := strings.Cut(strconv.FormatFloat(f, verb, precision, 64), "e")
		if exponent, _ := strconv.Atoi(power); -4 <= exponent && exponent <= precision {
			verb, precision = 'f', precision-exponent
		}
	}
	return fmt.Sprintf("%#.*"+string(verb), precision, f)
}

func (d directive) cased(s string) string {
	if d.verb < "a" {
		return strings.ToUpper(s)
	}
	return s
}

var escapes = [256]string{'"': `\"`, '\\': `\\`, '\n': "\\\n", '\r': `\r`, 0: `\000`}

// quote writes a string as Lua source.
func quote(b *buffer, s string) {
	b.write(`"`)
	start := 0
	for i := range len(s) {
		if escape := escapes[s[i]]; escape != "" {
			b.write(s[start:i])
			b.write(escape)
			start = i + 1
		} else if i%stride == 0 {
			Poll(b.L)
		}
	}
	b.write(s[start:])
	b.write(`"`)
}
