package isolation

import (
	"errors"
	"fmt"
	"math"
	"slices"
)

// searchLimit bounds the points that the search of one history may visit.
const searchLimit = 1_000_000

var (
	errNoOrder = errors.New("no serial order explains the replies")
	errTangled = errors.New("the history is too tangled to check")
)

// A point is how many operations of each client are in the order, and the state after them.
type point struct {
	done  [clients]uint8
	state state
}

// A search looks for a serial order depth first, and visits no point twice.
type search struct {
	history        *history
	scratch        transaction
	visited        map[point]bool
	order, longest []*operation
}

// check returns an error unless one serial order, which respects real time, explains h.
func check(h *history) error {
	s := search{history: h, scratch: transaction{history: h}, visited: map[point]bool{}}
	switch {
	case s.finishes(point{}):
		return nil
	case len(s.visited) == searchLimit:
		return fmt.Errorf("%w:\n%s", errTangled, h.describe(s.longest))
	}
	return fmt.Errorf("%w:\n%s", errNoOrder, h.describe(s.longest))
}

// finishes reports whether the order can be completed from p.
func (s *search) finishes(p point) bool {
	if s.visited[p] || len(s.visited) == searchLimit {
		return false
	}
	s.visited[p] = true
	if len(s.order) > len(s.longest) {
		s.longest = append(s.longest[:0], s.order...)
	}
	candidates := s.candidates(p)
	for _, o := range candidates {
		next := p
		next.done[o.client]++
		s.order = append(s.order, o)
		after := s.scratch.outcomes(&p.state, o)
		for _, next.state = range after {
			if s.finishes(next) {
				return true
			}
		}
		s.order = s.order[:len(s.order)-1]
		if len(after) > 0 && o.inert() {
			break // it fits here, so no later place can be better
		}
	}
	return len(candidates) == 0
}

// candidates returns the operations that real time allows next, the likeliest first.
func (s *search) candidates(p point) (next []*operation) {
	firstReply := int64(math.MaxInt64)
	for client, done := range p.done {
		if rest := s.history[client].operations[done:]; len(rest) > 0 {
			next, firstReply = append(next, rest[0]), min(firstReply, rest[0].replied)
		}
	}
	next = slices.DeleteFunc(next, func(o *operation) bool { return o.sent > firstReply })
	slices.SortFunc(next, func(a, b *operation) int { return int(a.replied - b.replied) })
	return next
}
