package resp

import (
	"math"
	"strconv"
	"testing"
)

// The one spelling that ParseInt accepts is the one that FormatInt gives.
func FuzzParseInt(f *testing.F) {
	for _, s := range []string{
		"0", "7", "-7", "", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "1_0", "/", ":",
		"9223372036854775807", "9223372036854775808", "-9223372036854775808", "-9223372036854775809", "18446744073709551617",
	} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		want, _ := strconv.ParseInt(s, 10, 64)
		if got, ok := ParseInt(s); ok != (strconv.FormatInt(want, 10) == s) || ok && got != want {
			t.Errorf("ParseInt(%q) = %d, %v", s, got, ok)
		}
	})
}

func TestFormatFloat(t *testing.T) {
	t.Parallel()
	for want, f := range map[string]float64{
		"0":                       0,
		"-0":                      math.Copysign(0, -1),
		"-3":                      -3,
		"0.5":                     0.5,
		"0.10000000000000001":     0.1,
		"0.0001":                  1e-4,
		"1.0000000000000001e-05":  1e-5,
		"9007199254740992":        1 << 53,
		"10000000000000000":       1e16,
		"1e+17":                   1e17,
		"1.7976931348623157e+308": math.MaxFloat64,
		"4.9406564584124654e-324": math.SmallestNonzeroFloat64,
		"inf":                     math.Inf(1),
		"-inf":                    math.Inf(-1),
		"nan":                     math.NaN(),
	} {
		if got := FormatFloat(f); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
