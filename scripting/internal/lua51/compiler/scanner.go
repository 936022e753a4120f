package compiler

import (
	"fmt"
	"strings"

	"github.com/moonsett/moonsett/scripting/internal/lua51/number"
)

// A keyword or a symbol is its own kind of token. These are the other kinds.
const (
	tokenName   = "<name>"
	tokenNumber = "<number>"
	tokenString = "<string>"
	tokenEnd    = "<eof>"
)

var keywords = map[string]bool{
	"and": true, "break": true, "do": true, "else": true, "elseif": true, "end": true, "false": true,
	"for": true, "function": true, "if": true, "in": true, "local": true, "nil": true, "not": true,
	"or": true, "repeat": true, "return": true, "then": true, "true": true, "until": true, "while": true,
}

type token struct {
	kind   string
	text   string // a name, a numeral, or the value of a string
	quote  string // what opened a string
	number float64
	line   int // where it ends
}

// String shows the token as an error message does.
func (t token) String() string {
	switch {
	case t.kind == tokenString:
		return t.quote + t.text + strings.ReplaceAll(t.quote, "[", "]")
	case t.text != "":
		return t.text
	case t.kind[0] < ' ' || t.kind[0] == 0x7f:
		return fmt.Sprintf("char(%d)", t.kind[0])
	}
	return t.kind
}

// A scanner splits source into tokens.
type scanner struct {
	source string
	at     int
	line   int
	charge func(bytes int)
}

func (s *scanner) fail(message, near string) {
	const most = 1000
	near, _, _ = strings.Cut(near[:min(len(near), most)], "\x00")
	fail(s.line, "%s near '%s'", message, near)
}

// peek returns the byte so far ahead, or zero at the end.
func (s *scanner) peek(ahead int) byte {
	if s.at+ahead >= len(s.source) {
		return 0
	}
	return s.source[s.at+ahead]
}

// more reports whether any source is left. Every loop asks, so this is where a
// huge token can be interrupted.
func (s *scanner) more() bool {
	if s.at&0xffff == 0xffff {
		s.charge(0)
	}
	return s.at < len(s.source)
}

func (s *scanner) skip(while func(byte) bool) {
	for s.more() && while(s.peek(0)) {
		s.at++
	}
}

func isDigit(c byte) bool   { return '0' <= c && c <= '9' }
func isNewline(c byte) bool { return c == '\n' || c == '\r' }
func isWord(c byte) bool    { return c == '_' || isDigit(c) || 'a' <= c|0x20 && c|0x20 <= 'z' }

// newline consumes a line end of any convention, if one is next.
func (s *scanner) newline() bool {
	first := s.peek(0)
	if !isNewline(first) {
		return false
	}
	s.at++
	if s.more() && isNewline(s.peek(0)) && s.peek(0) != first {
		s.at++
	}
	s.line++
	return true
}

func (s *scanner) scan() token {
	for s.more() {
		switch c := s.peek(0); {
		case s.newline():
		case strings.IndexByte(number.Space, c) >= 0:
			s.at++
		case c == '-' && s.peek(1) == '-':
			s.at += 2
			if quote := s.bracket(); len(quote) > 1 && strings.HasSuffix(quote, "[") {
				s.long(quote, "comment")
			} else {
				s.skip(func(c byte) bool { return !isNewline(c) })
			}
		default:
			t := s.token(c)
			t.line = s.line
			return t
		}
	}
	return token{kind: tokenEnd, line: s.line}
}

func (s *scanner) token(first byte) token {
	start := s.at
	switch {
	case isDigit(first) || first == '.' && isDigit(s.peek(1)):
		return s.numeral()
	case isWord(first):
		s.skip(isWord)
		word := s.source[start:s.at]
		if keywords[word] {
			return token{kind: word}
		}
		return token{kind: tokenName, text: word}
	case first == '"' || first == '\'':
		return s.quoted()
	case first == '[':
		quote := s.bracket()
		if quote == "[" {
			return token{kind: quote}
		}
		if !strings.HasSuffix(quote, "[") {
			s.fail("invalid long string delimiter", quote)
		}
		return token{kind: tokenString, quote: quote, text: s.long(quote, "string")}
	case strings.HasPrefix(s.source[start:], "..."):
		s.at += 3
	case first == '.' && s.peek(1) == '.', s.peek(1) == '=' && strings.IndexByte("=~<>", first) >= 0:
		s.at += 2
	default:
		s.at++
	}
	return token{kind: s.source[start:s.at]}
}

func (s *scanner) numeral() token {
	start := s.at
	s.skip(func(c byte) bool { return isDigit(c) || c == '.' })
	if s.peek(0)|0x20 == 'e' && (s.peek(1) == '+' || s.peek(1) == '-') {
		s.at += 2
	}
	s.skip(isWord)
	text := s.source[start:s.at]
	n, ok := number.Parse(text)
	if !ok {
		s.fail("malformed number", text)
	}
	return token{kind: tokenNumber, text: text, number: n}
}

// bracket consumes as much of an opening such as [==[ as there is.
func (s *scanner) bracket() string {
	start := s.at
	if s.peek(0) == '[' {
		s.at++
		s.skip(func(c byte) bool { return c == '=' })
		if s.peek(0) == '[' {
			s.at++
		}
	}
	return s.source[start:s.at]
}

// long reads the rest of a string or comment that a long bracket opened.
func (s *scanner) long(quote, what string) string {
	closing := strings.ReplaceAll(quote, "[", "]")
	var text strings.Builder
	s.newline()
	for s.more() {
		switch rest := s.source[s.at:]; {
		case strings.HasPrefix(rest, closing):
			s.at += len(closing)
			return text.String()
		case s.newline():
			text.WriteByte('\n')
		default:
			text.WriteByte(rest[0])
			s.at++
		}
	}
	s.fail("unfinished long "+what, tokenEnd)
	return ""
}

func (s *scanner) quoted() token {
	quote := s.source[s.at : s.at+1]
	s.at++
	var text strings.Builder
	for s.more() {
		c := s.peek(0)
		s.at++
		switch {
		case c == quote[0]:
			return token{kind: tokenString, quote: quote, text: text.String()}
		case isNewline(c):
			s.fail("unfinished string", quote+text.String())
		case c != '\\':
			text.WriteByte(c)
		case s.more():
			code := s.escape()
			if code > 0xff {
				s.fail("escape sequence too large", quote+text.String())
			}
			text.WriteByte(byte(code))
		}
	}
	s.fail("unfinished string", tokenEnd)
	return token{}
}

// escape reads what follows a backslash, and returns the code that it stands for.
func (s *scanner) escape() int {
	c := s.peek(0)
	if s.newline() {
		return '\n'
	}
	if !isDigit(c) {
		s.at++
		if i := strings.IndexByte("abfnrtv", c); i >= 0 {
			c = "\a\b\f\n\r\t\v"[i]
		}
		return int(c)
	}
	code := 0
	for end := s.at + 3; s.at < end && isDigit(s.peek(0)); s.at++ {
		code = code*10 + int(s.peek(0)-'0')
	}
	return code
}
