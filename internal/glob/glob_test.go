package glob

import (
	"strings"
	"testing"
)

func TestMatch(t *testing.T) {
	t.Parallel()
	tests := []struct {
		pattern, s string
		want       bool
	}{
		{"", "", true},
		{"*", "", true},
		{"a*", "b", false},
		{"h?llo", "hello", true},
		{"h?llo", "hllo", false},
		{"*a*b", "xaxxab", true},
		{"*a*b", "xaxxba", false},
		{"h[ae]llo", "hallo", true},
		{"h[^e]llo", "hello", false},
		{"[c-a]", "b", true},
		{`[\]]`, "]", true},
		{"[ab", "b", true},
		{"[]", "a", false},
		{`\*`, "*", true},
		{`\*`, "a", false},
		{`a\`, `a\`, true},
		{"\xff*", "\xff\x00", true},
		// A matcher that retries every star would never finish this one.
		{strings.Repeat("a*", 100) + "b", strings.Repeat("a", 1000), false},
	}
	for _, tt := range tests {
		if got := Match(tt.pattern, tt.s); got != tt.want {
			t.Errorf("Match(%q, %q) = %v, want %v", tt.pattern, tt.s, got, tt.want)
		}
	}
}

func TestCostlyPatternsAreGivenUp(t *testing.T) {
	t.Parallel()
	long := strings.Repeat("a", 1<<16)
	for name, tt := range map[string]struct {
		pattern, s string
		times      int
	}{
		"retries":        {"*" + long + "b", long + long + "b", 1},
		"a long class":   {"*[" + long + "]", strings.Repeat("b", 100) + "a", 1},
		"many strings":   {"[" + long + "]", "a", 1000},
		"stars":          {strings.Repeat("*", 1<<16) + "a", "a", 1000},
		"trailing stars": {"a" + strings.Repeat("*", 1<<16), "a", 1000},
	} {
		m := NewMatcher(tt.pattern)
		for range tt.times {
			m.Match(tt.s)
		}
		if m.Err() == nil || m.Match(tt.s) {
			t.Errorf("%s: the matcher goes on", name)
		}
	}
}

func TestOrdinaryPatternsAreNeverGivenUp(t *testing.T) {
	t.Parallel()
	long := strings.Repeat("a", 1<<16)
	for pattern, s := range map[string]string{
		"*:[0-9a-f][0-9a-f]:*b": long + ":7f:b",
		"*aaaaaaaaab":           long + "b",
		long + "*":              long + "b",
	} {
		m := NewMatcher(pattern)
		for range 10 {
			if !m.Match(s) || m.Err() != nil {
				t.Fatalf("%.30s does not match: %v", pattern, m.Err())
			}
		}
	}
}
