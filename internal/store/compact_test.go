package store

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func (f *fixture) await(what string, holds func() bool) {
	f.t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			f.t.Fatal("gave up waiting until", what)
		}
	}
}

func TestCompactGivesBackTheSpaceOfDeletedRows(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	const rows, size = 32, 64 << 10
	for i := range rows {
		f.put(Scripts, fmt.Sprint(i), noise(size))
	}
	// A snapshot keeps them on disk.
	snapshot := f.snapshot()
	f.commit(func(c *Changes) {
		for i := 1; i < rows; i++ {
			c.Delete(Scripts, fmt.Sprint(i))
		}
	})
	f.compact()
	kept := 0
	check(t, snapshot.Scan(Scripts, func(Row) error { kept++; return nil }))
	snapshot.Close()
	f.compact()
	if used := f.Stats().DiskUsed; kept != rows || used > 3*size {
		t.Errorf("the snapshot had %d rows, and %d bytes are left", kept, used)
	}
	f.reopen()
	f.expect(Scripts, map[string]string{"0": noise(size)})
	f.expectOnlyListedRuns()
}

func TestGarbageGoesByItselfOnceTheDataShrinks(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	g := f.NewBucket()
	f.put(g, "row", noise(2*minGarbage))
	f.SetDataSize(2 * minGarbage)
	f.snapshot().Close()
	if f.suspectsGarbage() {
		t.Error("new data is taken for garbage")
	}
	f.commit(func(c *Changes) { c.Drop(g) })
	f.SetDataSize(0)
	f.await("the rows have gone", func() bool { return f.Stats().DiskUsed < 1<<20 })
}

func TestRowsThatWereNeverDataGoByThemselvesToo(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	g := f.NewBucket()
	f.SetDataSize(0)
	f.put(g, "row", noise(2*minGarbage))
	check(t, f.collect(t.Context(), 1))
	f.commit(func(c *Changes) { c.Drop(g) })
	f.await("the rows have gone", func() bool { return f.Stats().DiskUsed < 1<<20 })
}

func TestARunTakesWhatWasPlanned(t *testing.T) {
	t.Parallel()
	for name, row := range map[string]func(i int) (name, value string){
		"a long prefix": func(i int) (string, string) { return fmt.Sprintf("%0400d", i), "1" },
		"many prefixes": func(i int) (string, string) { return noise(400 + i%97)[:400] + fmt.Sprint(i), "" },
		"long values":   func(i int) (string, string) { return fmt.Sprint(i % 100), noise(i % 100 * 3000) },
	} {
		f := newFixture(t)
		f.pauseFolding()
		var c Changes
		for i := 0; c.Len() < 20<<20; i++ {
			name, value := row(i)
			c.PutString(Scripts, name, value)
		}
		set, err := coalesce([]entry{{changes: parts{c.data}}})
		check(t, err)
		plan, err := set.plan()
		check(t, err)
		f.SetMaxMemory(1)
		check(t, f.rows.add(plan, 0, firstFreeBucket))
		if taken := total(f.rows.current().runs).onDisk; max(taken-plan.size, plan.size-taken) > plan.size/64+slack/8 {
			t.Errorf("with %s, a run of %d bytes takes %d", name, plan.size, taken)
		}
	}
}

func TestRunsAtRestHoldNoDescriptors(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put(Scripts, "row", "v")
	f.expect(Scripts, map[string]string{"row": "v"})
	r := f.rows.current().runs[0]
	f.await("the run is closed", func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return r.db == nil
	})
	f.expect(Scripts, map[string]string{"row": "v"})
}

func TestFailedCompactionChangesNothing(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	want := map[string]string{"row": "v"}
	f.put(Scripts, "row", "v")
	f.expect(Scripts, want)
	for _, obstacle := range []string{fmt.Sprintf("%06d", f.rows.lastNumber.Load()+1), indexFile + ".new"} {
		path := filepath.Join(f.dir, rowsDir, obstacle)
		check(t, os.Mkdir(path, privateDir))
		if err := f.Compact(t.Context()); err == nil {
			t.Errorf("a folder at %s is not noticed", obstacle)
		}
		check(t, os.RemoveAll(path))
		f.expect(Scripts, want)
	}
	f.compact()
	f.expectOnlyListedRuns()
	f.reopen()
	f.expect(Scripts, want)
}

func TestRunsStayFewAndRowsAreRarelyRewritten(t *testing.T) {
	t.Parallel()
	const foldSize, folds = 32 << 20, 10_000
	for name, sizeOf := range map[string]func(i int) int64{
		"full":  func(int) int64 { return foldSize },
		"tiny":  func(int) int64 { return 100 },
		"mixed": func(i int) int64 { return foldSize >> (i * 7 % 20) },
	} {
		var runs []*sortedRun
		var folded, rewritten int64
		for i := range folds {
			runs = append(runs, &sortedRun{runInfo: runInfo{size: sizeOf(i)}})
			folded += max(sizeOf(i), 64<<10)
			if first, ok := chooseRuns(runs, foldSize, unlimited); ok {
				merged := &sortedRun{runInfo: total(runs[first:])}
				runs = append(runs[:first], merged)
				rewritten += merged.size
			}
			if len(runs) > maxRuns {
				t.Fatalf("%s: there are %d runs after %d folds", name, len(runs), i+1)
			}
		}
		if rewritten > 6*folded {
			t.Errorf("%s: %d bytes are rewritten for %d", name, rewritten, folded)
		}
	}
}

func TestRandomChangesSurviveAnyFoldsAndMerges(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			f, rng := newFixture(t), rand.New(rand.NewPCG(seed, 0))
			f.pauseFolding()
			buckets := []Bucket{Scripts, f.NewBucket(), f.NewBucket(), f.NewBucket()}
			want := map[Bucket]map[string]string{}
			for range 25 {
				f.commit(func(c *Changes) { changeAtRandom(f, rng, c, buckets, want) })
				check(t, f.foldBacklog())
				var err error
				switch first := rng.IntN(3 * len(f.rows.current().runs)); {
				case first == 0:
					_, err = f.mergeAllLocked(t.Context(), 0, 0)
				case first < len(f.rows.current().runs):
					err = f.mergeNewestLocked(t.Context(), first)
				}
				check(t, err)
				v, err := f.rows.view(0)
				check(t, err)
				for _, i := range rng.Perm(len(buckets)) {
					expectRows(t, &Snapshot{view: v, counters: &f.counters}, buckets[i], want[buckets[i]])
				}
				v.close()
			}
		})
	}
}

func changeAtRandom(f *fixture, rng *rand.Rand, c *Changes, buckets []Bucket, want map[Bucket]map[string]string) {
	for range 1 + rng.IntN(20) {
		i, name := rng.IntN(len(buckets)), noise([]int{0, 1, 2, 3, 4, maxPlainName + 1, 2 * pieceSize}[rng.IntN(7)])
		g := buckets[i]
		switch kind := rng.IntN(20); {
		case kind == 0 && i > 0:
			c.Drop(g)
			buckets[i] = f.NewBucket()
		case kind < 7:
			c.Delete(g, name)
			delete(want[g], name)
		default:
			rows := map[string]string{}
			maps.Copy(rows, want[g])
			rows[name] = noise(rng.IntN([]int{2, 100, 4 * pieceSize}[rng.IntN(3)]))
			c.PutString(g, name, rows[name])
			want[g] = rows
		}
	}
}
