package store

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

// patience bounds every wait. Only a test that has already failed reaches it.
const patience = 2 * time.Minute

var quiet = slog.New(slog.DiscardHandler)

// A fixture is a store on disk that is closed when its test ends.
type fixture struct {
	*Store // nil while closed
	t      *testing.T
	dir    string
}

func newFixture(t *testing.T) *fixture {
	t.Helper()
	f := &fixture{t: t, dir: t.TempDir()}
	f.reopen()
	t.Cleanup(f.close)
	return f
}

func (f *fixture) close() {
	f.t.Helper()
	if s := f.Store; s != nil {
		f.Store = nil
		check(f.t, s.Close())
	}
}

func (f *fixture) reopen() {
	f.t.Helper()
	f.close()
	s, err := Open(f.dir, quiet)
	check(f.t, err)
	f.Store = s
}

// pauseFolding stops the fold loop and the compactor until the store is reopened, and so
// hands the rows to the test.
func (f *fixture) pauseFolding() {
	f.stopCompactor()
	f.stopFoldLoop()
}

func (f *fixture) commit(fill func(*Changes)) {
	f.t.Helper()
	var c Changes
	fill(&c)
	seq, _ := f.Append(&c)
	check(f.t, f.WaitSynced(seq))
}

func (f *fixture) put(g Bucket, name, value string) {
	f.t.Helper()
	f.commit(func(c *Changes) { c.Put(g, Row{Name: name, Value: []byte(value)}) })
}

func (f *fixture) snapshot() *Snapshot {
	f.t.Helper()
	snapshot, err := f.Snapshot()
	check(f.t, err)
	return snapshot
}

func (f *fixture) expect(g Bucket, want map[string]string) {
	f.t.Helper()
	snapshot := f.snapshot()
	defer snapshot.Close()
	expectRows(f.t, snapshot, g, want)
}

// compact compacts the store, and returns how many items are left in Badger, beside the run's directory.
func (f *fixture) compact() (items int64) {
	f.t.Helper()
	check(f.t, f.Compact(f.t.Context()))
	return f.Items() - 1
}

func expectRows(t *testing.T, snapshot *Snapshot, g Bucket, want map[string]string) {
	t.Helper()
	missing := maps.Clone(want)
	check(t, snapshot.Scan(g, func(row Row) error {
		if value, ok := missing[row.Name]; !ok || value != string(row.Value) {
			return fmt.Errorf("row %.20q holds %d bytes; want it there: %v, with %d bytes", row.Name, len(row.Value), ok, len(value))
		}
		delete(missing, row.Name)
		return nil
	}))
	for name := range missing {
		t.Fatalf("row %.20q is missing", name)
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// noise returns bytes in which any misplaced piece shows.
func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 8), byte(size >> 16)}).Read(data) // never fails
	return string(data)
}

func TestRowsOfAnyNameSurviveAReopen(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	long := noise(1 << 20)
	want := map[string]string{}
	for i, name := range []string{"", "\x00", "\xff\x00\r\n", "!badger!txn", long[:maxPlainName], long[:maxPlainName+1], long, long + "x"} {
		want[name] = strings.Repeat("v", i)
		f.put(Scripts, name, want[name])
	}
	f.put(Functions, "", "of another group")
	f.reopen()
	f.expect(Scripts, want)

	f.commit(func(c *Changes) {
		for name := range want {
			c.Delete(Scripts, name)
		}
	})
	f.reopen()
	f.expect(Scripts, nil)
	f.expect(Functions, map[string]string{"": "of another group"})
	if n := f.compact(); n != 1 {
		t.Errorf("%d items are left, want one", n)
	}
}

