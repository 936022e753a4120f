package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// newUnfolded returns a store whose entry 1 is folded. Entries 2 and 3 are in one segment,
// and 4 is in the next.
func newUnfolded(t *testing.T) (f *fixture, rows map[string]string) {
	t.Helper()
	f = newFixture(t)
	rows = map[string]string{"1": "v", "2": noise(2 * preallocation), "3": noise(100), "4": noise(1000)}
	f.put(Scripts, "1", rows["1"])
	f.pauseFolding()
	f.put(Scripts, "2", rows["2"])
	f.put(Scripts, "3", rows["3"])
	f.journal.seal()
	f.put(Scripts, "4", rows["4"])
	return f, rows
}

func (f *fixture) segmentPath(first Seq) string {
	return segmentPath(filepath.Join(f.dir, journalDir), first)
}

func (f *fixture) editSegment(first Seq, edit func(data []byte) []byte) error {
	data, err := os.ReadFile(f.segmentPath(first))
	if err != nil {
		return err
	}
	return os.WriteFile(f.segmentPath(first), edit(data), privateFile)
}

func (f *fixture) editMarks(edit func(*watermarks)) {
	f.t.Helper()
	p, err := readProgress(f.dir)
	check(f.t, err)
	check(f.t, p.start())
	check(f.t, errors.Join(p.note(edit), p.close()))
}

func TestUnfinishedLastEntryIsDropped(t *testing.T) {
	t.Parallel()
	for name, tear := range map[string]func([]byte) []byte{
		"an empty file":    func([]byte) []byte { return nil },
		"half a header":    func(data []byte) []byte { return data[:entryHeaderSize/2] },
		"half the changes": func(data []byte) []byte { return data[:500] },
		"a hole":           func(data []byte) []byte { clear(data[512:1024]); return data },
		"all but a header": func(data []byte) []byte { clear(data[:entryHeaderSize]); return data },
	} {
		t.Run(name, func(t *testing.T) {
			f, want := newUnfolded(t)
			f.close()
			check(t, f.editSegment(4, tear))
			f.expectRefusal("ends before entry 4", func() error { return nil })
			// A crash would have come before the entry was marked as synced.
			f.editMarks(func(m *watermarks) { m.Synced = 3 })
			delete(want, "4")
			f.reopen()
			f.expect(Scripts, want)

			// The next entry takes its number.
			f.pauseFolding()
			want["5"] = "v"
			f.put(Scripts, "5", want["5"])
			f.reopen()
			f.expect(Scripts, want)
		})
	}
}

func TestDamageBeforeTheJournalsEndIsRefusedWithoutTheMarks(t *testing.T) {
	t.Parallel()
	for want, damage := range map[string]func(*fixture) error{
		"entry 2 is missing": func(f *fixture) error { return os.Remove(f.segmentPath(2)) },
		"entry 3 is missing": func(f *fixture) error {
			return f.editSegment(2, func(data []byte) []byte { return data[:2*preallocation+100] })
		},
		"entry 2 fails its checksum": func(f *fixture) error {
			return f.editSegment(2, func(data []byte) []byte { data[preallocation] ^= 1; return data })
		},
	} {
		t.Run(want, func(t *testing.T) {
			f, _ := newUnfolded(t)
			f.expectRefusal(want, func() error { return errors.Join(damage(f), os.Remove(filepath.Join(f.dir, progressFile))) })
		})
	}
}

func TestDamageAfterTheSyncIsNotFolded(t *testing.T) {
	t.Parallel()
	f, _ := newUnfolded(t)
	check(t, f.editSegment(2, func(data []byte) []byte { return data[:2*preallocation+100] }))
	if err := f.foldBacklog(); err == nil || f.rows.current().folded != 1 {
		t.Errorf("the fold gives %v, and reaches entry %d", err, f.rows.current().folded)
	}
}

func TestFoldedSegmentsGoAndDoNoHarmIfTheyComeBack(t *testing.T) {
	t.Parallel()
	f, want := newUnfolded(t)
	old, err := os.ReadFile(f.segmentPath(2))
	check(t, err)
	want["2"] = "newer"
	f.put(Scripts, "2", want["2"])
	check(t, f.foldBacklog())
	f.close()
	check(t, os.WriteFile(f.segmentPath(2), old, privateFile))
	f.reopen()
	f.expect(Scripts, want)
	if files, err := os.ReadDir(f.journal.dir); err != nil || len(files) > 0 {
		t.Errorf("the journal still has %v (%v)", files, err)
	}
}

func TestMostShortEntriesLeaveTheFilesSizeAlone(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.pauseFolding()
	var sizes []int64
	want := map[string]string{}
	for i := range 200 {
		want[fmt.Sprint(i)] = noise(3000 + i)
		f.put(Scripts, fmt.Sprint(i), want[fmt.Sprint(i)])
		info, err := os.Stat(f.segmentPath(1))
		check(t, err)
		sizes = append(sizes, info.Size())
	}
	if sizes = slices.Compact(sizes); len(sizes) > 10 || slices.Max(sizes) > f.journal.open.size()+preallocation {
		t.Errorf("the file has had the sizes %d", sizes)
	}
	f.reopen()
	f.expect(Scripts, want)
}
