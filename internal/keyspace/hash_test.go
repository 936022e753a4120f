package keyspace

import (
	"slices"
	"strconv"
	"strings"
	"testing"
)

// The sizes cross the limits of a compact hash, by count and by bytes, in both directions.
func TestHashActsLikeASliceOfPairs(t *testing.T) {
	t.Parallel()
	tr := newTrial(t, func(db DB) (pairs []string) {
		h, _ := db.Hash(trialKey)
		for field, value := range h.All {
			f, v := h.At(len(pairs))
			if got, ok := h.Get(field); !ok || got != value || f != field || v != value {
				t.Fatalf("%q holds %q, but Get gives %q, and At %q and %q", field, value, got, f, v)
			}
			pairs = append(pairs, field+"="+value)
		}
		if d := h.data; d != nil && (d.table == nil) != fitsCompact(len(pairs), len(strings.Join(pairs, ""))-len(pairs)) {
			t.Fatalf("a hash of %d fields and %d bytes has the table %v", d.len(), d.contents(), d.table)
		}
		return slices.Sorted(slices.Values(pairs))
	})
	tr.wander(func(grow bool) {
		h, _ := tr.db().Hash(trialKey)
		field := strings.TrimPrefix(strconv.Itoa(tr.rng.IntN(4+2*h.Len())), "0")
		if !grow && h.Exists() {
			field, _ = h.At(tr.rng.IntN(h.Len()))
		}
		before := len(tr.want)
		tr.want = slices.DeleteFunc(tr.want, func(pair string) bool { return strings.HasPrefix(pair, field+"=") })
		found := len(tr.want) < before
		if grow != (tr.rng.IntN(5) > 0) {
			if h.Delete(field) != found {
				t.Fatalf("Delete(%q) = %v", field, !found)
			}
			return
		}
		value := strings.Repeat("v", tr.rng.IntN(1<<tr.rng.IntN(10))*tr.rng.IntN(2))
		if added := h.SetAll(field, strings.Repeat("x", tr.rng.IntN(2*maxCompactBytes)), field, value); (added == 1) == found {
			t.Fatalf("SetAll(%q) = %d", field, added)
		}
		tr.want = slices.Sorted(slices.Values(append(tr.want, field+"="+value)))
	}, 5, 0, 30, 40, 25, 36, 3, 200, 10, 0)
}
