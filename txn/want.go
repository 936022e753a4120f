package txn

// A Want avoids a thundering herd: it lets waiters be skipped whose turns could not serve them.
// Waiters of one Kind all look at the same thing about a key, such as its type or its holder, and
// each needs that to have its Value. So what one has found tells whether the others need a turn.
type Want struct {
	Kind, Value string

	// These are guarded by the waiter's mutex.
	missed bool
	found  string
}

// Miss records what a waiter found in place of its Value, in a turn that has not served it. The
// others of its kind then get no turn for this change, unless one of them wants that.
func (w *Want) Miss(found string) { w.missed, w.found = true, found }

// A wantCount counts the waiters of a queue, by kind and then by value. Those
// without a Want are of the kind "".
type wantCount map[string]map[string]int

func (c wantCount) add(w *Want, n int) {
	if c[w.Kind] == nil {
		c[w.Kind] = map[string]int{}
	}
	values := c[w.Kind]
	values[w.Value] += n
	if values[w.Value] == 0 {
		delete(values, w.Value)
	}
	if len(values) == 0 {
		delete(c, w.Kind)
	}
}

// within reports whether every waiter is of one of the kinds.
func (c wantCount) within(kinds map[string]bool) bool {
	if len(c) > len(kinds) {
		return false
	}
	for kind := range c {
		if !kinds[kind] {
			return false
		}
	}
	return true
}
