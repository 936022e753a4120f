// Package pattern matches Lua's patterns.
//
// It backtracks with a stack of its own, so no pattern can overflow Go's, and it
// reports its progress, so that a slow match can be stopped. As in Lua, a mistake
// in a pattern is an error only once a match gets that far.
package pattern

import (
	"errors"
	"strings"
)

const (
	maxCaptures = 32
	maxChoices  = 20_000
	keptChoices = 100     // of room for them, from one pattern to the next
	pollEvery   = 1 << 16 // steps
)

var (
	errCaptureIndex = errors.New("invalid capture index")
	errCaptureClose = errors.New("invalid pattern capture")
	errCaptureOpen  = errors.New("unfinished capture")
	errCaptures     = errors.New("too many captures")
	errEscape       = errors.New("malformed pattern (ends with '%')")
	errSet          = errors.New("malformed pattern (missing ']')")
	errFrontier     = errors.New("missing '[' after '%f' in pattern")
	errBalance      = errors.New("unbalanced pattern")
	errComplex      = errors.New("pattern too complex")
)

// A Capture is a part of the subject, or with Position only a place in it.
type Capture struct {
	Start, End int
	Position   bool
}

// A Matcher matches one pattern against one subject.
type Matcher struct {
	subject, pattern string
	poll             func()
	steps            int

	state
	captures [maxCaptures]Capture
	choices  []choice
}

// A state is how far a match has come. Captures need no undoing: going over the
// same part of the pattern again overwrites the same ones.
type state struct {
	s, p  int    // in the subject and the pattern
	count int    // of captures begun
	open  uint32 // a bit for each that has not ended
}

// A choice is a repetition that can yet be tried at another length.
type choice struct {
	state // just after it
	lazy  bool
	bound int // where its item is in the pattern if lazy, or else the least s
}

// New returns a matcher that calls poll every so often. It may panic to stop a match.
func New(poll func()) *Matcher { return &Matcher{poll: poll} }

// Reset prepares for a pattern, in which ^ has no special meaning.
func (m *Matcher) Reset(subject, pattern string) {
	m.subject = subject
	m.pattern, _, _ = strings.Cut(pattern, "\x00")
	if cap(m.choices) > keptChoices {
		m.choices = nil
	}
}

func (m *Matcher) spend(steps int) {
	if m.steps += steps; m.steps >= pollEvery {
		m.steps = 0
		m.poll()
	}
}

// Match tries the pattern at one offset. It returns the match's end, or -1.
func (m *Matcher) Match(at int) (end int, err error) {
	m.state, m.choices = state{s: at}, m.choices[:0]
	for m.spend(1); m.p < len(m.pattern); m.spend(1) {
		ok, err := m.step()
		if err != nil || !ok && !m.backtrack() {
			return -1, err
		}
	}
	return m.s, nil
}

// Count returns the number of captures in the last match.
func (m *Matcher) Count() int { return m.count }

// Capture returns a capture of the last match. The first is 0.
func (m *Matcher) Capture(i int) (Capture, error) {
	switch {
	case i >= m.count:
		return Capture{}, errCaptureIndex
	case m.open&(1<<i) != 0:
		return Capture{}, errCaptureOpen
	}
	return m.captures[i], nil
}

// Index returns the offset of the first text in subject, or -1. It calls poll every so often, so
// that the search can be stopped.
func Index(subject, text string, poll func()) int {
	m := Matcher{poll: poll}
	const window = 1 << 12
	for at := 0; at+len(text) <= len(subject); at += window {
		// A long text is compared in full only where its beginning is found.
		head := text[:min(len(text), window)]
		for from, end := at, min(at+window+len(head), len(subject)); from <= end; from++ {
			i := strings.Index(subject[from:end], head)
			m.spend(window)
			if i < 0 {
				break
			}
			if from += i; strings.HasPrefix(subject[from:], text) {
				return from
			}
			m.spend(len(text))
		}
	}
	return -1
}

// peek returns the pattern's byte so far ahead, or zero past its end.
func (m *Matcher) peek(ahead int) byte { return byteAt(m.pattern, m.p+ahead) }

func byteAt(s string, i int) byte {
	if i < 0 || i >= len(s) {
		return 0
	}
	return s[i]
}

