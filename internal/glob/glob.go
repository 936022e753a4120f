// Package glob matches strings against Redis's glob patterns.
package glob

import "errors"

// ErrTooCostly is the error of a Matcher that has given up.
var ErrTooCostly = errors.New("ERR the pattern takes too many steps to match")

// A match can take len(pattern)*len(s) steps, which for a megabyte of each is
// hours. These allowances keep the work linear, and are far beyond any sane need.
const (
	stepsAtFirst   = 1 << 22
	stepsPerString = 1 << 10
	stepsPerByte   = 32
)

// Match reports whether all of s matches pattern, byte by byte. A pattern holds
// *, ?, classes such as [a-c] and [^x], and \ to quote the next byte. Every
// pattern is valid. One that is too costly for s does not match it.
func Match(pattern, s string) bool {
	m := NewMatcher(pattern)
	return m.Match(s)
}

// A Matcher matches one pattern against many strings, and gives up for good when
// that has taken too many steps.
type Matcher struct {
	pattern string
	steps   int // those left
}

// NewMatcher returns a Matcher for a pattern, as Match takes it.
func NewMatcher(pattern string) Matcher { return Matcher{pattern, stepsAtFirst + len(pattern)} }

// Err returns ErrTooCostly if the Matcher has given up.
func (m *Matcher) Err() error {
	if m.steps < 0 {
		return ErrTooCostly
	}
	return nil
}

// Match reports whether s matches. Once the Matcher has given up, nothing does.
func (m *Matcher) Match(s string) bool {
	if m.steps < 0 {
		return false
	}
	m.steps += stepsPerString + stepsPerByte*len(s)
	pattern := m.pattern
	// Only the latest star is ever retried: whatever an earlier one could
	// absorb, the latest can too.
	star, resume := -1, 0
	p, i := 0, 0
	for i < len(s) {
		m.steps--
		if m.steps < 0 {
			return false
		}
		if p < len(pattern) {
			if pattern[p] == '*' {
				p++
				if p == len(pattern) {
					return true
				}
				star, resume = p, i
				continue
			}
			width, ok := matchByte(pattern[p:], s[i])
			m.steps -= width - 1
			if ok {
				p += width
				i++
				continue
			}
		}
		if star < 0 {
			return false
		}
		resume++
		p, i = star, resume
	}
	for p < len(pattern) && pattern[p] == '*' {
		p++
		m.steps--
	}
	return p == len(pattern)
}

// matchByte matches c against the pattern's first item, and returns its width.
func matchByte(pattern string, c byte) (width int, ok bool) {
	switch {
	case pattern[0] == '?':
		return 1, true
	case pattern[0] == '[':
		return matchClass(pattern, c)
	case pattern[0] == '\\' && len(pattern) > 1:
		return 2, pattern[1] == c
	}
	return 1, pattern[0] == c
}

// matchClass matches c against the class that pattern starts with, and returns its width. A class
// left open ends with the pattern.
func matchClass(pattern string, c byte) (width int, ok bool) {
	p := 1
	negated := p < len(pattern) && pattern[p] == '^'
	if negated {
		p++
	}
	for p < len(pattern) && pattern[p] != ']' {
		switch rest := pattern[p:]; {
		case rest[0] == '\\' && len(rest) > 1:
			ok = ok || rest[1] == c
			p += 2
		case len(rest) > 2 && rest[1] == '-':
			ok = ok || min(rest[0], rest[2]) <= c && c <= max(rest[0], rest[2])
			p += 3
		default:
			ok = ok || rest[0] == c
			p++
		}
	}
	return min(p+1, len(pattern)), ok != negated
}
