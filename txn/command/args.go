package command

import (
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/moonsett/moonsett/internal/resp"
)

// Errors that many commands share.
var (
	ErrSyntax     = errors.New("ERR syntax error")
	ErrNotInteger = errors.New("ERR value is not an integer or out of range")
	ErrNoSuchDB   = errors.New("ERR DB index is out of range")
)

// ArityError is the error for a wrong number of arguments.
func (c *Command) ArityError() error {
	return fmt.Errorf("ERR wrong number of arguments for '%s' command", c.Name)
}

const maxExcerpt = 128

// Excerpt returns as much of an argument as an error message quotes.
func Excerpt(arg string) string {
	arg, _, _ = strings.Cut(arg[:min(len(arg), maxExcerpt)], "\x00")
	return arg
}

// Keyword returns arg in upper case, for comparing with a command's options.
// Only ASCII letters change, and what is too long for a keyword becomes "".
func Keyword(arg string) string {
	if len(arg) > maxName {
		return ""
	}
	var buf [maxName]byte
	upper := buf[:len(arg)]
	for i := range upper {
		upper[i] = arg[i]
		if 'a' <= arg[i] && arg[i] <= 'z' {
			upper[i] -= 'a' - 'A'
		}
	}
	if string(upper) == arg {
		return arg
	}
	return string(upper)
}

// ParseInt parses an integer argument.
func ParseInt(arg string) (int64, error) {
	n, ok := resp.ParseInt(arg)
	if !ok {
		return 0, ErrNotInteger
	}
	return n, nil
}

// ParseIntIn parses an integer argument from lo to hi.
func ParseIntIn(arg string, lo, hi int) (int, error) {
	n, err := ParseInt(arg)
	if err == nil && (n < int64(lo) || n > int64(hi)) {
		err = fmt.Errorf("ERR value is out of range, value must between %d and %d", lo, hi)
	}
	return int(n), err
}

// ParseDB parses the index of a database.
func (c *Call) ParseDB(arg string) (int, error) {
	index, err := ParseIntIn(arg, math.MinInt32, math.MaxInt32)
	if err == nil && (index < 0 || index >= c.Config.Databases) {
		err = ErrNoSuchDB
	}
	return index, err
}

// IsFlushMode reports whether args are the optional ASYNC or SYNC of a flush.
// The two mean the same, since memory and disk are always freed in the background.
func IsFlushMode(args []string) bool {
	return len(args) == 0 || len(args) == 1 && (Keyword(args[0]) == "ASYNC" || Keyword(args[0]) == "SYNC")
}

// IsPlainWord reports whether s can stand as a field in a line of text.
func IsPlainWord(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r < '!' || r > '~' })
}
