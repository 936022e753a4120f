package pattern

// accepts reports whether an item stands for c.
func (m *Matcher) accepts(item string, c byte) bool {
	switch item[0] {
	case '.':
		return true
	case '%':
		return inClass(item[1], c)
	case '[':
		if item[1] == '^' {
			return !m.inSet(item[2:], c)
		}
		return m.inSet(item[1:], c)
	}
	return item[0] == c
}

// inSet is given the members of a set and its closing bracket.
func (m *Matcher) inSet(set string, c byte) bool {
	for len(set) > 1 {
		m.spend(1)
		size, found := 1, set[0] == c
		switch {
		case set[0] == '%':
			size, found = 2, inClass(set[1], c)
		case len(set) > 3 && set[1] == '-':
			size, found = 3, set[0] <= c && c <= set[2]
		}
		if found {
			return true
		}
		set = set[size:]
	}
	return false
}

// inClass reports whether c is in the class that a % and name stand for.
func inClass(name, c byte) bool {
	const lower = 0x20
	letter, digit := 'a' <= c|lower && c|lower <= 'z', '0' <= c && c <= '9'
	var in bool
	switch name | lower {
	case 'a':
		in = letter
	case 'c':
		in = c < ' ' || c == 0x7f
	case 'd':
		in = digit
	case 'l':
		in = letter && c&lower != 0
	case 'p':
		in = ' ' < c && c < 0x7f && !letter && !digit
	case 's':
		in = c == ' ' || '\t' <= c && c <= '\r'
	case 'u':
		in = letter && c&lower == 0
	case 'w':
		in = letter || digit
	case 'x':
		in = digit || 'a' <= c|lower && c|lower <= 'f'
	case 'z':
		in = c == 0
	default:
		return name == c
	}
	return in == (name&lower != 0) // a capital is the complement
}
