package keyspace

import (
	"iter"
	"math"
	"slices"
	"strings"
)

// A Scored is an element of a sorted set. Its score is never NaN.
type Scored struct {
	Member string
	Score  float64
}

// Compare orders elements by score, and then by member.
func (e Scored) Compare(other Scored) int {
	switch {
	case e.Score < other.Score:
		return -1
	case e.Score > other.Score:
		return +1
	}
	return strings.Compare(e.Member, other.Member)
}

// A SortedSet is a key that holds a sorted set, or nothing. An element's rank is
// the number of those before it.
type SortedSet struct{ handle[*sortedSetData] }

// SortedSet returns the sorted set at key, or ErrWrongType.
func (db DB) SortedSet(key string) (z SortedSet, err error) {
	err = z.open(db, key)
	return z, err
}

// StoreSortedSet makes key hold a sorted set of distinct members, whatever it held. If there are
// none, it deletes key.
func (db DB) StoreSortedSet(key string, elements []Scored) {
	if len(elements) == 0 {
		db.Delete(key)
		return
	}
	d := new(sortedSetData)
	for _, e := range elements {
		d.fill(Scored{e.Member, dropZeroSign(e.Score)})
	}
	db.ref(key).put(entry{coll: d})
}

// Len returns the number of elements.
func (z *SortedSet) Len() int {
	if z.data == nil {
		return 0
	}
	return z.data.scores.len()
}

// Score returns the score of a member.
func (z *SortedSet) Score(member string) (score float64, ok bool) {
	if z.data != nil {
		if held := z.data.scores.get(member); held != nil {
			return *held, true
		}
	}
	return 0, false
}

// Rank returns the rank of a member.
func (z *SortedSet) Rank(member string) (rank int, ok bool) {
	score, ok := z.Score(member)
	if !ok {
		return 0, false
	}
	return z.data.order.rank(Scored{member, score}), true
}

// Search returns the rank of the first element for which reached is true, or
// Len. As for sort.Search, reached must then be true for all later ones. Two
// searches turn a range of scores into a range of ranks.
func (z *SortedSet) Search(reached func(Scored) bool) int {
	if z.data == nil {
		return 0
	}
	return z.data.order.search(reached)
}

// At returns the element of a rank below Len.
func (z *SortedSet) At(rank int) Scored { return z.data.order.at(rank) }

// Range yields the elements from one rank up to another, starting at one end of
// that range. The set must not change meanwhile.
func (z *SortedSet) Range(from, to int, end End) iter.Seq[Scored] {
	return func(yield func(Scored) bool) {
		if z.data != nil {
			z.data.order.walk(from, to, end, yield)
		}
	}
}

// Scan visits about count elements, starting at cursor, and returns the next cursor, which is zero
// at the end. A small set comes all at once, and in order. visit must not change the set.
func (z *SortedSet) Scan(cursor uint64, count int, visit func(member string, score float64)) (next uint64) {
	if z.Len() > maxOrdered {
		return scanElements(&z.data.scores, cursor, count, visit)
	}
	for e := range z.Range(0, z.Len(), Front) {
		visit(e.Member, e.Score)
	}
	return 0
}

// Set adds a member, or changes its score.
func (z *SortedSet) Set(member string, score float64) {
	if z.data == nil {
		z.create(new(sortedSetData))
	}
	d, e := z.data, Scored{member, dropZeroSign(score)}
	switch old, existed := z.Score(member); {
	case !existed:
		d.add(e)
		z.changed(d, e.size(), func() { d.remove(d.order.rank(e), member) })
	case old != score:
		d.rescore(e)
		z.changed(d, 0, func() { d.rescore(Scored{member, old}) })
	default:
		return
	}
	z.putElement(d, member, encodeScore(e.Score))
}

// Remove removes a member, and reports whether it was there.
func (z *SortedSet) Remove(member string) bool {
	rank, ok := z.Rank(member)
	if ok {
		z.RemoveRange(rank, rank+1)
	}
	return ok
}

// RemoveRange removes the elements from one rank up to another.
func (z *SortedSet) RemoveRange(from, to int) {
	if from == to {
		return
	}
	if to-from == z.Len() {
		z.emptied()
		return
	}
	d, size := z.data, 0
	removed := slices.AppendSeq(make([]Scored, 0, to-from), z.Range(from, to, Front))
	for _, e := range removed {
		d.remove(from, e.Member)
		z.deleteElement(d, e.Member)
		size += e.size()
	}
	z.changed(d, -size, func() {
		for _, e := range removed {
			d.add(e)
		}
	})
}

// Pop removes up to n elements from one end, and returns them, outermost first.
func (z *SortedSet) Pop(end End, n int) []Scored {
	from, to := 0, min(n, z.Len())
	if end == Back {
		from, to = z.Len()-to, z.Len()
	}
	popped := slices.Collect(z.Range(from, to, end))
	z.RemoveRange(from, to)
	return popped
}

// dropZeroSign turns -0 into 0, as Redis does in all but its large sorted sets.
func dropZeroSign(score float64) float64 {
	if score == 0 {
		return 0
	}
	return score
}

// sortedSetData is a sorted set. Its rows are named by its members, and hold the
// bits of their scores.
type sortedSetData struct {
	header
	scores table[float64] // the order of its items is never shown
	order  rankTree
}

const scoredOverhead = 72

func (e Scored) size() int { return scoredOverhead + len(e.Member) }

func encodeScore(score float64) string { return encodeUint64(math.Float64bits(score)) }

func (d *sortedSetData) add(e Scored) {
	d.scores.add(e.Member, e.Score)
	d.order.add(e)
}

func (d *sortedSetData) remove(rank int, member string) {
	d.scores.remove(d.scores.find(member))
	d.order.remove(rank)
}

func (d *sortedSetData) rescore(e Scored) {
	it := &d.scores.items[d.scores.find(e.Member)]
	d.order.remove(d.order.rank(Scored{it.key, it.value}))
	d.order.add(Scored{it.key, e.Score}) // keep to one copy of the member
	it.value = e.Score
}

// fill adds a new element to a sorted set that no key holds yet.
func (d *sortedSetData) fill(e Scored) {
	d.add(e)
	d.bytes += int64(e.size())
}

func (*sortedSetData) encoding() encoding { return encodingSortedSet }
func (d *sortedSetData) packable() bool   { return d.fitsPacked(d.scores.len(), scoredOverhead) }

func (d *sortedSetData) rows() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		d.order.walk(0, d.order.size, Front, func(e Scored) bool { return yield(e.Member, encodeScore(e.Score)) })
	}
}

func (d *sortedSetData) load(member, value string) error {
	bits, ok := decodeUint64(value)
	score := math.Float64frombits(bits)
	if !ok || math.IsNaN(score) {
		return errBadRow
	}
	d.fill(Scored{member, score})
	return nil
}

func (d *sortedSetData) clone() collection {
	return &sortedSetData{header: header{bytes: d.bytes}, scores: d.scores.clone(), order: d.order.clone()}
}
