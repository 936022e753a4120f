package keyspace

import (
	"maps"
	"strconv"
	"strings"
	"testing"
)

func TestRecordKeepsWhatItIsGiven(t *testing.T) {
	t.Parallel()
	for _, keyLen := range []int{0, 1, 7, maxInlineKey, maxInlineKey + 1} {
		for _, textLen := range []int{0, 1, 8, maxInlineText, maxInlineText + 1} {
			for _, expireAt := range []int64{0, 1, 1 << 62} {
				key := strings.Repeat("k", keyLen)
				want := entry{text: strings.Repeat("v", textLen), expireAt: expireAt, usage: usage{1<<32 - 1, 255}}
				held := newRecord(key, &want)
				if held.key() != key || held.entry() != want || held.size() <= int64(keyLen+textLen) {
					t.Errorf("a key of %d bytes with %d and a deadline of %d comes back as %q, %+v", keyLen, textLen, expireAt, held.key(), held.entry())
				}
			}
		}
	}
}

func putKey(tab *keyTable, key string) { tab.put(newRecord(key, new(entry)), hashOf(key)) }

func TestKeyTableAgreesWithAMap(t *testing.T) {
	t.Parallel()
	// With few hashes, different keys have the same one, and searches wrap around.
	for name, mask := range map[string]uint32{"all hashes": 1<<32 - 1, "eight hashes": 7 << 29} {
		t.Run(name, func(t *testing.T) { changeBesideAMap(t, mask) })
	}
}

// changeBesideAMap takes a table towards one size after another. Its hashes have only the bits of mask.
func changeBesideAMap(t *testing.T, mask uint32) {
	t.Helper()
	rng, model := seeded(t), map[string]*record{}
	var tab keyTable
	for step, size := 0, 0; step < 20_000; step++ {
		if len(model) == size {
			size = rng.IntN(1 << rng.IntN(10))
		}
		key := strconv.Itoa(rng.IntN(1 << 10))
		if len(model) > size && rng.IntN(5) > 0 {
			key = tab.random().key()
		}
		hash, want := hashOf(key)&mask, model[key]
		old := tab.get(key, hash)
		if old != want {
			t.Fatalf("%q is found as %p, want %p", key, old, want)
		}
		if (len(model) < size) == (rng.IntN(5) > 0) {
			model[key] = newRecord(key, new(entry))
			old = tab.put(model[key], hash)
		} else {
			delete(model, key)
			old = tab.remove(key, hash)
		}
		if old != want || tab.len() != len(model) {
			t.Fatalf("%q had %p, want %p; %d keys are left, want %d", key, old, want, tab.len(), len(model))
		}
		if step%50 == 0 {
			expectRecords(t, &tab, model)
		}
	}
}

func expectRecords(t *testing.T, tab *keyTable, want map[string]*record) {
	t.Helper()
	for name, each := range map[string]func(func(*record) bool){
		"all":  tab.all,
		"some": tab.some,
		"scan": func(yield func(*record) bool) {
			visit := func(held *record) { yield(held) }
			for cursor := tab.scan(0, 3, visit); cursor != 0; {
				cursor = tab.scan(cursor, 3, visit)
			}
		},
	} {
		got, visits := map[string]*record{}, 0
		for held := range each {
			got[held.key()] = held
			visits++
		}
		if visits != len(want) || !maps.Equal(got, want) {
			t.Fatalf("%s visits %d keys %d times, want %d", name, len(got), visits, len(want))
		}
	}
	if cells := len(tab.cells()); cells > 8*len(want)+16 {
		t.Fatalf("%d keys keep %d cells", len(want), cells)
	}
}

func TestKeyTableScanMissesNothingWhileItGrowsAndShrinks(t *testing.T) {
	t.Parallel()
	rng := seeded(t)
	for round := range 50 {
		var tab keyTable
		unseen := map[string]bool{}
		for i := range 1 + rng.IntN(1<<rng.IntN(8)) {
			key := strconv.Itoa(round) + "-" + strconv.Itoa(i)
			putKey(&tab, key)
			unseen[key] = true
		}
		for cursor, others := uint32(0), 0; ; {
			size := rng.IntN(1 << rng.IntN(11))
			for ; others < size; others++ {
				putKey(&tab, strconv.Itoa(others))
			}
			for ; others > size; others-- {
				tab.remove(strconv.Itoa(others-1), hashOf(strconv.Itoa(others-1)))
			}
			next := tab.scan(cursor, 1+rng.IntN(20), func(held *record) { delete(unseen, held.key()) })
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

// longestRun returns the most neighbouring cells that are taken, of so many.
func longestRun(cells int, taken func(int) bool) (longest int) {
	run := 0
	for i := range cells {
		run++
		if !taken(i) {
			run = 0
		}
		longest = max(longest, run)
	}
	return longest
}

func TestDeletingInTheOrderOfAScanCrowdsNoIndex(t *testing.T) {
	t.Parallel()
	const total, left = 50_000, 4000
	var keys keyTable
	var members table[struct{}]
	for i := range total {
		putKey(&keys, strconv.Itoa(i))
		members.add(strconv.Itoa(i), struct{}{})
	}
	var order []string
	keys.scan(0, total, func(held *record) { order = append(order, held.key()) })
	for _, key := range order[:total-left] {
		keys.remove(key, hashOf(key))
		members.remove(members.find(key))
	}
	ofKeys := longestRun(len(keys.cells()), func(i int) bool { return keys.cells()[i].held != nil })
	ofMembers := longestRun(len(members.index), func(i int) bool { return members.index[i].ref != 0 })
	if max(ofKeys, ofMembers) > left/10 {
		t.Errorf("a search may pass %d of %d keys, and %d members", ofKeys, left, ofMembers)
	}
}
