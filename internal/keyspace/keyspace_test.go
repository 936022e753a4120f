package keyspace

import (
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/internal/store"
)

// alone is the Locks of a transaction that has the keyspace to itself.
type alone struct{}

func (alone) Lock(slot.Slot)                   {}
func (alone) TryLock(slot.Slot) bool           { return true }
func (alone) LockAll()                         {}
func (alone) HoldsAll() bool                   { return true }
func (alone) ScansKeyspace()                   {}
func (alone) Replacing(int, func(string) bool) {}
func (alone) Restart()                         { panic("nothing can overtake it") }

// A bench is an Editor on a keyspace that is stored on disk.
type bench struct {
	*Editor
	t     *testing.T
	store *store.Store
}

const benchDatabases = 3

func newBench(t *testing.T) *bench {
	t.Helper()
	st, err := store.Open(t.TempDir(), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := st.Close(); err != nil {
			t.Error(err)
		}
	})
	st.SetPolicy(store.No)
	b := &bench{t: t, store: st}
	b.reload(benchDatabases)
	return b
}

// reload forgets what is in memory, and reads the rows.
func (b *bench) reload(databases int) {
	b.t.Helper()
	ks, err := Load(b.store, databases)
	if err != nil {
		b.t.Fatal(err)
	}
	b.Editor = ks.NewEditor(alone{})
	b.Begin(1000)
}

// commit ends the transaction, and returns the size of its rows.
func (b *bench) commit() (written int) {
	rows := b.Rows()
	if written = rows.Len(); written > 0 {
		b.store.Append(rows)
	}
	b.Publish()
	b.End()
	return written
}

// contents describes every key, expired or not.
func (b *bench) contents() map[string]string {
	all := map[string]string{}
	for index, d := range b.ks.dbs {
		for s, ok := d.nextOccupied(0); ok; s, ok = d.nextOccupied(int(s) + 1) {
			for held := range d.keysOf(s).keys.all {
				var elements map[string]string
				if held.coll() != nil {
					elements = maps.Collect(held.coll().rows())
				}
				all[fmt.Sprint(index, " ", held.key())] = fmt.Sprint(held.expiry(), held.text(), elements)
			}
		}
	}
	return all
}

func (b *bench) expectContents(when string, want map[string]string) {
	b.t.Helper()
	got := b.contents()
	for key := range want {
		if got[key] != want[key] {
			b.t.Fatalf("%s, %s is %.200q, want %.200q", when, key, got[key], want[key])
		}
	}
	if len(got) != len(want) {
		b.t.Fatalf("%s there are %d keys, want %d", when, len(got), len(want))
	}
}

func (b *bench) totals() (all [benchDatabases]Totals) {
	for db := range all {
		all[db] = b.ks.Totals(db)
	}
	return all
}

func fillHash(db DB, key string, fields int) {
	h, _ := db.Hash(key)
	for i := range fields {
		h.Set(strconv.Itoa(i), "value")
	}
}

func writeAt(db DB, key string, offset int, part string) {
	if s, err := db.String(key); err == nil {
		s.WriteAt(offset, part)
	}
}

func TestChangeToLargeDataWritesLittle(t *testing.T) {
	t.Parallel()
	const fewRows, twoPages = 100, 2*pageSize + 100
	tests := []struct {
		name   string
		most   int
		change func(db, other DB)
	}{
		{"set a field", fewRows, func(db, _ DB) { h, _ := db.Hash("hash"); h.Set("7", "new") }},
		{"delete a field", fewRows, func(db, _ DB) { h, _ := db.Hash("hash"); h.Delete("8") }},
		{"write across pages", twoPages, func(db, _ DB) { writeAt(db, "string", 9*pageSize-1, "ab") }},
		{"write far beyond the end", twoPages, func(db, _ DB) { writeAt(db, "string", 1<<20, "a") }},
		{"expire", fewRows, func(db, _ DB) { db.Expire("hash", 5000); db.Expire("string", 5000) }},
		{"rename", fewRows, func(db, _ DB) { db.Move("hash", db, "string") }},
		{"move", fewRows, func(db, other DB) { db.Move("string", other, "string") }},
		{"replace", fewRows, func(db, _ DB) { db.SetString("hash", "v", 0) }},
		{"delete", fewRows, func(db, _ DB) { db.Delete("hash"); db.Delete("string") }},
		{"swap", fewRows, func(db, other DB) { db.Swap(other) }},
		{"flush", fewRows, func(db, _ DB) { db.Flush() }},
	}
	b := newBench(t)
	for _, tt := range tests {
		db, other := b.DB(0), b.DB(1)
		db.Flush()
		other.Flush()
		fillHash(db, "hash", 1000)
		writeAt(db, "string", 0, strings.Repeat("x", 32*pageSize))
		for i := range 100 {
			db.SetString(strconv.Itoa(i), "v", 0)
		}
		b.commit()

		tt.change(db, other)
		if written := b.commit(); written == 0 || written > tt.most {
			t.Errorf("%s: wrote %d bytes, want 1 to %d", tt.name, written, tt.most)
		}
		want := b.contents()
		b.reload(benchDatabases)
		b.expectContents("after "+tt.name, want)
	}
}

func TestKeyChangedOftenIsWrittenOnce(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	setAll := func(rounds int) int {
		for i := range 20 * rounds {
			b.DB(0).SetString(strconv.Itoa(i%20), "v", 0)
		}
		return b.commit()
	}
	if once, often := setAll(1), setAll(50); often != once {
		t.Errorf("wrote %d bytes, want %d", often, once)
	}
}

