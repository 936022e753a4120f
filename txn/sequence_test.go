package txn

import (
	"log/slog"
	"strconv"
	"testing"
	"time"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/store"
)

// drawOnce opens the store in dir as a primary would, and draws a number.
func drawOnce(t *testing.T, dir string, first func(*Tx)) (int64, error) {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	st, err := store.Open(dir, slog.New(slog.DiscardHandler))
	must(err)
	defer func() { must(st.Close()) }()
	snapshot, err := st.Snapshot()
	must(err)
	defer snapshot.Close()
	m := NewManager(keyspace.New(1), st)
	must(m.LoadSequence(snapshot))
	tx := m.NewTx()
	tx.BeginEpoch()
	first(tx)
	return tx.Next()
}

func raiseTo(t *testing.T, ceiling int64) func(*Tx) {
	t.Helper()
	return func(tx *Tx) {
		if err := tx.RaiseSequence(strconv.FormatInt(ceiling, 10)); err != nil {
			t.Fatal(err)
		}
	}
}

// A sequence that is a year ahead of the clock is what a clock set back leaves.
func TestSequenceRisesThoughTheClockIsBehindIt(t *testing.T) {
	t.Parallel()
	dir, last := t.TempDir(), time.Now().AddDate(1, 0, 0).UnixMicro()
	for _, first := range []func(*Tx){raiseTo(t, last), func(*Tx) {}, raiseTo(t, 1)} {
		n, err := drawOnce(t, dir, first)
		if err != nil || n <= last {
			t.Fatalf("after %d came %d, %v", last, n, err)
		}
		last = n
	}
}

func TestSequenceEndsBeforeDoublesLoseCount(t *testing.T) {
	t.Parallel()
	if n, err := drawOnce(t, t.TempDir(), raiseTo(t, sequenceEnd-1)); err == nil {
		t.Errorf("drew %d", n)
	}
}
