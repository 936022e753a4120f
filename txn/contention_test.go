package txn

import (
	"strconv"
	"testing"
)

// awaitMany adds waiters for keys that are never served, and counts their turns.
func awaitMany(t *testing.T, m *Manager, n int, turns *int, kind string, keys ...string) {
	t.Helper()
	for range n {
		want := &Want{Kind: kind, Value: "wanted"}
		w := NewWaiter(0, keys, func(tx *Tx, key string) bool {
			*turns++
			if kind != "" {
				want.Miss(get(tx, key))
			}
			return false
		})
		w.Want = want
		run(t, m, func(tx *Tx) { tx.Await(w) }, keys...)
	}
}

func TestAKeyIsMadeReadyOnce(t *testing.T) {
	t.Parallel()
	m, turns := newManager(), 0
	awaitMany(t, m, 100, &turns, "", "a", "b")
	for round := 1; round <= 2; round++ {
		run(t, m, func(tx *Tx) {
			for i := range 50 {
				set(tx, "a", strconv.Itoa(i))
				set(tx, "b", strconv.Itoa(i))
			}
		}, "a", "b")
		if turns != 200*round {
			t.Errorf("%d turns after %d transactions, want %d", turns, round, 200*round)
		}
	}
}

func TestAMissSparesOnlyThoseWhoWouldMissToo(t *testing.T) {
	t.Parallel()
	m, turns := newManager(), 0
	awaitMany(t, m, 100, &turns, "one", "k")
	awaitMany(t, m, 100, &turns, "other", "k")
	awaitMany(t, m, 3, &turns, "", "k")
	for value, want := range map[string]int{"unwanted": 1 + 1 + 3, "wanted": 203} {
		turns = 0
		run(t, m, func(tx *Tx) { set(tx, "k", value) }, "k")
		if turns != want {
			t.Errorf("%s: %d turns, want %d", value, turns, want)
		}
	}
}

func TestAWatchIsTouchedOnce(t *testing.T) {
	t.Parallel()
	m := newManager()
	var early, late Watch
	run(t, m, func(tx *Tx) { tx.Watch(&early, 0, "k") }, "k")
	run(t, m, func(tx *Tx) { set(tx, "k", "1") }, "k")
	if left := len(m.watches.byKey); left != 0 || !early.touched.Load() {
		t.Errorf("%d keys are left to touch, and touched is %v", left, early.touched.Load())
	}
	run(t, m, func(tx *Tx) { tx.Watch(&late, 0, "k") }, "k")
	m.Unwatch(&early)
	run(t, m, func(tx *Tx) { set(tx, "k", "2") }, "k")
	if !late.touched.Load() {
		t.Error("a later watch is not touched")
	}
}

func BenchmarkUnwatchInACrowd(b *testing.B) {
	m := newManager()
	tx, watches := m.NewTx(), make([]Watch, 10_000)
	for i := 0; b.Loop(); i++ {
		w := &watches[i%len(watches)]
		m.Unwatch(w)
		if err := tx.Run(func() error { tx.Watch(w, 0, "k"); return nil }); err != nil {
			b.Fatal(err)
		}
	}
}
