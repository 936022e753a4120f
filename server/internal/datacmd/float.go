package datacmd

import (
	"errors"
	"math/big"
	"strings"
)

// INCRBYFLOAT and HINCRBYFLOAT compute in C's long double, which on x86 has 64
// bits of mantissa. That is what makes 0.1 plus 0.2 come out as 0.3.
const (
	longDoubleBits   = 64
	longDoubleMaxExp = 16384
	longDoubleMinExp = -16444
	longDoubleChars  = 5 << 10
)

func parseLongDouble(s string) (*big.Float, bool) {
	s = strings.ToLower(s)
	digits := strings.TrimLeft(s, "+-")
	if digits == "infinity" {
		s = strings.TrimSuffix(s, "inity")
	}
	// Go also knows other bases, and digit separators.
	base, exponent := 10, "e"
	if strings.HasPrefix(digits, "0x") {
		base, exponent = 0, "p"
	}
	if len(s) >= longDoubleChars || strings.Contains(s, "_") || base == 10 && strings.Contains(s, "p") {
		return nil, false
	}
	f, _, err := big.ParseFloat(s, base, longDoubleBits, big.ToNearestEven)
	if err != nil || f.IsInf() && !strings.HasPrefix(digits, "inf") {
		return nil, false
	}
	if f.Sign() == 0 {
		// What is too small even for Go also comes out as zero.
		mantissa, _, _ := strings.Cut(digits, exponent)
		return f, strings.Trim(mantissa, "0x.") == ""
	}
	exp := f.MantExp(nil)
	return f, longDoubleMinExp <= exp && exp <= longDoubleMaxExp
}

// addLongDouble returns the sum as it is stored: to 17 places, with no exponent
// and no trailing zeros.
func addLongDouble(a, b *big.Float) (string, error) {
	errInfinite := errors.New("ERR increment would produce NaN or Infinity")
	if a.IsInf() || b.IsInf() {
		return "", errInfinite
	}
	sum := new(big.Float).SetPrec(longDoubleBits).Add(a, b)
	if sum.MantExp(nil) > longDoubleMaxExp {
		return "", errInfinite
	}
	text := strings.TrimSuffix(strings.TrimRight(sum.Text('f', 17), "0"), ".")
	if text == "-0" {
		return "0", nil
	}
	return text, nil
}
