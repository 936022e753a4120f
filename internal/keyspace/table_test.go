package keyspace

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
)

func seeded(t *testing.T) *rand.Rand {
	t.Helper()
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

func expectItems(t *testing.T, tab *table[int], want []item[int]) {
	t.Helper()
	if !slices.Equal(tab.items, want) {
		t.Fatalf("got %v, want %v", tab.items, want)
	}
	for at, it := range want {
		if found := tab.find(it.key); found != at {
			t.Fatalf("%q is at %d, but is found at %d", it.key, at, found)
		}
	}
	visited := 0
	if next := tab.scan(0, len(tab.index), func(*item[int]) { visited++ }); next != 0 || visited != len(want) {
		t.Fatalf("a whole scan visits %d of %d items, and ends at %d", visited, len(want), next)
	}
}

func TestTableAgreesWithASlice(t *testing.T) {
	t.Parallel()
	rng := seeded(t)
	var tab table[int]
	var model []item[int]
	for step, size := 0, 0; step < 3000; step++ {
		if len(model) == size {
			size = rng.IntN(1 << rng.IntN(10))
		}
		// The table drifts towards a size, and then towards another.
		if len(model) == 0 || (len(model) < size) == (rng.IntN(5) > 0) {
			key := strconv.Itoa(step)
			tab.add(key, step)
			model = append(model, item[int]{step, key})
			expectItems(t, &tab, model)
			continue
		}

		at, last := rng.IntN(len(model)), len(model)-1
		gone := model[at]
		before := slices.Clone(model)
		clone := tab.clone()
		putBack := tab.restore
		if rng.IntN(2) == 0 {
			tab.remove(at)
			model[at] = model[last]
			model = model[:last]
		} else {
			tab.removeInOrder(at)
			model, putBack = slices.Delete(model, at, at+1), tab.insertInOrder
		}
		expectItems(t, &tab, model)
		if tab.get(gone.key) != nil {
			t.Fatalf("%q is still there", gone.key)
		}
		if rng.IntN(5) == 0 {
			putBack(at, gone.key, gone.value)
			model = before
			expectItems(t, &tab, model)
			expectItems(t, &clone, model)
		}
	}
}

func TestTableGivesMemoryBack(t *testing.T) {
	t.Parallel()
	var tab table[int]
	for i := range 10_000 {
		tab.add(strconv.Itoa(i), i)
	}
	for tab.len() > 10 {
		tab.remove(0)
	}
	if cap(tab.items) > 100 || len(tab.index) > 100 {
		t.Errorf("10 items keep room for %d, and %d cells", cap(tab.items), len(tab.index))
	}
}

func TestTableScanMissesNothingWhileItGrowsAndShrinks(t *testing.T) {
	t.Parallel()
	rng := seeded(t)
	for round := range 50 {
		var tab table[int]
		stayers := 1 + rng.IntN(1<<rng.IntN(8))
		unseen := map[string]bool{}
		for i := range stayers {
			key := strconv.Itoa(round) + "-" + strconv.Itoa(i)
			tab.add(key, 0)
			unseen[key] = true
		}
		for cursor, made := uint32(0), 0; ; {
			size := stayers + rng.IntN(1<<rng.IntN(11))
			for ; tab.len() < size; made++ {
				tab.add(strconv.Itoa(made), 0)
			}
			for tab.len() > size {
				tab.remove(stayers + rng.IntN(tab.len()-stayers))
			}
			next := tab.scan(cursor, 1+rng.IntN(20), func(it *item[int]) { delete(unseen, it.key) })
			if next == 0 {
				break
			}
			if next <= cursor {
				t.Fatalf("the cursor goes from %d to %d", cursor, next)
			}
			cursor = next
		}
		if len(unseen) > 0 {
			t.Fatalf("the scan missed %v", unseen)
		}
	}
}
