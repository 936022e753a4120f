package datacmd

import (
	"errors"
	"strconv"
	"strings"

	"github.com/moonsett/moonsett/internal/glob"
	"github.com/moonsett/moonsett/txn/command"
)

// scanOptions are the arguments of SCAN and its kin.
type scanOptions struct {
	count    int
	pattern  string
	typeName *string
}

func parseCursor(arg string) (uint64, error) {
	// Like C's strtoul, which Redis uses, take a sign, and nothing for zero.
	digits, negative := strings.CutPrefix(arg, "-")
	if !negative {
		digits = strings.TrimPrefix(arg, "+")
	}
	cursor, err := strconv.ParseUint(digits, 10, 64)
	switch {
	case err != nil && arg != "":
		return 0, errors.New("ERR invalid cursor")
	case negative:
		return -cursor, nil
	}
	return cursor, nil
}

func parseScanOptions(args []string, allowType bool) (scanOptions, error) {
	opts := scanOptions{count: 10, pattern: "*"}
	for ; len(args) > 0; args = args[2:] {
		if len(args) < 2 {
			return opts, command.ErrSyntax
		}
		switch option := command.Keyword(args[0]); {
		case option == "COUNT":
			n, err := command.ParseInt(args[1])
			if err != nil {
				return opts, err
			}
			if n < 1 {
				return opts, command.ErrSyntax
			}
			opts.count = int(n)
		case option == "MATCH":
			opts.pattern = args[1]
		case option == "TYPE" && allowType:
			opts.typeName = &args[1]
		default:
			return opts, command.ErrSyntax
		}
	}
	return opts, nil
}

func scan(c *command.Call) error {
	cursor, err := parseCursor(c.Args[1])
	if err != nil {
		return err
	}
	opts, err := parseScanOptions(c.Args[2:], true)
	if err != nil {
		return err
	}
	keys, next := c.DB().Scan(cursor, opts.count)
	kept, pattern := keys[:0], glob.NewMatcher(opts.pattern)
	for _, key := range keys {
		if pattern.Match(key) && (opts.typeName == nil || strings.EqualFold(c.DB().Type(key), *opts.typeName)) {
			kept = append(kept, key)
		}
	}
	if err := pattern.Err(); err != nil {
		return err
	}
	return replyScan(c, next, kept)
}

// An elementScanner scans a collection. It hands each element's name to add,
// followed by whatever else the reply shows of it.
type elementScanner func(cursor uint64, count int, add func(element ...string)) (next uint64)

// scanCollection runs HSCAN and its kin. open returns nil for a missing key.
func scanCollection(c *command.Call, open func(key string) (elementScanner, error)) error {
	cursor, err := parseCursor(c.Args[2])
	if err != nil {
		return err
	}
	scanner, err := open(c.Args[1])
	if err != nil {
		return err
	}
	if scanner == nil {
		return replyScan(c, 0, nil)
	}
	opts, err := parseScanOptions(c.Args[3:], false)
	if err != nil {
		return err
	}
	var found []string
	pattern := glob.NewMatcher(opts.pattern)
	next := scanner(cursor, opts.count, func(element ...string) {
		if pattern.Match(element[0]) {
			found = append(found, element...)
		}
	})
	if err := pattern.Err(); err != nil {
		return err
	}
	return replyScan(c, next, found)
}

func replyScan(c *command.Call, next uint64, found []string) error {
	c.Reply.Array(2)
	c.Reply.Bulk(strconv.FormatUint(next, 10))
	return c.Strings(found)
}
