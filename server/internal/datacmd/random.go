package datacmd

import (
	"iter"
	"math"
	"math/rand/v2"

	"github.com/moonsett/moonsett/txn/command"
)

// maxRepeatedPicks bounds a negative count, which alone decides how much work
// the command is.
const maxRepeatedPicks = 1 << 24

// parsePickCount parses the arguments "count [with]" of HRANDFIELD and its kin.
// with is the option that adds values to the reply, or "" if there is none.
func parsePickCount(args []string, with string) (count int, withValues bool, err error) {
	if count, err = command.ParseIntIn(args[0], -math.MaxInt, math.MaxInt); err != nil {
		return 0, false, err
	}
	withValues = len(args) == 2 && with != "" && command.Keyword(args[1]) == with
	switch {
	case len(args) > 1 && !withValues:
		return 0, false, command.ErrSyntax
	case count < -maxRepeatedPicks || withValues && count > math.MaxInt/2:
		return 0, false, errOutOfRange
	}
	return count, withValues, nil
}

// pick draws n random positions below size. For a positive count they are
// distinct, and there are at most size of them; a negative one allows repeats.
func pick(size, count int) (n int, positions iter.Seq[int]) {
	n = min(count, size)
	if count < 0 {
		n = -count * min(size, 1)
	}
	return n, func(yield func(int) bool) {
		// A shuffle that stops early, and remembers only the places it changed.
		moved := map[int]int{}
		at := func(i int) int {
			if position, ok := moved[i]; ok {
				return position
			}
			return i
		}
		for i := range n {
			position := i
			if count < 0 {
				position = rand.IntN(size)
			} else if n < size {
				j := i + rand.IntN(size-i)
				position, moved[j] = at(j), at(i)
			}
			if !yield(position) {
				return
			}
		}
	}
}
