package txn

import (
	"errors"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/internal/store"
)

// hold starts a transaction that keeps key's slot until release is called. It
// needs a synctest bubble.
func hold(t *testing.T, m *Manager, key string) (holder *Tx, release func()) {
	t.Helper()
	started, done := make(chan *Tx), make(chan struct{})
	go run(t, m, func(tx *Tx) { started <- tx; <-done }, key)
	return <-started, func() { close(done); synctest.Wait() }
}

func isFree(m *Manager, key string) bool { return m.locks.locks[slot.Of(key)].holder.Load() == nil }

// The slots of these keys are in ascending order.
const low, high = "b", "a"

func TestWaiterBehindASlowHolderLetsGoOfItsOtherSlots(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		m := newManager()
		_, release := hold(t, m, high)
		go run(t, m, func(tx *Tx) { set(tx, low, "v"); set(tx, high, "v") }, low, high)
		synctest.Wait()
		if isFree(m, low) {
			t.Error("the waiter did not take its first slot")
		}
		start := time.Now()
		expectValue(t, m, low, "")
		if waited := time.Since(start); waited > firstLockTimeout {
			t.Errorf("a bystander waited for %v", waited)
		}
		release()
		expectValue(t, m, low, "v")
	})
}

func TestOverdueHolderGivesItsError(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		m, results := newManager(), make(chan error, 3)
		wait := func() {
			go func() {
				tx := m.NewTx()
				tx.Declare(low)
				tx.Declare(high)
				results <- tx.Run(func() error { return nil })
			}()
			time.Sleep(time.Second)
		}
		holder, release := hold(t, m, high)
		wait()
		if len(results) > 0 {
			t.Errorf("got %v before the holder was overdue", <-results)
		}
		holder.SetOverdue(errFailed)
		wait()
		for range 2 {
			if err := <-results; !errors.Is(err, errFailed) {
				t.Errorf("got %v, want the holder's error", err)
			}
		}
		expectValue(t, m, low, "")

		holder.SetOverdue(nil)
		wait()
		release()
		if err := <-results; err != nil {
			t.Errorf("got %v after the holder was no longer overdue", err)
		}
	})
}

func TestUndeclaredKeyRestartsOnlyIfItIsTaken(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		m := newManager()
		runs, commits := 0, 0
		work := func(tx *Tx) {
			runs++
			tx.OnCommit(func(store.Seq) { commits++ })
			set(tx, low, get(tx, low)+"x")
			// Not even a caller that ignores errors, as pcall may, goes on to commit.
			_ = tx.Try(func() error { set(tx, high, "v"); return nil })
		}
		run(t, m, work, low)
		if runs != 1 {
			t.Errorf("ran %d times with no other transaction about", runs)
		}
		_, release := hold(t, m, high)
		go run(t, m, work, low)
		time.Sleep(time.Second)
		expectValue(t, m, low, "x")
		release()
		expectValue(t, m, low, "xx")
		if runs != 3 || commits != 2 {
			t.Errorf("got %d runs and %d commits, want 3 and 2", runs, commits)
		}
	})
}

func TestUnluckyTransactionTakesEverythingAfterThreeTries(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		m := newManager()
		var heldAll []bool
		run(t, m, func(tx *Tx) {
			heldAll = append(heldAll, tx.HoldsAll())
			if key := strconv.Itoa(len(heldAll)); len(heldAll) < 10 && isFree(m, key) {
				go run(t, m, func(*Tx) { time.Sleep(time.Second) }, key)
				synctest.Wait()
				get(tx, key)
			}
		})
		if want := []bool{false, false, false, true}; !slices.Equal(heldAll, want) {
			t.Errorf("held everything: %v, want %v", heldAll, want)
		}
	})
}

func TestBusySlotsDoNotStarveATransactionThatNeedsThemAll(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		m, start := newManager(), time.Now()
		const busyFor = 30 * time.Second
		var busy sync.WaitGroup
		for i := range 8 {
			busy.Go(func() {
				for time.Since(start) < busyFor {
					run(t, m, func(*Tx) { time.Sleep(time.Duration(40+7*i) * firstLockTimeout) }, strconv.Itoa(i/2))
				}
			})
		}
		synctest.Wait()
		run(t, m, (*Tx).LockAll)
		if time.Since(start) >= busyFor {
			t.Error("it ran only when the others had stopped")
		}
		busy.Wait()
	})
}

// Time passes here only while all are asleep or waiting. So if it takes longer
// than the work itself, then transactions have waited for each other in a circle.
func TestWaitersNeverWaitForEachOther(t *testing.T) {
	t.Parallel()
	const workers, rounds, work = 8, 20, 3 * firstLockTimeout
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	synctest.Test(t, func(t *testing.T) {
		m, start := newManager(), time.Now()
		var all sync.WaitGroup
		for worker := range workers {
			all.Go(func() {
				rng := rand.New(rand.NewPCG(seed, uint64(worker)))
				key := func() string { return strconv.Itoa(rng.IntN(4)) }
				for range rounds {
					run(t, m, func(*Tx) { time.Sleep(work) }, key(), key(), key())
				}
			})
		}
		all.Wait()
		if took, serial := time.Since(start), workers*rounds*work; took > serial {
			t.Errorf("took %v, and one at a time would take %v", took, serial)
		}
	})
}

func TestConcurrentTransfersAreAtomic(t *testing.T) {
	t.Parallel()
	const workers, transfers, accounts = 8, 400, 6
	m, seed := newManager(), rand.Uint64()
	t.Logf("seed %d", seed)
	add := func(tx *Tx, key string, delta int) int {
		n, _ := strconv.Atoi(get(tx, key))
		runtime.Gosched()
		set(tx, key, strconv.Itoa(n+delta))
		return n + delta
	}
	audit := func(tx *Tx) {
		sum := 0
		for i := range accounts {
			sum += add(tx, strconv.Itoa(i), 0)
		}
		if sum != 0 {
			t.Errorf("the accounts add up to %d", sum)
		}
	}
	var all sync.WaitGroup
	for worker := range workers {
		all.Go(func() {
			rng, counter := rand.New(rand.NewPCG(seed, uint64(worker))), "count"+strconv.Itoa(worker)
			for range transfers {
				keys := []string{strconv.Itoa(rng.IntN(accounts)), strconv.Itoa(rng.IntN(accounts)), counter}
				run(t, m, func(tx *Tx) {
					add(tx, counter, 1)
					add(tx, keys[0], -1)
					add(tx, keys[1], 1)
				}, keys[:rng.IntN(len(keys)+1)]...)
				if rng.IntN(50) == 0 {
					run(t, m, audit)
				}
			}
			expectValue(t, m, counter, strconv.Itoa(transfers))
		})
	}
	all.Wait()
	run(t, m, audit)
}
