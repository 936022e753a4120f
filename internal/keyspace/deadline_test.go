package keyspace

import (
	"maps"
	"slices"
	"strconv"
	"testing"

	"github.com/moonsett/moonsett/internal/slot"
)

func TestDeadlinesAreFoundInSlotsOfAnySize(t *testing.T) {
	t.Parallel()
	rng, b := seeded(t), newBench(t)
	db, s := b.DB(0), slot.Of("{tag}")
	want := map[string]int64{}
	for _, size := range []int{3, 2 * maxUnscheduled, maxUnscheduled - 10, 10, maxUnscheduled + 1, 0} {
		for n := db.CountIn(s); n != size; n = db.CountIn(s) {
			key, at := "{tag}"+strconv.Itoa(rng.IntN(4*maxUnscheduled)), rng.Int64N(2)*(2000+rng.Int64N(3000))
			delete(want, key)
			if n > size {
				db.Delete(key)
			} else {
				db.SetString(key, "v", at)
				if at != 0 {
					want[key] = at
				}
			}
			sh := db.keysOf(s)
			if sh.volatile != len(want) {
				t.Fatalf("%d of %d keys count as volatile, want %d", sh.volatile, n, len(want))
			} else if len(want) == 0 {
				continue
			}
			first, some := sh.soonest(), sh.anyDeadline()
			if first.at != slices.Min(slices.Collect(maps.Values(want))) || want[first.held.key()] != first.at || want[some.held.key()] != some.at || some.at == 0 {
				t.Fatalf("among %d keys the first deadline is %v, and another %v", n, first, some)
			}
		}
	}
}
