package keyspace

import (
	"errors"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/internal/store"
)

// fillInRuns stores keys of every form, in several runs that overlap.
func fillInRuns(b *bench) {
	b.t.Helper()
	rng, db := seeded(b.t), b.DB(0)
	for round := range 5 {
		for range 2000 {
			key := "{tag}"[:rng.IntN(2)*5] + strconv.Itoa(1000*round+rng.IntN(3000))
			db.Delete(key)
			switch rng.IntN(10) {
			case 0:
			case 1:
				fillHash(db, key, 1+rng.IntN(1<<rng.IntN(9)))
			default:
				db.SetString(key, strings.Repeat("v", rng.IntN(1<<rng.IntN(12))), rng.Int64N(2)*(2000+rng.Int64N(9000)))
			}
		}
		b.commit()
		snapshot, err := b.store.Snapshot()
		if err != nil {
			b.t.Fatal(err)
		}
		snapshot.Close()
	}
}

func TestLoadInPartsFindsEveryKey(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	fillInRuns(b)
	tagged := slot.Of("{tag}")
	contents, totals, first := b.contents(), b.totals(), b.DB(0).keysOf(tagged).soonest()
	b.reload(benchDatabases)
	b.expectContents("after loading", contents)
	if b.totals() != totals {
		t.Errorf("the totals were %v, but are %v after loading", totals, b.totals())
	}
	if got := b.DB(0).keysOf(tagged).soonest(); got.held.key() != first.held.key() || !b.ks.Due(tagged, first.at+1) {
		t.Errorf("%s expires first, want %s at %d", got.held.key(), first.held.key(), first.at)
	}
	for name := range contents {
		if key := strings.TrimPrefix(name, "0 "); !b.DB(0).Exists(key) {
			t.Fatalf("%s is not found", key)
		}
	}
}

func TestLoadFailsAtAMalformedRowInAnyPart(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	fillInRuns(b)
	var rows store.Changes
	rows.Put(b.ks.dbs[0].bucket, store.Row{Name: "3500x", Value: []byte{byte(encodingText)}})
	b.store.Append(&rows)
	if _, err := Load(b.store, benchDatabases); !errors.Is(err, errBadRow) || !strings.Contains(err.Error(), "3500x") {
		t.Errorf("got %v, want the row's name", err)
	}
}
