package keyspace

import (
	"slices"
	"strconv"
	"testing"
)

func newSetTrial(t *testing.T) *trial[string] {
	t.Helper()
	return newTrial(t, func(db DB) []string {
		s, _ := db.Set(trialKey)
		return slices.Sorted(slices.Values(s.Members()))
	})
}

func TestSetActsLikeASliceWithoutRepeats(t *testing.T) {
	t.Parallel()
	tr := newSetTrial(t)
	tr.wander(func(grow bool) {
		s, _ := tr.db().Set(trialKey)
		member := strconv.Itoa(tr.rng.IntN(4 + 2*s.Len()))
		if !grow && s.Exists() {
			member = s.At(tr.rng.IntN(s.Len()))
		}
		i, found := slices.BinarySearch(tr.want, member)
		if grow == (tr.rng.IntN(5) > 0) {
			if s.Add(member) == found {
				t.Fatalf("Add(%q) = %v", member, found)
			}
			tr.want = slices.Compact(slices.Insert(tr.want, i, member))
			return
		}
		if s.Remove(member) != found {
			t.Fatalf("Remove(%q) = %v", member, !found)
		}
		if found {
			tr.want = slices.Delete(tr.want, i, i+1)
		}
	}, 5, 0, 12, 40, 3, 700, 0)
}

func TestChangeToALargeSetWritesOneRow(t *testing.T) {
	t.Parallel()
	tr := newSetTrial(t)
	for i := range 2000 {
		tr.want = append(tr.want, strconv.Itoa(10000+i))
	}
	tr.db().StoreSet(trialKey, tr.want)
	s, _ := tr.db().Set(trialKey)
	tr.expectOneRow("a new member", func() { s.Add("new") })
	tr.expectOneRow("a removal", func() { s.Remove(tr.want[0]) })
	tr.want = append(tr.want[1:], "new")
	tr.checkReload()
}
