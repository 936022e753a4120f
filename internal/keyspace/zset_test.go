package keyspace

import (
	"math"
	"slices"
	"strconv"
	"testing"
)

type sortedSetTrial struct{ *trial[Scored] }

func newSortedSetTrial(t *testing.T) sortedSetTrial {
	t.Helper()
	return sortedSetTrial{newTrial(t, func(db DB) []Scored {
		z, _ := db.SortedSet(trialKey)
		if z.Exists() {
			checkRankTree(t, &z.data.order, 1)
		}
		return slices.Collect(z.Range(0, z.Len(), Front))
	})}
}

// checkRankTree checks the shape that keeps a rankTree fast, and returns its depth.
func checkRankTree(t *testing.T, r *rankTree, minItems int) (depth int) {
	t.Helper()
	if n := len(r.items); n < minItems || n > maxNodeItems {
		t.Fatalf("a node has %d items", n)
	}
	for i := range r.children {
		child := &r.children[i]
		d := 1 + checkRankTree(t, child, minNodeItems)
		if i > 0 && d != depth || child.last() != r.items[i] {
			t.Fatalf("child %d has depth %d and ends in %v, want %d and %v", i, d, child.last(), depth, r.items[i])
		}
		depth = d
	}
	return depth
}

func (tr sortedSetTrial) set() *SortedSet {
	z, err := tr.db().SortedSet(trialKey)
	if err != nil {
		tr.Fatal(err)
	}
	return &z
}

func (tr sortedSetTrial) forget(member string) (found bool) {
	i := slices.IndexFunc(tr.want, func(e Scored) bool { return e.Member == member })
	if i >= 0 {
		tr.want = slices.Delete(tr.want, i, i+1)
	}
	return i >= 0
}

func (tr sortedSetTrial) put(e Scored) {
	tr.set().Set(e.Member, e.Score)
	tr.forget(e.Member)
	i, _ := slices.BinarySearchFunc(tr.want, e, Scored.Compare)
	tr.want = slices.Insert(tr.want, i, e)
}

func (tr sortedSetTrial) change(grow bool) {
	rng, n := tr.rng, len(tr.want)
	e := Scored{strconv.Itoa(rng.IntN(10 + 4*n)), []float64{rng.NormFloat64(), float64(n), 0, math.Inf(-1)}[rng.IntN(4)]}
	if n == 0 || grow && rng.IntN(8) > 0 {
		tr.put(e)
		return
	}
	from := rng.IntN(n)
	to := min(from+rng.IntN(5), n)
	switch rng.IntN(4) {
	case 0:
		if got, want := tr.set().Remove(e.Member), tr.forget(e.Member); got != want {
			tr.Fatalf("Remove(%q) = %v", e.Member, got)
		}
	case 1:
		tr.set().RemoveRange(from, to)
		tr.want = slices.Delete(tr.want, from, to)
	case 2:
		if got := tr.set().Pop(Front, to-from); !slices.Equal(got, tr.want[:to-from]) {
			tr.Fatalf("popped %v, want %v", got, tr.want[:to-from])
		}
		tr.want = tr.want[to-from:]
	case 3:
		tr.checkLookups(from)
	}
}

func (tr sortedSetTrial) checkLookups(rank int) {
	z, e := tr.set(), tr.want[rank]
	if got, _ := z.Rank(e.Member); got != rank || z.At(rank) != e {
		tr.Fatalf("%v should have rank %d, but has %d, and At gives %v", e, rank, got, z.At(rank))
	}
	above := func(other Scored) bool { return other.Score > e.Score }
	if got := z.Search(above); got != len(slices.DeleteFunc(slices.Clone(tr.want), above)) {
		tr.Fatalf("Search counted %d scores up to %v", got, e.Score)
	}
	to := min(rank+tr.rng.IntN(200), len(tr.want))
	got := slices.Collect(z.Range(rank, to, Back))
	slices.Reverse(got)
	if !slices.Equal(got, tr.want[rank:to]) {
		tr.Fatalf("ranks %d to %d are %v, want %v", rank, to, got, tr.want[rank:to])
	}
}

func TestSortedSetActsLikeASortedSlice(t *testing.T) {
	t.Parallel()
	tr := newSortedSetTrial(t)
	tr.wander(tr.change, 5, 0, 12, 100, 3, 600, 0)
}

// fill stores elements in order. A tree of 2,100 such has three levels.
func (tr sortedSetTrial) fill() {
	for i := range 2100 {
		tr.want = append(tr.want, Scored{strconv.Itoa(i), float64(i)})
	}
	tr.db().StoreSortedSet(trialKey, tr.want)
	if depth := checkRankTree(tr.T, &tr.set().data.order, 1); depth != 2 {
		tr.Fatalf("the leaves are at depth %d", depth)
	}
}

func TestDeepSortedSetActsLikeASortedSlice(t *testing.T) {
	t.Parallel()
	tr := newSortedSetTrial(t)
	tr.fill()
	tr.wander(tr.change, 2400, 500)
}

func TestChangeToALargeSortedSetWritesOneRow(t *testing.T) {
	t.Parallel()
	tr := newSortedSetTrial(t)
	tr.fill()
	tr.expectOneRow("a new member", func() { tr.put(Scored{"new", 1000}) })
	tr.expectOneRow("a new score", func() { tr.put(Scored{"10", 2000}) })
	tr.expectOneRow("a removal", func() { tr.set().Remove("20") })
	tr.forget("20")
	tr.checkReload()
}

func TestSortedSetRefusesMalformedRows(t *testing.T) {
	t.Parallel()
	for _, value := range []string{"", "too long for a score", encodeScore(math.NaN())} {
		if new(sortedSetData).load("m", value) == nil {
			t.Errorf("the score %q was taken", value)
		}
	}
}