func TestShortNamesComeInOrderWithWhatTheyOwn(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	want := []Row{{Name: "", Owns: 40}, {Name: "\x00"}, {Name: "a", Owns: 1 << 40}, {Name: "a\x00"}, {Name: "\xff"}}
	f.commit(func(c *Changes) {
		for _, row := range slices.Backward(want) {
			c.Put(Databases, row)
		}
	})
	snapshot := f.snapshot()
	defer snapshot.Close()
	var got []Row
	check(t, snapshot.Scan(Databases, func(row Row) error {
		got = append(got, Row{Name: row.Name, Owns: row.Owns})
		return nil
	}))
	if !slices.EqualFunc(got, want, func(a, b Row) bool { return a.Name == b.Name && a.Owns == b.Owns }) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestLongValueLeavesNoPiecesBehind(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for i, step := range []struct{ size, pieces int }{
		{pieceSize - 1, 1}, {pieceSize, 2}, {50*pieceSize - 1, 50}, {2*pieceSize + 7, 3}, {0, 1}, {3 * pieceSize, 4},
	} {
		want := map[string]string{"row": noise(step.size)}
		f.put(Scripts, "row", want["row"])
		if i%2 == 0 {
			f.reopen()
		}
		f.expect(Scripts, want)
		if n := f.compact(); n != int64(step.pieces) {
			t.Fatalf("a value of %d bytes has %d pieces, want %d", step.size, n, step.pieces)
		}
		f.expect(Scripts, want)
	}
	f.commit(func(c *Changes) { c.Delete(Scripts, "row") })
	f.expect(Scripts, nil)
	if n := f.compact(); n != 0 {
		t.Errorf("%d pieces outlive their row", n)
	}
}

func TestCommitMayOutgrowATable(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	want := map[string]string{"large": noise(20 << 20)}
	for i := range 100_000 {
		want[fmt.Sprint(i)] = "v"
	}
	f.pauseFolding()
	f.commit(func(c *Changes) {
		for name, value := range want {
			c.Put(Scripts, Row{Name: name, Value: []byte(value)})
		}
	})
	f.reopen()
	f.expect(Scripts, want)
}

func TestLastChangeToARowWins(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put(Scripts, "replaced", "1")
	f.put(Scripts, "deleted", "1")
	f.commit(func(c *Changes) {
		c.Delete(Scripts, "replaced")
		c.Put(Scripts, Row{Name: "replaced", Value: []byte("2")})
		c.Delete(Scripts, "deleted")
		kept := c.Len()
		c.Put(Scripts, Row{Name: "taken back"})
		c.Truncate(kept)
	})
	f.expect(Scripts, map[string]string{"replaced": "2"})
}

func TestDropTakesWhatItsRowsOwnWithIt(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	grandchild, first, parent, last, moved := f.NewBucket(), f.NewBucket(), f.NewBucket(), f.NewBucket(), f.NewBucket()
	f.commit(func(c *Changes) {
		for i := range 10_000 {
			c.Put(parent, Row{Name: fmt.Sprint("row", i)})
		}
		c.Put(parent, Row{Name: "first", Owns: first})
		c.Put(parent, Row{Name: "the last", Owns: last})
		c.Put(parent, Row{Name: "moved", Owns: moved})
		c.Put(first, Row{Name: "child", Owns: grandchild})
		c.Put(last, Row{Name: "child"})
		c.Put(grandchild, Row{Name: "long", Value: []byte(noise(2 * pieceSize))})
		c.Put(moved, Row{Name: "stays", Value: []byte("v")})
	})
	f.reopen()
	f.commit(func(c *Changes) {
		c.Drop(parent)
		c.Delete(parent, "moved")
	})
	f.reopen()
	if n := f.compact(); n != 1 {
		t.Errorf("there are %d items, want one", n)
	}
	f.expect(moved, map[string]string{"stays": "v"})
}

func TestBucketIsNeverHandedOutTwice(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for _, folded := range []bool{true, false} {
		if !folded {
			f.pauseFolding()
		}
		g := f.NewBucket()
		f.commit(func(c *Changes) { c.Drop(g) })
		f.reopen()
		if next := f.NewBucket(); next <= g {
			t.Errorf("folded=%v: got group %d after %d", folded, next, g)
		}
	}
}

func TestSnapshotIgnoresWhatComesLater(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.SetPolicy(No)
	g := f.NewBucket()
	want := map[string]string{"short": "1", "long": noise(3 * pieceSize)}
	var c Changes
	for name, value := range want {
		c.Put(g, Row{Name: name, Value: []byte(value)})
	}
	f.Append(&c)
	snapshot := f.snapshot()
	defer snapshot.Close()

	f.put(g, "long", "2")
	f.put(g, "new", "2")
	f.expect(g, map[string]string{"short": "1", "long": "2", "new": "2"})
	f.commit(func(c *Changes) { c.Drop(g) })
	f.compact()
	expectRows(t, snapshot, g, want)
}

func TestWritersAreSlowedByDegreesWhileFoldingIsBehind(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.SetPolicy(No)
	f.SetMaxMemory(1)
	f.pauseFolding()
	defer func() { check(t, f.foldBacklog()) }() // or a failed test could not close the store
	var delays []time.Duration
	for !f.journal.full() {
		delays = append(delays, f.journal.delay(entry{changes: parts{make([]byte, 100)}}))
		f.put(Scripts, "row", string(make([]byte, f.buffers.foldSize())))
	}
	if slowed := delays[easyBacklog+1:]; slowed[0] != 0 || !slices.IsSorted(delays) || len(slices.Compact(slowed)) != maxBacklog-easyBacklog {
		t.Errorf("as the backlog grows, the delays are %v", delays)
	}

	var c Changes
	c.Put(Scripts, Row{Name: "row", Value: make([]byte, 1<<20)})
	first, _ := f.Append(&c)
	// Only a committer that goes on waiting takes one false signal after another.
	for range 3 {
		select {
		case f.journal.segmentRemoved <- struct{}{}:
		case <-time.After(patience):
			t.Fatal("the committer does not wait for room")
		}
	}
	for size := 0; ; size += c.Len() {
		if _, behind := f.Append(&c); behind {
			break
		} else if int64(size) > f.buffers.batchSize() {
			t.Fatalf("a writer is not slowed with %d bytes waiting", size)
		}
	}
	if synced := Seq(f.committer.synced.Load()); synced >= first {
		t.Fatalf("batch %d was written although the backlog is full", synced)
	}
	check(t, f.foldOldest())
	check(t, f.WaitSynced(f.Latest()))
}

func TestManySmallChangesFillASegmentAsFewLargeOnesDo(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.SetMaxMemory(1)
	f.pauseFolding()
	var c Changes
	for i := 0; int64(c.Len()) < f.buffers.foldSize()/3; i++ {
		c.Put(Scripts, Row{Name: fmt.Sprint(i)})
	}
	seq, _ := f.Append(&c)
	check(t, f.WaitSynced(seq))
	if f.journal.sealedCount() != 1 {
		t.Error("the segment is still open")
	}
}

func TestFailureOfEitherHalfStopsTheStore(t *testing.T) {
	t.Parallel()
	for _, sub := range []string{journalDir, rowsDir} {
		t.Run(sub, func(t *testing.T) {
			f := newFixture(t)
			f.put(Scripts, "before", "v")
			// A link to itself fails every use of the path, even for root.
			path := filepath.Join(f.dir, sub)
			check(t, errors.Join(os.Rename(path, path+".aside"), os.Symlink(path, path)))
			var c Changes
			c.Put(Functions, Row{Name: "during"})
			f.Append(&c)
			if _, err := f.Snapshot(); err == nil {
				t.Fatal("got a snapshot")
			}
			check(t, errors.Join(os.Remove(path), os.Rename(path+".aside", path)))

			c.Put(Scripts, Row{Name: "after"})
			if seq, _ := f.Append(&c); f.WaitSafe(seq) == nil {
				t.Error("a commit was acknowledged after the failure")
			}
			if err := f.Close(); !errors.Is(err, syscall.ELOOP) {
				t.Errorf("Close returned %v, want the failure", err)
			}
			f.Store = nil
			f.reopen()
			f.expect(Scripts, map[string]string{"before": "v"})
		})
	}
}
