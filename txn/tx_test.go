package txn

import (
	"errors"
	"log/slog"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/store"
)

var errFailed = errors.New("failed on purpose")

func newManager() *Manager { return NewManager(keyspace.New(2), nil) }

func set(tx *Tx, key, value string) { tx.DB(0).SetString(key, value, 0) }

func get(tx *Tx, key string) string {
	s, _ := tx.DB(0).String(key)
	return s.Value()
}

// run runs fn in a new Tx that declares keys, and returns that Tx.
func run(t *testing.T, m *Manager, fn func(*Tx), keys ...string) *Tx {
	t.Helper()
	tx := m.NewTx()
	for _, key := range keys {
		tx.Declare(key)
	}
	if err := tx.Run(func() error { fn(tx); return nil }); err != nil {
		t.Error(err)
	}
	return tx
}

func expectValue(t *testing.T, m *Manager, key, want string) {
	t.Helper()
	run(t, m, func(tx *Tx) {
		if got := get(tx, key); got != want {
			t.Errorf("%s holds %q, want %q", key, got, want)
		}
	}, key)
}

func TestOutcomeDecidesWhatIsKept(t *testing.T) {
	t.Parallel()
	tests := []struct {
		name string
		end  func(*Tx) error
		err  string
		kept bool
	}{
		{"success", func(*Tx) error { return nil }, "", true},
		{"error", func(*Tx) error { return errFailed }, errFailed.Error(), false},
		{"kept error", func(*Tx) error { return Keep(errFailed) }, errFailed.Error(), true},
		{"panic", func(*Tx) error { panic([]int{1}) }, "ERR internal error: [1]", false},
		{"abort", func(tx *Tx) error { tx.Abort(errFailed); return nil }, errFailed.Error(), false},
		{"abort despite Keep", func(tx *Tx) error { tx.Abort(errFailed); return Keep(errors.New("other")) }, errFailed.Error(), false},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			m := newManager()
			tx := run(t, m, func(tx *Tx) { set(tx, "key", "old") })
			hooks, message := 0, ""
			if err := tx.Run(func() error {
				set(tx, "key", "new")
				tx.OnCommit(func(store.Seq) { hooks++ })
				return tt.end(tx)
			}); err != nil {
				message = err.Error()
			}
			if err := tx.Run(func() error { return nil }); err != nil {
				t.Errorf("the next transaction fails with %v", err)
			}
			want, wantHooks := "old", 0
			if tt.kept {
				want, wantHooks = "new", 1
			}
			if message != tt.err || hooks != wantHooks {
				t.Errorf("got error %q and %d calls, want %q and %d", message, hooks, tt.err, wantHooks)
			}
			expectValue(t, m, "key", want)
		})
	}
}

func TestTryUndoesOnlyItsPart(t *testing.T) {
	t.Parallel()
	m := newManager()
	var committed []string
	run(t, m, func(tx *Tx) {
		write := func(value string) {
			set(tx, "key", get(tx, "key")+value)
			tx.OnCommit(func(store.Seq) { committed = append(committed, value) })
		}
		write("a")
		if err := tx.Try(func() error { write("b"); return errFailed }); !errors.Is(err, errFailed) {
			t.Errorf("Try returned %v", err)
		}
		write("c")
	})
	expectValue(t, m, "key", "ac")
	if !slices.Equal(committed, []string{"a", "c"}) {
		t.Errorf("OnCommit ran for %q", committed)
	}
}

// A countingJournal gives each commit a Seq of its own.
type countingJournal struct {
	noJournal
	latest store.Seq
	behind bool
	onWait func(store.Seq)
}

func (j *countingJournal) Latest() store.Seq { return j.latest }

func (j *countingJournal) Append(*store.Changes) (store.Seq, bool) {
	j.latest++
	return j.latest, j.behind
}

func (j *countingJournal) WaitSynced(seq store.Seq) error {
	j.onWait(seq)
	return nil
}

