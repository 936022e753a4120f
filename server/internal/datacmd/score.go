package datacmd

import (
	"errors"
	"math"
	"strconv"
	"strings"
)

// parseScore parses a score, or a weight.
func parseScore(arg string) (float64, error) {
	f, inRange, ok := parseDouble(arg)
	if !ok || !inRange {
		return 0, errNotFloat
	}
	return f, nil
}

// parseDouble parses all of s as C's strtod would, but refuses NaN and leading
// blanks. A number that is out of range is rounded to infinity or zero.
func parseDouble(s string) (f float64, inRange, ok bool) {
	if strings.Contains(s, "_") {
		return 0, false, false // Go's digit separator
	}
	exponentMarks := "eE"
	if strings.ContainsAny(s, "xX") {
		// Go insists on an exponent in hexadecimal.
		if exponentMarks = "pP"; !strings.ContainsAny(s, exponentMarks) {
			s += "p0"
		}
	}
	f, err := strconv.ParseFloat(s, 64)
	if errors.Is(err, strconv.ErrSyntax) || math.IsNaN(f) {
		return 0, false, false
	}
	if f != 0 {
		return f, err == nil, true
	}
	// Go does not report an underflow.
	if at := strings.IndexAny(s, exponentMarks); at >= 0 {
		s = s[:at]
	}
	return f, strings.Trim(s, "+-.0xX") == "", true
}
