package datacmd

import (
	"errors"
	"slices"

	"github.com/moonsett/moonsett/txn/command"
)

type lcsOptions struct {
	length, indexes, matchLengths bool
	minMatch                      int64
}

func parseLCSOptions(args []string) (opts lcsOptions, err error) {
	for ; len(args) > 0; args = args[1:] {
		switch name := command.Keyword(args[0]); {
		case name == "LEN":
			opts.length = true
		case name == "IDX":
			opts.indexes = true
		case name == "WITHMATCHLEN":
			opts.matchLengths = true
		case name == "MINMATCHLEN" && len(args) > 1:
			args = args[1:]
			if opts.minMatch, err = command.ParseInt(args[0]); err != nil {
				return opts, err
			}
		default:
			return opts, command.ErrSyntax
		}
	}
	if opts.length && opts.indexes {
		return opts, errors.New("ERR If you want both the length and indexes, please just use IDX.")
	}
	return opts, nil
}

func lcs(c *command.Call) error {
	first, err1 := c.DB().String(c.Args[1])
	second, err2 := c.DB().String(c.Args[2])
	if err1 != nil || err2 != nil {
		return errors.New("ERR The specified keys must contain string values")
	}
	opts, err := parseLCSOptions(c.Args[3:])
	if err != nil {
		return err
	}
	if int64(first.Len()+1) > c.Config.ProtoMaxBulkLen/4/int64(second.Len()+1) {
		return errors.New("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len")
	}

	a := first.Value()
	runs := commonRuns(a, second.Value())
	var common []byte
	for _, r := range slices.Backward(runs) {
		common = append(common, a[r.inA:r.inA+r.length]...)
	}
	if opts.length {
		return c.Int(len(common))
	}
	if !opts.indexes {
		return c.Bulk(string(common))
	}

	runs = slices.DeleteFunc(runs, func(r commonRun) bool { return int64(r.length) < opts.minMatch })
	c.Reply.Map(2)
	c.Reply.Bulk("matches")
	c.Reply.Array(len(runs))
	for _, r := range runs {
		r.reply(c, opts.matchLengths)
	}
	c.Reply.Bulk("len")
	return c.Int(len(common))
}

// A commonRun is a stretch of a common subsequence that is unbroken in both strings.
type commonRun struct{ inA, inB, length int }

func (r commonRun) reply(c *command.Call, withLength bool) {
	if withLength {
		c.Reply.Array(3)
	} else {
		c.Reply.Array(2)
	}
	for _, start := range []int{r.inA, r.inB} {
		c.Reply.Array(2)
		c.Reply.Int(int64(start))
		c.Reply.Int(int64(start + r.length - 1))
	}
	if withLength {
		c.Reply.Int(int64(r.length))
	}
}

// commonRuns returns a longest common subsequence of a and b, last run first.
func commonRuns(a, b string) (runs []commonRun) {
	// longest[i*width+j] is the answer's length for a[:i] and b[:j].
	width := len(b) + 1
	longest := make([]uint32, (len(a)+1)*width)
	for i := 1; i <= len(a); i++ {
		above, row := longest[(i-1)*width:], longest[i*width:]
		for j := 1; j <= len(b); j++ {
			if a[i-1] == b[j-1] {
				row[j] = above[j-1] + 1
			} else {
				row[j] = max(above[j], row[j-1])
			}
		}
	}
	for i, j := len(a), len(b); i > 0 && j > 0; {
		length := 0
		for ; i > 0 && j > 0 && a[i-1] == b[j-1]; i, j = i-1, j-1 {
			length++
		}
		switch {
		case length > 0:
			runs = append(runs, commonRun{i, j, length})
		case longest[(i-1)*width+j] > longest[i*width+j-1]:
			i--
		default:
			j--
		}
	}
	return runs
}
