package pattern

import (
	"regexp"
	"strings"
	"testing"
)

// plain matches the patterns that mean the same as a regular expression, once -
// is written *?.
var plain = regexp.MustCompile(`^(([a-z.]|\[\^?[a-z]+\])[-*+?]?)*\$?$`)

func FuzzMatch(f *testing.F) {
	f.Add("aaabcab", "a*a.-[bc]+x?")
	f.Add("abab", "[^b]-b$")
	f.Add("f(a(b)) 12", "(%a+)%b()()%s-%f[%d](.)%3?")
	f.Add("]-", "[]%-a-z][^%")
	f.Fuzz(func(t *testing.T, subject, pattern string) {
		polls := 0
		m := New(func() {
			polls++
			if polls > 20 {
				t.SkipNow()
			}
		})
		m.Reset(subject, pattern)
		end, err := m.Match(0)
		if end > len(subject) {
			t.Fatalf("the match ends at %d", end)
		}
		for i := 0; end >= 0 && i < m.Count(); i++ {
			if c, err := m.Capture(i); err == nil && (c.Start > c.End || c.End > end) {
				t.Fatalf("capture %d is %v, in a match that ends at %d", i, c, end)
			}
		}
		if !plain.MatchString(pattern) || strings.ContainsFunc(subject, func(r rune) bool { return r > 0x7f }) {
			return
		}
		want := -1
		if found := regexp.MustCompile("(?s)^" + strings.ReplaceAll(pattern, "-", "*?")).FindStringIndex(subject); found != nil {
			want = found[1]
		}
		if end != want || err != nil {
			t.Fatalf("got %d, %v; want %d", end, err, want)
		}
	})
}

func TestIndexFindsTextAcrossItsWindows(t *testing.T) {
	t.Parallel()
	for _, text := range []string{"", "b", "aab", strings.Repeat("a", 5000) + "b"} {
		for _, before := range []int{0, 4093, 4094, 4095, 4096, 4097, 9000, 13192} {
			for _, subject := range []string{strings.Repeat("a", before), strings.Repeat("a", before) + "bab"} {
				if got, want := Index(subject, text, func() {}), strings.Index(subject, text); got != want {
					t.Errorf("%d bytes in %d: got %d, want %d", len(text), len(subject), got, want)
				}
			}
		}
	}
}
