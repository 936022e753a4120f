package resp

import (
	"math"
	"strconv"
)

// ParseInt parses an integer in the one spelling that Redis accepts: no plus
// sign, blanks, leading zeros or "-0".
func ParseInt[T string | []byte](s T) (int64, bool) {
	if len(s) == 1 && s[0] == '0' {
		return 0, true
	}
	negative := len(s) > 0 && s[0] == '-'
	if negative {
		s = s[1:]
	}
	const maxDigits = 19
	if len(s) == 0 || len(s) > maxDigits || s[0] == '0' {
		return 0, false
	}
	var n uint64
	for i := range len(s) {
		digit := s[i] - '0'
		if digit > 9 {
			return 0, false
		}
		n = n*10 + uint64(digit)
	}
	if negative {
		return -int64(n), n <= -math.MinInt64
	}
	return int64(n), n <= math.MaxInt64
}

// FormatFloat formats f as Redis 7.0 does in replies, with C's "%.17g".
func FormatFloat(f float64) string {
	switch {
	case math.IsInf(f, 1):
		return "inf"
	case math.IsInf(f, -1):
		return "-inf"
	case math.IsNaN(f) && math.Signbit(f):
		return "-nan"
	case math.IsNaN(f):
		return "nan"
	case f != 0 && math.Abs(f) < 1<<53 && f == math.Trunc(f):
		return strconv.FormatInt(int64(f), 10)
	}
	return strconv.FormatFloat(f, 'g', 17, 64)
}
