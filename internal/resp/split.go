package resp

import (
	"encoding/hex"
	"strconv"
	"strings"
)

const blanks = " \t\r\n\v\f"

// SplitArgs splits an inline command or a line of a config file into words.
// Double quotes allow \n, \r, \t, \b, \a and \xHH; single quotes allow only \'.
// It reports false if a quote is left open, or is followed by more of the word.
func SplitArgs(line string) (args []string, ok bool) {
	for {
		if line = strings.TrimLeft(line, blanks); line == "" {
			return args, true
		}
		end := strings.IndexAny(line, blanks+`"'`)
		if end < 0 {
			end = len(line)
		}
		word, rest := []byte(line[:end]), line[end:]
		if rest != "" && (rest[0] == '"' || rest[0] == '\'') {
			if word, rest, ok = appendQuoted(word, rest); !ok {
				return nil, false
			}
		}
		args, line = append(args, string(word)), rest
	}
}

// appendQuoted appends the quoted text that s starts with.
func appendQuoted(word []byte, s string) (_ []byte, rest string, ok bool) {
	quote := s[0]
	for s = s[1:]; s != ""; {
		c, width := s[0], 1
		switch {
		case c == quote:
			return word, s[1:], len(s) == 1 || strings.IndexByte(blanks, s[1]) >= 0
		case quote == '"' && c == '\\' && len(s) > 1:
			c, width = unescape(s)
		case strings.HasPrefix(s, `\'`):
			c, width = '\'', 2
		}
		word, s = append(word, c), s[width:]
	}
	return nil, "", false
}

func unescape(s string) (c byte, width int) {
	if s[1] == 'x' && len(s) >= 4 {
		if n, err := strconv.ParseUint(s[2:4], 16, 8); err == nil {
			return byte(n), 4
		}
	}
	if i := strings.IndexByte("nrtba", s[1]); i >= 0 {
		return "\n\r\t\b\a"[i], 2
	}
	return s[1], 2
}

// AppendQuoted appends s in double quotes, as SplitArgs reads it.
func AppendQuoted(dst []byte, s string) []byte {
	dst = append(dst, '"')
	for _, c := range []byte(s) {
		switch i := strings.IndexByte("\n\r\t\b\a\"\\", c); {
		case i >= 0:
			dst = append(dst, '\\', `nrtba"\`[i])
		case c < ' ' || c > '~':
			dst = hex.AppendEncode(append(dst, '\\', 'x'), []byte{c})
		default:
			dst = append(dst, c)
		}
	}
	return append(dst, '"')
}
