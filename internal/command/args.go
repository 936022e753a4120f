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

	errNotFloat    = errors.New("ERR value is not a valid float")
	errNoSuchKey   = errors.New("ERR no such key")
	errOutOfRange  = errors.New("ERR value is out of range")
	errNotPositive = errors.New("ERR value is out of range, must be positive")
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
	return strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' {
			return r - ('a' - 'A')
		}
		return r
	}, arg)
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

// parseCount parses a number that may not be negative.
func parseCount(arg string) (int, error) {
	n, err := ParseIntIn(arg, 0, math.MaxInt)
	if err != nil {
		return 0, errNotPositive
	}
	return n, nil
}

// addInt adds two counters.
func addInt(a, b int64) (int64, error) {
	sum := a + b
	if (sum > a) != (b > 0) {
		return 0, errors.New("ERR increment or decrement would overflow")
	}
	return sum, nil
}
