package topology

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/moonsett/moonsett/internal/slot"
)

// A Range is the slots from First to Last.
type Range struct{ First, Last slot.Slot }

// Len returns the number of slots.
func (r Range) Len() int { return int(r.Last-r.First) + 1 }

// All yields the slots in order.
func (r Range) All(yield func(slot.Slot) bool) {
	for s := r.First; s <= r.Last && yield(s); s++ {
		continue
	}
}

func (r Range) String() string {
	if r.First == r.Last {
		return strconv.Itoa(int(r.First))
	}
	return strconv.Itoa(int(r.First)) + "-" + strconv.Itoa(int(r.Last))
}

func (r Range) valid() bool { return r.First <= r.Last && r.Last < slot.Count }

// Ranges returns the fewest ranges that hold the slots, which are sorted.
func Ranges(slots []slot.Slot) (ranges []Range) {
	for _, s := range slots {
		if n := len(ranges); n > 0 && ranges[n-1].Last+1 == s {
			ranges[n-1].Last = s
		} else {
			ranges = append(ranges, Range{s, s})
		}
	}
	return ranges
}

// An OwnedRange is a range of slots with the shard that owns it.
type OwnedRange struct {
	Range
	Shard string
}

// Slots says who owns each slot, as sorted ranges of which no two could be joined.
type Slots []OwnedRange

// Owner returns the shard that owns a slot, or "".
func (all Slots) Owner(s slot.Slot) string {
	if i := all.search(s); i < len(all) && all[i].First <= s {
		return all[i].Shard
	}
	return ""
}

// search returns the index of the first range that does not end before s.
func (all Slots) search(s slot.Slot) int {
	i, _ := slices.BinarySearchFunc(all, s, func(r OwnedRange, s slot.Slot) int { return cmp.Compare(r.Last, s) })
	return i
}

// Of returns the ranges that a shard owns.
func (all Slots) Of(shard string) (ranges []Range) {
	for _, run := range all {
		if run.Shard == shard {
			ranges = append(ranges, run.Range)
		}
	}
	return ranges
}

// with returns a copy in which a shard owns the ranges, or nobody if it is "".
func (all Slots) with(shard string, ranges []Range) Slots {
	all = slices.Clone(all)
	for _, r := range ranges {
		from, to := all.search(r.First), all.search(r.Last+1)
		var middle []OwnedRange
		if from < len(all) && all[from].First < r.First {
			middle = append(middle, OwnedRange{Range{all[from].First, r.First - 1}, all[from].Shard})
		}
		if shard != "" {
			middle = append(middle, OwnedRange{r, shard})
		}
		if to < len(all) && all[to].First <= r.Last {
			all[to].First = r.Last + 1
		}
		all = slices.Replace(all, from, to, middle...)
	}
	var joined Slots
	for _, run := range all {
		if n := len(joined); n > 0 && joined[n-1].Shard == run.Shard && joined[n-1].Last+1 == run.First {
			joined[n-1].Last = run.Last
		} else {
			joined = append(joined, run)
		}
	}
	return joined
}

// A Move is the MIGRATING and IMPORTING states of a slot.
type Move struct {
	// Target is the shard to which the owner is migrating it, if any.
	Target    string     `json:",omitempty"`
	Importers []Importer `json:",omitempty"`
}

// An Importer is a shard that may have keys of a slot which it does not own. Until it shows
// that it has none, the owner cannot tell a missing key from one that has moved.
type Importer struct{ Shard, From string }

// Importer returns a shard's IMPORTING state, if it has one.
func (m Move) Importer(shard string) (Importer, bool) {
	i := slices.IndexFunc(m.Importers, func(i Importer) bool { return i.Shard == shard })
	if i < 0 {
		return Importer{}, false
	}
	return m.Importers[i], true
}

// Strays returns the importers other than the target.
func (m Move) Strays() (shards []string) {
	for _, i := range m.Importers {
		if i.Shard != m.Target {
			shards = append(shards, i.Shard)
		}
	}
	return shards
}

// Scattered reports whether keys may be in a shard other than the owner and the target.
func (m Move) Scattered() bool { return len(m.Strays()) > 0 }

func (m Move) without(importer string) Move {
	m.Importers = slices.DeleteFunc(slices.Clone(m.Importers), func(i Importer) bool { return i.Shard == importer })
	return m
}

func (m Move) with(importer Importer) Move {
	m = m.without(importer.Shard)
	m.Importers = append(m.Importers, importer)
	return m
}

// Receiver returns the shard to which another sends its keys of a slot, or "". The owner
// sends them to the target, and any other importer can only send them back to the owner.
func (t *Topology) Receiver(s slot.Slot, sender string) string {
	move, owner := t.Moves[s], t.Slots.Owner(s)
	if sender == owner {
		return move.Target
	}
	if _, imports := move.Importer(sender); imports && move.Target != sender {
		return owner
	}
	return ""
}