func changeAtRandom(rng *rand.Rand, e *Editor) {
	pick := func() (DB, string) {
		return e.DB(rng.IntN(benchDatabases)), "{tag}"[:rng.IntN(2)*5] + strconv.Itoa(rng.IntN(3))
	}
	db, key := pick()
	other, otherKey := pick()
	movable := db.Exists(key) && (db != other || key != otherKey)
	switch n := rng.IntN(100); {
	case n < 5:
		db.SetString(key, "text", rng.Int64N(2)*(e.Now()+rng.Int64N(20)))
	case n < 25:
		writeAt(db, key, rng.IntN(3*pageSize), strings.Repeat(strconv.Itoa(n), rng.IntN(pageSize)))
	case n < 65:
		h, err := db.Hash(key)
		for i := rng.IntN(1 << rng.IntN(10)); i >= 0 && err == nil; i-- {
			if n < 50 {
				h.Set(strconv.Itoa(i), strings.Repeat("v", n-25))
			} else {
				h.Delete(strconv.Itoa(i))
			}
		}
	case n < 72:
		db.Expire(key, e.Now()+rng.Int64N(20))
	case n < 76:
		db.Persist(key)
	case n < 84 && movable:
		db.Move(key, other, otherKey)
	case n < 92 && movable:
		db.Copy(key, other, otherKey)
	case n < 96:
		db.Delete(key)
	case n < 99:
		db.Swap(other)
	default:
		db.Flush()
	}
}

// Loading counts every key anew, so it also shows whether the totals have drifted.
func TestRowsAndTotalsStayExactThroughRollbacks(t *testing.T) {
	t.Parallel()
	rng, b := seeded(t), newBench(t)
	var part func(depth int)
	part = func(depth int) {
		var before map[string]string
		savepoint, undone := b.Savepoint(), rng.IntN(3) == 0
		if undone {
			before = b.contents()
		}
		for range rng.IntN(8) {
			if depth < 2 && rng.IntN(5) == 0 {
				part(depth + 1)
			} else {
				changeAtRandom(rng, b.Editor)
			}
		}
		if undone {
			b.Rollback(savepoint)
			b.expectContents("after a rollback", before)
		}
	}
	for now := range int64(300) {
		b.Begin(1000 + now)
		published := b.totals()
		part(0)
		if b.totals() != published {
			t.Fatalf("the totals moved from %v to %v before the commit", published, b.totals())
		}
		b.commit()
		if now%10 != 9 {
			continue
		}
		contents, totals := b.contents(), b.totals()
		b.reload(benchDatabases)
		b.expectContents("after loading", contents)
		if b.totals() != totals {
			t.Fatalf("the totals were %v, but are %v after loading", totals, b.totals())
		}
	}
}

func TestFewerDatabasesHideNoKeys(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	b.DB(1).SetString("key", "v", 0)
	b.commit()
	if _, err := Load(b.store, 1); err == nil || !strings.Contains(err.Error(), "database 1 holds keys") {
		t.Errorf("got %v, want a refusal", err)
	}
	want := b.contents()
	b.reload(2)
	b.expectContents("with two databases", want)
}

func TestScanMissesNoKeyWhileDataChanges(t *testing.T) {
	t.Parallel()
	for name, prefix := range map[string]string{"many slots": "", "one slot": "{tag}"} {
		t.Run(name, func(t *testing.T) {
			rng, e := seeded(t), New(1).NewEditor(alone{})
			db, unseen := e.DB(0), map[string]bool{}
			for i := range 2000 {
				key := fmt.Sprint(prefix, "stays", i)
				db.SetString(key, "v", 0)
				unseen[key] = true
			}
			for cursor, others := uint64(0), 0; ; {
				size := rng.IntN(1 << rng.IntN(14))
				for ; others < size; others++ {
					db.SetString(prefix+strconv.Itoa(others), "v", 0)
				}
				for ; others > size; others-- {
					db.Delete(prefix + strconv.Itoa(others-1))
				}
				e.Publish()
				e.End()

				const count = 50
				keys, next := db.Scan(cursor, count)
				if len(keys) > 2*count {
					t.Fatalf("asked for %d keys, got %d", count, len(keys))
				}
				for _, key := range keys {
					delete(unseen, key)
				}
				if cursor = next; cursor == 0 {
					break
				}
			}
			if len(unseen) > 0 {
				t.Errorf("the scan missed %d keys", len(unseen))
			}
		})
	}
}

func TestExpiredKeyIsNeverSeen(t *testing.T) {
	t.Parallel()
	for name, sees := range map[string]func(DB) bool{
		"Exists":    func(db DB) bool { return db.Exists("key") },
		"Delete":    func(db DB) bool { return db.Delete("key") },
		"Persist":   func(db DB) bool { return db.Persist("key") },
		"Keys":      func(db DB) bool { return len(db.Keys(func(string) bool { return true })) > 0 },
		"Scan":      func(db DB) bool { keys, _ := db.Scan(0, 10); return len(keys) > 0 },
		"RandomKey": func(db DB) bool { _, ok := db.RandomKey(); return ok },
	} {
		for now, want := range map[int64]bool{100: true, 101: false} {
			e := New(1).NewEditor(alone{})
			e.DB(0).SetString("key", "v", 100)
			e.Publish()
			e.End()
			e.Begin(now)
			if sees(e.DB(0)) != want {
				t.Errorf("%s at %d: want %v", name, now, want)
			}
		}
	}
}
