package txn

import (
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
)

// More than it looks at, of every form, and most in one slot.
func keysToPrefetch() []string {
	keys := []string{"", strings.Repeat("k", 300)}
	for i := range 2 * MaxPrefetch {
		keys = append(keys, "{tag}"+strconv.Itoa(i))
	}
	return keys
}

func TestPrefetchNeitherWaitsNorAllocates(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, keys := newManager(), keysToPrefetch()
		for _, key := range keys {
			run(t, m, func(tx *Tx) { set(tx, key, key) }, key)
		}
		_, release := hold(t, m, "{tag}")
		defer release()
		tx := m.NewTx()
		if n := testing.AllocsPerRun(10, func() { tx.Prefetch(0, keys); tx.Prefetch(1, keys) }); n > 0 {
			t.Errorf("it allocates %v times", n)
		}
	})
}

// The race detector is the main judge of this.
func TestPrefetchDisturbsNoWriter(t *testing.T) {
	t.Parallel()
	m, keys := newManager(), keysToPrefetch()
	var done atomic.Bool
	var reader sync.WaitGroup
	defer reader.Wait()
	defer done.Store(true)
	reader.Go(func() {
		for tx := m.NewTx(); !done.Load(); {
			tx.Prefetch(0, keys)
		}
	})
	for round := range 50 {
		for i, key := range keys {
			value := strings.Repeat("v", i*round)
			run(t, m, func(tx *Tx) { set(tx, key, value) }, key)
			expectValue(t, m, key, value)
		}
		for _, key := range keys[round:] {
			run(t, m, func(tx *Tx) { tx.DB(0).Delete(key) }, key)
		}
		if round%20 == 0 {
			run(t, m, func(tx *Tx) { tx.DB(0).Flush() })
		}
	}
}
