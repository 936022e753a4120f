package keyspace

import (
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/internal/store"
)

// A trial is one key on disk, beside the plain slice that it must equal.
type trial[T comparable] struct {
	*testing.T
	rng    *rand.Rand
	store  *store.Store
	editor *Editor
	read   func(DB) []T
	want   []T
}

const trialKey = "k"

// uncontended is the locks of a transaction that has the keyspace to itself.
type uncontended struct{}

func (uncontended) Lock(slot.Slot)                   {}
func (uncontended) TryLock(slot.Slot) bool           { return true }
func (uncontended) LockAll()                         {}
func (uncontended) HoldsAll() bool                   { return true }
func (uncontended) ScansKeyspace()                   {}
func (uncontended) Replacing(int, func(string) bool) {}
func (uncontended) Restart()                         { panic("nothing can overtake it") }

func newTrial[T comparable](t *testing.T, read func(DB) []T) *trial[T] {
	t.Helper()
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	st, err := store.Open(t.TempDir(), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := st.Close(); err != nil {
			t.Error(err)
		}
	})
	tr := &trial[T]{T: t, rng: rand.New(rand.NewPCG(seed, 0)), store: st, read: read}
	tr.load()
	return tr
}

func (tr *trial[T]) db() DB { return tr.editor.DB(0) }

func (tr *trial[T]) load() {
	ks, err := Load(tr.store, 1)
	if err != nil {
		tr.Fatal(err)
	}
	tr.editor = ks.NewEditor(uncontended{})
}

// commit returns the size of the rows that it wrote.
func (tr *trial[T]) commit() (written int) {
	rows := tr.editor.Rows()
	if written = rows.Len(); written > 0 {
		tr.store.Append(rows)
	}
	tr.editor.Publish()
	tr.editor.End()
	return written
}

func (tr *trial[T]) check(when string) {
	tr.Helper()
	if got := tr.read(tr.db()); !slices.Equal(got, tr.want) {
		tr.Fatalf("%s\n got %v\nwant %v", when, got, tr.want)
	}
	if exists := tr.db().Exists(trialKey); exists != (len(tr.want) > 0) {
		tr.Fatalf("%s the key has %d elements, and Exists is %v", when, len(tr.want), exists)
	}
}

// checkReload goes on with what is on disk. Loading counts the bytes afresh, and
// so shows any drift.
func (tr *trial[T]) checkReload() {
	tr.Helper()
	tr.commit()
	before := tr.editor.ks.Totals(0)
	tr.load()
	tr.check("after a reload")
	if after := tr.editor.ks.Totals(0); after != before {
		tr.Fatalf("the totals were %+v, and are %+v after a reload", before, after)
	}
}

// storedForm returns the key's rows, as they would be written now.
func (tr *trial[T]) storedForm() (rows []string) {
	if held := tr.db().ref(trialKey).held(); held != nil {
		for name, value := range held.coll().rows() {
			rows = append(rows, name, value)
		}
	}
	return rows
}

// wander takes the key up and down through several sizes, in transactions of
// which some parts are undone. change must tend to add elements if grow is set,
// and otherwise to remove them.
func (tr *trial[T]) wander(change func(grow bool), sizes ...int) {
	for _, size := range sizes {
		for grow := len(tr.want) < size; grow == (len(tr.want) < size) && len(tr.want) != size; {
			savepoint := tr.editor.Savepoint()
			want := slices.Clone(tr.want)
			rows := tr.storedForm()
			for range 1 + tr.rng.IntN(2+len(tr.want)/10) {
				change(grow)
			}
			tr.check("after a change")
			switch tr.rng.IntN(10) {
			case 0, 1, 2:
				tr.editor.Rollback(savepoint)
				tr.want = want
				tr.check("after a rollback")
				if !slices.Equal(tr.storedForm(), rows) {
					tr.Fatal("a rollback left other rows than there had been")
				}
			case 3:
				if len(tr.want) > 0 {
					tr.db().Copy(trialKey, tr.db(), "copy")
					tr.db().Move("copy", tr.db(), trialKey)
				}
			default:
				tr.commit()
			}
		}
		tr.checkReload()
	}
}

// maxRowSize is more than one element's row takes in these tests, and less than
// three do.
const maxRowSize = 32

func (tr *trial[T]) expectOneRow(what string, change func()) {
	tr.Helper()
	tr.commit()
	change()
	if written := tr.commit(); written == 0 || written > maxRowSize {
		tr.Errorf("%s wrote %d bytes, want one row", what, written)
	}
}
