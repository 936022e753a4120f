// Package glob matches strings against Redis's glob patterns.
package glob

// Match reports whether all of s matches pattern, byte by byte. A pattern holds
// *, ?, classes such as [a-c] and [^x], and \ to quote the next byte. Every
// pattern is valid, and none takes more than len(pattern)*len(s) steps.
func Match(pattern, s string) bool {
	// Only the latest star is ever retried: whatever an earlier one could
	// absorb, the latest can too.
	star, resume := -1, 0
	p, i := 0, 0
	for i < len(s) {
		if p < len(pattern) {
			if pattern[p] == '*' {
				p++
				if p == len(pattern) {
					return true
				}
				star, resume = p, i
				continue
			}
			if width, ok := matchByte(pattern[p:], s[i]); ok {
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

// matchClass is matchByte for a class. One left open ends with the pattern.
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