// newJournaled returns a Manager whose keyspace makes rows.
func newJournaled(t *testing.T) (*Manager, *countingJournal) {
	t.Helper()
	st, err := store.Open(t.TempDir(), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	ks, err := keyspace.Load(st, 2)
	if err := errors.Join(err, st.Close()); err != nil {
		t.Fatal(err)
	}
	journal := new(countingJournal)
	return NewManager(ks, journal), journal
}

func TestReplyDependsOnlyOnWhatItSaw(t *testing.T) {
	t.Parallel()
	m, _ := newJournaled(t)
	for _, step := range []struct {
		name string
		do   func(*Tx)
		want store.Seq
	}{
		{"write a", func(tx *Tx) { set(tx, "a", "v") }, 1},
		{"write b", func(tx *Tx) { set(tx, "b", "v") }, 2},
		{"read a", func(tx *Tx) { get(tx, "a") }, 1},
		{"read another slot", func(tx *Tx) { get(tx, "c") }, 0},
		{"delete a", func(tx *Tx) { tx.DB(0).Delete("a") }, 3},
		{"read the deleted key", func(tx *Tx) { get(tx, "a") }, 3},
		{"undo a write to b", func(tx *Tx) { _ = tx.Try(func() error { set(tx, "b", "w"); return errFailed }) }, 2},
		{"count the keys", func(tx *Tx) { tx.DB(0).Len() }, 3},
		{"scan", func(tx *Tx) { tx.DB(0).Scan(0, 10) }, 3},
		{"flush", func(tx *Tx) { tx.DB(0).Flush() }, 4},
		{"read a flushed key", func(tx *Tx) { get(tx, "b") }, 4},
	} {
		if seen := run(t, m, step.do).Seen(); seen != step.want {
			t.Errorf("%s: waits for commit %d, want %d", step.name, seen, step.want)
		}
	}
}

func TestWriterWaitsForASlowDiskWithoutItsLocks(t *testing.T) {
	t.Parallel()
	m, journal := newJournaled(t)
	var waited []store.Seq
	journal.behind = true
	journal.onWait = func(seq store.Seq) {
		waited = append(waited, seq)
		if !isFree(m, "key") {
			t.Error("the slot is held during the wait")
		}
	}
	tx := run(t, m, func(tx *Tx) { set(tx, "key", "v") })
	if err := tx.Run(func() error { return nil }); err != nil || !slices.Equal(waited, []store.Seq{1}) {
		t.Errorf("waited for %v (%v), want commit 1 alone", waited, err)
	}
}

func TestWatchBreaksOnlyOnAChangeToItsKey(t *testing.T) {
	t.Parallel()
	tests := []struct {
		name, key string
		change    func(*Tx)
		intact    bool
	}{
		{"same value", "here", func(tx *Tx) { set(tx, "here", "v") }, false},
		{"come and gone", "missing", func(tx *Tx) { set(tx, "missing", "v"); tx.DB(0).Delete("missing") }, false},
		{"flush", "here", func(tx *Tx) { tx.DB(0).Flush() }, false},
		{"swapped there and back", "there", func(tx *Tx) { tx.DB(0).Swap(tx.DB(1)); tx.DB(0).Swap(tx.DB(1)) }, false},
		{"expires", "expiring", func(*Tx) { time.Sleep(time.Second) }, false},
		{"had expired", "expired", func(tx *Tx) { get(tx, "expired") }, true},
		{"flush without the key", "missing", func(tx *Tx) { tx.DB(0).Flush() }, true},
		{"same slot", "here", func(tx *Tx) { set(tx, "{here}2", "v") }, true},
		{"other database", "here", func(tx *Tx) { tx.DB(1).SetString("here", "v", 0) }, true},
		{"undone", "here", func(tx *Tx) { _ = tx.Try(func() error { set(tx, "here", "w"); return errFailed }) }, true},
	}
	for _, tt := range tests {
		synctest.Test(t, func(t *testing.T) {
			m, w := newManager(), new(Watch)
			run(t, m, func(tx *Tx) {
				set(tx, "here", "v")
				tx.DB(1).SetString("there", "v", 0)
				tx.DB(0).SetString("expiring", "v", tx.Now()+50)
				tx.DB(0).SetString("expired", "v", tx.Now()-1)
			})
			run(t, m, func(tx *Tx) { tx.Watch(w, 0, tt.key); tx.Watch(w, 0, tt.key) })
			run(t, m, tt.change)
			run(t, m, func(tx *Tx) {
				if tx.Intact(w) != tt.intact {
					t.Errorf("%s: want Intact to be %v", tt.name, tt.intact)
				}
			})
			m.Unwatch(w)
			if m.watches.size.Load() != 0 || len(m.watches.byKey) != 0 {
				t.Errorf("%s: Unwatch leaves %v", tt.name, m.watches.byKey)
			}
		})
	}
}

func TestKeysExpireOnTimeAfterALongQuiet(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		m := newManager()
		go m.ExpireKeys(t.Context())
		for _, life := range []time.Duration{10 * time.Millisecond, time.Minute} {
			time.Sleep(time.Minute + expireInterval/2)
			run(t, m, func(tx *Tx) { tx.DB(0).SetString("k", "v", tx.Now()+life.Milliseconds()) })
			time.Sleep(life + expireInterval)
			synctest.Wait()
			if m.keyspace.Totals(0).Keys != 0 {
				t.Errorf("a key outlasts its %v by a round", life)
			}
		}
	})
}

func TestKeysExpireUnreadExceptInASlotThatIsHeld(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		m := newManager()
		go m.ExpireKeys(t.Context())
		run(t, m, func(tx *Tx) {
			for i := range 3 * maxExpired {
				tx.DB(i%2).SetString("{tag}"+strconv.Itoa(i), "v", tx.Now()+10)
			}
			tx.DB(0).SetString("held", "v", tx.Now()+10)
			tx.DB(0).SetString("{tag}later", "v", tx.Now()+time.Minute.Milliseconds())
			set(tx, "never", "v")
		})
		expectKeys := func(after time.Duration, want int64) {
			t.Helper()
			time.Sleep(after)
			synctest.Wait()
			if got := m.keyspace.Totals(0).Keys + m.keyspace.Totals(1).Keys; got != want {
				t.Errorf("%d keys are left, want %d", got, want)
			}
		}
		_, release := hold(t, m, "held")
		expectKeys(expireInterval, 3)
		release()
		expectKeys(expireInterval, 2)
		expectKeys(time.Minute, 1)
	})
}

func TestClockStandsStillWithinATransaction(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		m := newManager()
		run(t, m, func(tx *Tx) {
			tx.DB(0).SetString("key", "v", tx.Now()+1)
			time.Sleep(time.Second)
			if get(tx, "key") != "v" {
				t.Error("the key expired within the transaction")
			}
		})
		expectValue(t, m, "key", "")
	})
}

func TestAReadDoesNotWaitForAnAlterationOfOtherState(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		m, finish := newManager(), make(chan struct{})
		run(t, m, func(tx *Tx) {
			tx.Consult(Admission, nil)
			go run(t, m, func(tx *Tx) {
				tx.Alter(Subscriptions)
				<-finish
			})
			synctest.Wait()
		})
		close(finish)
	})
}
