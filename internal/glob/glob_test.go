package glob

import (
	"strings"
	"testing"
)

func TestMatch(t *testing.T) {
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
