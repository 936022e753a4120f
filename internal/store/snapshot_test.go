package store

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func TestPartsOfABucketAddUpToIt(t *testing.T) {
	t.Parallel()
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	rng, f := rand.New(rand.NewPCG(seed, 0)), newFixture(t)
	f.SetMaxMemory(1) // for small tables
	buckets := []Bucket{f.NewBucket(), f.NewBucket(), f.NewBucket()}
	// Each round makes a run, which replaces and deletes rows of the others. Some rows are in pieces.
	for round := range 4 {
		f.commit(func(c *Changes) {
			for range 300 {
				g, name := buckets[rng.IntN(len(buckets))], fmt.Sprintf("%0*d", 1+rng.IntN(2)*maxPlainName, rng.IntN(100))
				if rng.IntN(4) == 0 {
					c.Delete(g, name)
				} else {
					c.PutString(g, name, strings.Repeat(fmt.Sprint(round), rng.IntN(2)*rng.IntN(2*pieceSize)))
				}
			}
		})
		f.snapshot().Close()
	}
	snapshot := f.snapshot()
	defer snapshot.Close()
	collect := func(rows *[]string) func(Row) error {
		return func(row Row) error {
			*rows = append(*rows, fmt.Sprintf("%s %.1s %d", row.Name, row.Value, len(row.Value)))
			return nil
		}
	}
	partCount := 0
	for _, g := range buckets {
		var want []string
		check(t, snapshot.Scan(g, collect(&want)))
		parts := snapshot.Split(g)
		got := make([][]string, len(parts))
		for _, i := range rng.Perm(len(parts)) {
			check(t, snapshot.ScanPart(parts[i], collect(&got[i])))
		}
		if all := slices.Concat(got...); !slices.Equal(all, want) {
			t.Errorf("%d parts have %d rows, which are not the bucket's %d", len(parts), len(all), len(want))
		}
		partCount += len(parts)
	}
	if partCount < 2*len(buckets) {
		t.Errorf("%d buckets make only %d parts", len(buckets), partCount)
	}
}
