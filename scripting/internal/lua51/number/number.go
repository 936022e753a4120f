// Package number reads, writes and computes numbers as Lua does with C's library.
package number

import (
	"errors"
	"math"
	"strconv"
	"strings"
)

// Space is what C's isspace accepts.
const Space = " \t\n\v\f\r"

// Format writes n as C's %.14g does.
func Format(n float64) string {
	switch {
	case n != 0 && math.Abs(n) < 1e14 && n == math.Trunc(n):
		return strconv.FormatInt(int64(n), 10)
	case math.IsNaN(n) && math.Signbit(n):
		return "-nan"
	case math.IsNaN(n):
		return "nan"
	case math.IsInf(n, -1):
		return "-inf"
	case math.IsInf(n, 1):
		return "inf"
	}
	return strconv.FormatFloat(n, 'g', 14, 64)
}

// Parse reads a whole string as C's strtod does. Space may surround the number.
func Parse(s string) (float64, bool) {
	if n, ok := parseDigits(s); ok {
		return n, true
	}
	s, _, _ = strings.Cut(s, "\x00")
	s, negative := CutSign(strings.Trim(s, Space))
	n, ok := parseUnsigned(s)
	if negative {
		n = math.Copysign(n, -1)
	}
	return n, ok
}

// CutSign takes the sign, if any, off a numeral.
func CutSign(s string) (rest string, negative bool) {
	if s != "" && (s[0] == '-' || s[0] == '+') {
		return s[1:], s[0] == '-'
	}
	return s, false
}

// parseDigits is the fast path, for integers that a float holds exactly.
func parseDigits(s string) (float64, bool) {
	if s == "" || len(s) > 15 {
		return 0, false
	}
	var n int64
	for i := range len(s) {
		digit := s[i] - '0'
		if digit > 9 {
			return 0, false
		}
		n = n*10 + int64(digit)
	}
	return float64(n), true
}

// maxNumeral is far more than a float can use. Reading cannot be interrupted.
const maxNumeral = 1 << 20

func parseUnsigned(s string) (float64, bool) {
	if s == "" || len(s) > maxNumeral || s[0] == '-' || s[0] == '+' || strings.Contains(s, "_") {
		return 0, false
	}
	if len(s) > 2 && strings.EqualFold(s[:2], "0x") && !strings.ContainsAny(s, "pP") {
		s += "p0" // Go insists on an exponent
	}
	n, err := strconv.ParseFloat(s, 64)
	if math.IsNaN(n) {
		n = quietNaN
	}
	return n, err == nil || errors.Is(err, strconv.ErrRange)
}

// Apply computes a op b, for one of the operators + - * / % ^.
func Apply(op byte, a, b float64) float64 {
	switch op {
	case '+':
		return a + b
	case '-':
		return a - b
	case '*':
		return a * b
	case '/':
		return a / b
	case '%':
		// The conversion keeps the compiler from fusing two roundings into one.
		return a - float64(math.Floor(a/b)*b)
	}
	return pow(a, b)
}

// Invalid returns the NaN that C gives for an argument outside a function's domain.
func Invalid() float64 { return math.Copysign(quietNaN, -1) }

// quietNaN is C's NaN. Go's has its lowest bit set, which bit and cmsgpack would show.
var quietNaN = math.Float64frombits(0x7ff8 << 48)

// pow rounds a whole power only once, as C does. Go's rounds at each step, so
// that 10^-5 or 1.1^10 is off in the last places.
func pow(x, y float64) float64 {
	rough := math.Pow(x, y)
	switch size := math.Abs(rough); {
	case math.IsNaN(rough) && !math.IsNaN(x+y):
		return Invalid()
	case math.IsNaN(rough):
		return x + y
	case y != math.Trunc(y) || math.Abs(y) > 1<<30 || size < 1e-280 || size > 1e280:
		return rough
	}
	power, square := wide{high: 1}, wide{high: x}
	for n := int(math.Abs(y)); n > 0; n >>= 1 {
		if n&1 == 1 {
			power = power.times(square)
		}
		square = square.times(square)
	}
	if y >= 0 {
		return power.high
	}
	q := 1 / power.high
	return q + q*(math.FMA(-q, power.high, 1)-q*power.low)
}

// A wide is the exact sum of two floats, and so twice as precise as one.
type wide struct{ high, low float64 }

func (a wide) times(b wide) wide {
	product := float64(a.high * b.high)
	rest := math.FMA(a.high, b.high, -product) + (a.high*b.low + a.low*b.high)
	high := product + rest
	return wide{high, rest - (high - product)}
}
