package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dgraph-io/badger/v4"
)

// expectRefusal closes the store, damages its folder, and expects every attempt
// to open it to fail with an error that contains want.
func (f *fixture) expectRefusal(want string, damage func() error) {
	f.t.Helper()
	f.close()
	check(f.t, damage())
	for range 2 {
		s, err := Open(f.dir, quiet)
		if f.Store = s; err == nil || !strings.Contains(err.Error(), want) {
			f.t.Fatalf("Open returned %v, want an error with %q", err, want)
		}
	}
}

// editJournal changes the journal of a closed store. edit is given the keys of
// one entry's pieces.
func (f *fixture) editJournal(seq Seq, edit func(j *journal, keys [][]byte) error) error {
	j, err := openJournal(filepath.Join(f.dir, journalDir), manifestEnd{}, &disk{dir: f.dir}, quiet)
	if err != nil {
		return err
	}
	keys, err := j.keys(seq, seq+1)
	if err == nil {
		err = edit(j, keys)
	}
	return errors.Join(err, j.db.Close())
}

func (f *fixture) editMarks(edit func(*marks)) {
	f.t.Helper()
	p, err := readProgress(f.dir)
	check(f.t, err)
	check(f.t, p.start())
	check(f.t, errors.Join(p.note(edit), p.close()))
}

// newUnfolded returns a store whose entry 1 is folded. Entries 2 and 3 are not,
// and have three pieces each.
func newUnfolded(t *testing.T) (f *fixture, rows map[string]string) {
	t.Helper()
	f = newFixture(t)
	rows = map[string]string{"1": "v", "2": noise(2 * pieceSize), "3": noise(2*pieceSize + 1)}
	f.put(Scripts, "1", rows["1"])
	f.pauseFolder()
	f.put(Scripts, "2", rows["2"])
	f.put(Scripts, "3", rows["3"])
	return f, rows
}

func TestUnfinishedLastEntryIsDropped(t *testing.T) {
	f, want := newUnfolded(t)
	f.close()
	check(t, f.editJournal(3, func(j *journal, keys [][]byte) error { return j.remove(keys[2:]) }))
	f.expectRefusal("ends before entry 3", func() error { return nil })
	// A crash would have come before the entry was marked as synced.
	f.editMarks(func(m *marks) { m.Synced = 2 })
	delete(want, "3")
	f.reopen()
	f.expect(Scripts, want)

	// The next entry takes its number, and must not mix with its pieces.
	f.pauseFolder()
	want["4"] = noise(pieceSize)
	f.put(Scripts, "4", want["4"])
	f.reopen()
	f.expect(Scripts, want)
}

func TestGapInTheJournalIsRefused(t *testing.T) {
	for name, lost := range map[string]struct {
		seq      Seq
		from, to int
	}{
		"the folded entry":             {1, 0, 1},
		"a whole entry":                {2, 0, 3},
		"the end of an entry":          {2, 2, 3},
		"the middle of the last entry": {3, 1, 2},
	} {
		t.Run(name, func(t *testing.T) {
			f, _ := newUnfolded(t)
			f.expectRefusal(fmt.Sprintf("entry %d is missing", lost.seq), func() error {
				return f.editJournal(lost.seq, func(j *journal, keys [][]byte) error { return j.remove(keys[lost.from:lost.to]) })
			})
		})
	}
}

func TestBadChecksumInTheJournalIsRefused(t *testing.T) {
	f, _ := newUnfolded(t)
	f.expectRefusal("entry 3 fails its checksum", func() error {
		return f.editJournal(3, func(j *journal, keys [][]byte) error {
			return j.update(func(txn *badger.Txn) error { return txn.Set(keys[1], make([]byte, pieceSize)) })
		})
	})
}

func TestJournalOlderThanTheRowsIsRefused(t *testing.T) {
	f := newFixture(t)
	f.put(Scripts, "row", "v")
	f.expectRefusal("ends before entry 1", func() error { return f.editJournal(1, (*journal).remove) })
}

