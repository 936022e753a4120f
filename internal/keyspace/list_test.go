package keyspace

import (
	"math/bits"
	"slices"
	"strconv"
	"testing"
)

type listTrial struct{ *trial[string] }

func newListTrial(t *testing.T, size int) listTrial {
	t.Helper()
	tr := listTrial{newTrial(t, func(db DB) (values []string) {
		l, _ := db.List(trialKey)
		for _, value := range l.From(Front) {
			values = append(values, value)
		}
		return values
	})}
	for i := range size {
		tr.insert(i, strconv.Itoa(i))
	}
	tr.commit()
	return tr
}

func (tr listTrial) list() *List {
	l, err := tr.db().List(trialKey)
	if err != nil {
		tr.Fatal(err)
	}
	return &l
}

func (tr listTrial) insert(i int, value string) {
	tr.list().Insert(i, value)
	tr.want = slices.Insert(tr.want, i, value)
}

// fromEnd runs change on the slice, turned so that it starts at end.
func (tr listTrial) fromEnd(end End, change func()) {
	if end == Back {
		slices.Reverse(tr.want)
		defer func() { slices.Reverse(tr.want) }()
	}
	change()
}

func (tr listTrial) pop(end End, n int) {
	tr.fromEnd(end, func() {
		want := tr.want[:min(n, len(tr.want))]
		if got := tr.list().Pop(end, n); !slices.Equal(got, want) {
			tr.Fatalf("popped %q, want %q", got, want)
		}
		tr.want = tr.want[len(want):]
	})
}

func (tr listTrial) remove(value string, end End, limit int) {
	tr.fromEnd(end, func() {
		want := 0
		tr.want = slices.DeleteFunc(tr.want, func(element string) bool {
			if element != value || limit > 0 && want == limit {
				return false
			}
			want++
			return true
		})
		if got := tr.list().Remove(value, end, limit); got != want {
			tr.Fatalf("removed %d, want %d", got, want)
		}
	})
}

func (tr listTrial) change(grow bool) {
	rng, n := tr.rng, len(tr.want)
	value, end := strconv.Itoa(rng.IntN(3+n/4)), End(rng.IntN(2))
	if n == 0 || grow && rng.IntN(8) > 0 {
		// One spot in the middle is favoured, to use up its gap.
		tr.insert([]int{0, n, rng.IntN(n + 1), min(n, 3)}[rng.IntN(4)], value)
		return
	}
	switch rng.IntN(4) {
	case 0:
		i := rng.IntN(n)
		tr.list().Set(i, value)
		tr.want[i] = value
	case 1:
		tr.pop(end, rng.IntN(4))
	case 2:
		tr.remove(value, end, rng.IntN(4))
	case 3:
		from := min(rng.IntN(3), n)
		to := max(n-rng.IntN(3), from)
		tr.list().Trim(from, to)
		tr.want = tr.want[from:to]
	}
}

func TestListActsLikeASlice(t *testing.T) {
	t.Parallel()
	tr := newListTrial(t, 0)
	tr.wander(tr.change, 5, 0, 12, 40, 3, 600, 100, 300, 0)
}

func TestChangeToALongListWritesOneRow(t *testing.T) {
	t.Parallel()
	tr := newListTrial(t, 5000)
	tr.expectOneRow("a push", func() { tr.insert(0, "x") })
	tr.expectOneRow("an insertion", func() { tr.insert(2500, "y") })
	tr.expectOneRow("a removal", func() { tr.remove("2000", Back, 0) })
	tr.expectOneRow("a pop", func() { tr.pop(Back, 1) })
	tr.expectOneRow("a replacement", func() { tr.list().Set(1000, tr.want[1000]) })
	tr.checkReload()
}

func TestInsertionsAtOneSpotWriteFewRows(t *testing.T) {
	t.Parallel()
	const size, insertions = 500, 1500
	for name, spot := range map[string]func(i int) int{
		"after one element":  func(int) int { return size / 2 },
		"before one element": func(i int) int { return size/2 + i },
		"amid the new ones":  func(i int) int { return size/2 + i/2 },
	} {
		t.Run(name, func(t *testing.T) {
			tr, written := newListTrial(t, size), 0
			for i := range insertions {
				tr.insert(spot(i), strconv.Itoa(i))
				written += tr.commit()
			}
			if got, limit := written/insertions, maxRowSize*bits.Len(insertions); got > limit {
				t.Errorf("an insertion wrote %d bytes on average, want at most %d", got, limit)
			}
			tr.checkReload()
		})
	}
}

func TestRollbackRestoresLabels(t *testing.T) {
	t.Parallel()
	tr := newListTrial(t, 100)
	rows := tr.storedForm()
	for range 200 {
		tr.list().Insert(50, "x")
	}
	tr.editor.Rollback(Savepoint{})
	if !slices.Equal(tr.storedForm(), rows) {
		t.Fatal("a rollback left other rows than there had been")
	}
	tr.pop(Front, 60)
	tr.checkReload()
}

func TestQueueGoesOnAtTheEndOfTheLabels(t *testing.T) {
	t.Parallel()
	const size = 100
	for end, start := range map[End]label{Front: 3 * labelStep, Back: lastLabel - (size+2)*labelStep} {
		tr := newListTrial(t, size)
		tr.list().relabel(0, size, start, labelStep)
		turn := func() {
			tr.list().Push(end, "x")
			tr.fromEnd(end, func() { tr.want = slices.Insert(tr.want, 0, "x") })
		}
		for range 10 {
			turn()
			tr.pop(Back-end, 1)
			tr.commit()
		}
		tr.expectOneRow("a later push", turn)
		tr.checkReload()
	}
}

func TestListGivesMemoryBack(t *testing.T) {
	t.Parallel()
	tr := newListTrial(t, 5000)
	for len(tr.want) > 10 {
		tr.pop(Front, 1)
	}
	slots := tr.list().data.elements.slots
	if len(slots) > 40 {
		t.Errorf("10 elements take %d slots", len(slots))
	}
	if held := slices.DeleteFunc(slices.Clone(slots), func(e labelled) bool { return e.value == "" }); len(held) != 10 {
		t.Errorf("the slots hold on to %d values, want 10", len(held))
	}
}

func TestListRefusesMalformedRows(t *testing.T) {
	t.Parallel()
	var d listData
	if err := d.load(middleLabel.name(), "x"); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"", "too long for a label", middleLabel.name(), (middleLabel - 1).name()} {
		if d.load(name, "x") == nil {
			t.Errorf("the row %q was taken", name)
		}
	}
}