// step matches the next element of the pattern.
func (m *Matcher) step() (bool, error) {
	switch c, next := m.peek(0), m.peek(1); {
	case c == '(':
		return true, m.beginCapture(next == ')')
	case c == ')':
		return true, m.endCapture()
	case c == '$' && next == 0:
		m.p++
		return m.s == len(m.subject), nil
	case c == '%' && next == 'b':
		return m.balanced()
	case c == '%' && next == 'f':
		return m.frontier()
	case c == '%' && '0' <= next && next <= '9':
		return m.repeated(int(next) - '1')
	}
	return m.repetition()
}

func (m *Matcher) beginCapture(position bool) error {
	if m.count == maxCaptures {
		return errCaptures
	}
	m.captures[m.count] = Capture{m.s, m.s, position}
	m.p++
	if position {
		m.p++
	} else {
		m.open |= 1 << m.count
	}
	m.count++
	return nil
}

func (m *Matcher) endCapture() error {
	for i := m.count - 1; i >= 0; i-- {
		if m.open&(1<<i) != 0 {
			m.open &^= 1 << i
			m.captures[i].End = m.s
			m.p++
			return nil
		}
	}
	return errCaptureClose
}

// repeated matches the text of an earlier capture.
func (m *Matcher) repeated(i int) (bool, error) {
	if i < 0 || i >= m.count || m.open&(1<<i) != 0 {
		return false, errCaptureIndex
	}
	c := m.captures[i]
	m.spend(c.End - c.Start)
	ok := !c.Position && strings.HasPrefix(m.subject[m.s:], m.subject[c.Start:c.End])
	m.s, m.p = m.s+c.End-c.Start, m.p+2
	return ok, nil
}

func (m *Matcher) balanced() (bool, error) {
	opener, closer := m.peek(2), m.peek(3)
	if closer == 0 {
		return false, errBalance
	}
	m.p += 4
	if byteAt(m.subject, m.s) != opener {
		return false, nil
	}
	depth := 1
	for m.s++; depth > 0 && m.s < len(m.subject); m.s++ {
		m.spend(1)
		switch m.subject[m.s] {
		case closer:
			depth--
		case opener:
			depth++
		}
	}
	return depth == 0, nil
}

func (m *Matcher) frontier() (bool, error) {
	m.p += 2
	if m.peek(0) != '[' {
		return false, errFrontier
	}
	set, err := m.item()
	if err != nil {
		return false, err
	}
	return !m.accepts(set, byteAt(m.subject, m.s-1)) && m.accepts(set, byteAt(m.subject, m.s)), nil
}

// item consumes what stands for one byte: a literal, a class or a set.
func (m *Matcher) item() (string, error) {
	size := 1
	switch m.peek(0) {
	case '%':
		size++
		if m.peek(1) == 0 {
			return "", errEscape
		}
	case '[':
		if m.peek(1) == '^' {
			size++
		}
		// A ] that comes first is a member.
		for first := true; first || m.peek(size) != ']'; first = false {
			m.spend(1)
			switch m.peek(size) {
			case 0:
				return "", errSet
			case '%':
				size++
			}
			size++
		}
		size++
	}
	m.p += size
	return m.pattern[m.p-size : m.p], nil
}

// consume moves past the subject's next byte, if item accepts it.
func (m *Matcher) consume(item string) bool {
	if m.s == len(m.subject) || !m.accepts(item, m.subject[m.s]) {
		return false
	}
	m.s++
	return true
}

// repetition matches an item, as often as the sign after it says.
func (m *Matcher) repetition() (bool, error) {
	start := m.p
	item, err := m.item()
	if err != nil {
		return false, err
	}
	sign := m.peek(0)
	if sign != '*' && sign != '+' && sign != '?' && sign != '-' {
		return m.consume(item), nil
	}
	m.p++
	if sign == '-' {
		return true, m.offer(choice{m.state, true, start})
	}
	least := m.s
	if sign == '+' {
		least++
	}
	for m.consume(item) && sign != '?' {
		m.spend(1)
	}
	if m.s <= least {
		return m.s == least, nil
	}
	return true, m.offer(choice{m.state, false, least})
}

func (m *Matcher) offer(c choice) error {
	if len(m.choices) == maxChoices {
		return errComplex
	}
	m.choices = append(m.choices, c)
	return nil
}

// backtrack takes up the latest choice that is left.
func (m *Matcher) backtrack() bool {
	for ; len(m.choices) > 0; m.choices = m.choices[:len(m.choices)-1] {
		c := &m.choices[len(m.choices)-1]
		m.state = c.state
		switch {
		case c.lazy && m.consume(m.pattern[c.bound:c.p-1]):
		case !c.lazy && m.s > c.bound:
			m.s--
		default:
			continue
		}
		c.s = m.s
		return true
	}
	return false
}