func TestJournalKeepsOnlyTheNewestFoldedEntry(t *testing.T) {
	f, _ := newUnfolded(t)
	f.reopen()
	f.put(Scripts, "4", "v")
	f.snapshot().Close()
	if keys, err := f.journal.keys(0, 5); err != nil || len(keys) != 1 {
		t.Errorf("the journal has %d pieces (%v), want 1", len(keys), err)
	}
}

func TestNewJournalLogsAreNoticed(t *testing.T) {
	f := newFixture(t)
	f.pauseFolder()
	first := f.journal.logs.number
	f.put(Scripts, "row", noise(int(f.journal.db.Opts().MemTableSize)*5/4))
	logs, err := filepath.Glob(filepath.Join(f.dir, journalDir, "*.mem"))
	check(t, err)
	newest, want := filepath.Base(logs[len(logs)-1]), fmt.Sprintf("%05d.mem", f.journal.logs.number-1)
	if f.journal.logs.number == first || newest != want {
		t.Errorf("the newest log is %s, but the folder was last synced for %s", newest, want)
	}
}

func TestMissingPartIsRefused(t *testing.T) {
	for _, part := range []string{journalDir, rowsDir, formatFile} {
		t.Run(part, func(t *testing.T) {
			f := newFixture(t)
			f.put(Scripts, "row", "v")
			path, aside := filepath.Join(f.dir, part), filepath.Join(t.TempDir(), part)
			f.expectRefusal("part of the store is missing", func() error { return os.Rename(path, aside) })

			check(t, os.Rename(aside, path))
			f.reopen()
			f.expect(Scripts, map[string]string{"row": "v"})
		})
	}
}

func TestDamagedTableIsRefused(t *testing.T) {
	f := newFixture(t)
	f.put(Scripts, "row", noise(1<<16))
	f.expectRefusal("checksum", func() error {
		tables, err := filepath.Glob(filepath.Join(f.dir, rowsDir, "*.sst"))
		check(t, err)
		data, err := os.ReadFile(tables[0])
		check(t, err)
		data[len(data)/2] ^= 1
		return os.WriteFile(tables[0], data, privateFile)
	})
}

func TestEmptyLogsDoNotStopAStart(t *testing.T) {
	f, want := newUnfolded(t)
	f.close()
	for _, sub := range []string{journalDir, rowsDir} {
		for _, name := range []string{"00099.mem", "000099.vlog"} {
			check(t, os.WriteFile(filepath.Join(f.dir, sub, name), nil, privateFile))
		}
	}
	f.reopen()
	f.expect(Scripts, want)
}

func TestFirstStartThatWasCutShortIsRepeated(t *testing.T) {
	f := newFixture(t)
	f.close()
	path := filepath.Join(f.dir, formatFile)
	check(t, os.Rename(path, path+".new"))
	f.reopen()
	f.put(Scripts, "row", "v")
	f.reopen()
	f.expect(Scripts, map[string]string{"row": "v"})
}

func TestUnknownFormatIsRefused(t *testing.T) {
	f := newFixture(t)
	for text, want := range map[string]string{
		fmt.Sprintf(formatText, formatVersion+1): "use a newer release",
		fmt.Sprintf(formatText, 0):               "is damaged",
		"":                                       "is damaged",
	} {
		f.expectRefusal(want, func() error { return os.WriteFile(filepath.Join(f.dir, formatFile), []byte(text), privateFile) })
	}
}

func TestFolderOpensOnlyOnce(t *testing.T) {
	f := newFixture(t)
	if _, err := Open(f.dir, quiet); !errors.Is(err, ErrLocked) {
		t.Fatalf("got %v, want ErrLocked", err)
	}
	f.put(Scripts, "row", "v")
	f.reopen()
	f.expect(Scripts, map[string]string{"row": "v"})
}
