package lualib

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
	"github.com/moonsett/moonsett/scripting/internal/lua51/number"
)

// A byteSet says which bytes are in it.
type byteSet [256]bool

var (
	spaces    = setOf(func(c byte) bool { return c == ' ' || c == '\t' || c == '\n' || c == '\r' })
	digits    = setOf(func(c byte) bool { return '0' <= c && c <= '9' })
	hexDigits = setOf(func(c byte) bool { return digits[c] || 'a' <= lower(c) && lower(c) <= 'f' })
	alnums    = setOf(func(c byte) bool { return digits[c] || 'a' <= lower(c) && lower(c) <= 'z' })
	wordBytes = setOf(func(c byte) bool { return alnums[c] || c == '_' })
	unescaped = setOf(func(c byte) bool { return c != '"' && c != '\\' && c != 0 })

	jsonUnescapes = [256]byte{'"': '"', '\\': '\\', '/': '/', 'b': '\b', 'f': '\f', 'n': '\n', 'r': '\r', 't': '\t'}
)

func setOf(has func(c byte) bool) *byteSet {
	var set byteSet
	for c := range set {
		set[c] = has(byte(c))
	}
	return &set
}

func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}

// at returns zero past the end. A zero byte within the text ends it too.
func (d *jsonDecoder) at(i int) byte {
	if i < len(d.text) {
		return d.text[i]
	}
	return 0
}

// span returns the end of the run of bytes in set that starts at i.
func (d *jsonDecoder) span(i int, set *byteSet) int {
	for text := d.text; i < len(text) && set[text[i]]; i++ {
		if i%stride == 0 {
			lua51.Poll(d.L)
		}
	}
	return i
}

// hasWord reports whether a lower-case word is at i, in any case.
func (d *jsonDecoder) hasWord(i int, word string) bool {
	for j := range len(word) {
		if lower(d.at(i+j)) != word[j] {
			return false
		}
	}
	return true
}

// scanString moves d.start to the fault, if there is one.
func (d *jsonDecoder) scanString() token {
	from := d.start + 1
	i := d.span(from, unescaped)
	if d.at(i) == '"' {
		d.scalar, d.end = cut(d.L, d.text[from:i]), i+1
		return tokenString
	}
	s := output{L: d.L, buf: d.scratch}
	for ; ; i = d.span(from, unescaped) {
		s.write(d.text[from:i])
		switch c := d.at(i + 1); {
		case d.at(i) == '"':
			d.scalar, d.end = s.result(), i+1
			return tokenString
		case d.at(i) == 0:
			d.start = i
			return badString
		case c == 'u':
			r, size := d.unicodeEscape(i)
			if size == 0 {
				d.start = i
				return badUnicode
			}
			s.buf = utf8.AppendRune(s.buf, r)
			from = i + size
		case jsonUnescapes[c] != 0:
			s.buf = append(s.buf, jsonUnescapes[c])
			from = i + 2
		default:
			d.start = i
			return badEscape
		}
	}
}

const codeUnitSize = len(`\u0000`)

// unicodeEscape reads one character at i. The size is zero if there is none.
func (d *jsonDecoder) unicodeEscape(i int) (r rune, size int) {
	switch r = d.codeUnit(i); {
	case r < 0:
		return 0, 0
	case !utf16.IsSurrogate(r):
		return r, codeUnitSize
	}
	if r = utf16.DecodeRune(r, d.codeUnit(i+codeUnitSize)); r == unicode.ReplacementChar {
		return 0, 0
	}
	return r, 2 * codeUnitSize
}

// codeUnit returns the value of the \u escape at i, or -1.
func (d *jsonDecoder) codeUnit(i int) rune {
	if i+codeUnitSize > len(d.text) || d.text[i:i+2] != `\u` {
		return -1
	}
	n, err := strconv.ParseUint(d.text[i+2:i+codeUnitSize], 16, 16)
	if err != nil {
		return -1
	}
	return rune(n)
}

// scanNumber reads what C's strtod would, which is more than JSON allows.
func (d *jsonDecoder) scanNumber() token {
	first, i := d.at(d.start), d.start
	if first == '-' || first == '+' {
		i++
	}
	word := d.hasWord(i, "inf") || d.hasWord(i, "nan")
	hex := d.hasWord(i, "0x")
	invalid := word || hex || first == '+' || d.at(i) == '0' && digits[d.at(i+1)]
	refused := invalid && d.decodeInvalid == off
	switch {
	case first != '-' && !digits[first] && (refused || !invalid):
		return badToken
	case refused:
		return badNumber
	case word:
		d.end = d.wordEnd(i)
	case hex && d.numeralEnd(i+2, hexDigits, 'p') > i+2:
		d.end = d.numeralEnd(i+2, hexDigits, 'p')
	default:
		d.end = d.numeralEnd(i, digits, 'e')
	}
	numeral, _, _ := strings.Cut(d.text[d.start:d.end], "(") // without a NaN's payload
	n, ok := number.Parse(numeral)
	if !ok {
		return badNumber
	}
	d.scalar = lua.LNumber(n)
	return tokenNumber
}

// wordEnd returns the end of the inf, infinity, nan or nan(payload) at i.
func (d *jsonDecoder) wordEnd(i int) int {
	if d.hasWord(i, "infinity") {
		return i + len("infinity")
	}
	if d.hasWord(i, "nan(") {
		if end := d.span(i+len("nan("), wordBytes); d.at(end) == ')' {
			return end + 1
		}
	}
	return i + len("inf")
}

// numeralEnd returns the end of the digits, fraction and exponent at start.
func (d *jsonDecoder) numeralEnd(start int, set *byteSet, exponent byte) int {
	end := d.span(start, set)
	if d.at(end) == '.' && (end > start || set[d.at(end+1)]) {
		end = d.span(end+1, set)
	}
	if end == start || lower(d.at(end)) != exponent {
		return end
	}
	i := end + 1
	if d.at(i) == '+' || d.at(i) == '-' {
		i++
	}
	if digits[d.at(i)] {
		return d.span(i, digits)
	}
	return end
}
