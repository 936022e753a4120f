package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"
)

// expectRefusal closes the store, damages its folder, and expects every attempt
// to open it to fail with an error that contains want.
func (f *fixture) expectRefusal(want string, damage func() error) {
	f.t.Helper()
	f.close()
	check(f.t, damage())
	for range 2 {
		s, err := Open(f.dir, quiet)
		f.Store = s
		if err == nil || !strings.Contains(err.Error(), want) {
			f.t.Fatalf("Open returned %v, want an error with %q", err, want)
		}
	}
}

func TestMissingPartIsRefused(t *testing.T) {
	t.Parallel()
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
	t.Parallel()
	f := newFixture(t)
	f.put(Scripts, "row", noise(1<<16))
	f.expectRefusal("checksum", func() error {
		tables, err := filepath.Glob(filepath.Join(f.dir, rowsDir, "*", "*.sst"))
		check(t, err)
		data, err := os.ReadFile(tables[0])
		check(t, err)
		data[len(data)/2] ^= 1
		return os.WriteFile(tables[0], data, privateFile)
	})
}

func TestRunThatACrashLeftUnlistedIsRemoved(t *testing.T) {
	t.Parallel()
	f, want := newUnfolded(t)
	f.close()
	for _, name := range []string{"000002", "000099"} {
		check(t, os.CopyFS(filepath.Join(f.dir, rowsDir, name), fstest.MapFS{"000001.sst": {Data: []byte("half")}}))
	}
	f.reopen()
	f.expect(Scripts, want)
	f.expectOnlyListedRuns()
}

func (f *fixture) expectOnlyListedRuns() {
	f.t.Helper()
	found, err := filepath.Glob(filepath.Join(f.dir, rowsDir, "0*"))
	if listed := f.rows.current().runs; err != nil || len(found) != len(listed) {
		f.t.Errorf("%d runs are listed, and the folder has %q (%v)", len(listed), found, err)
	}
}

func TestFirstStartThatWasCutShortIsRepeated(t *testing.T) {
	t.Parallel()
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
	t.Parallel()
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
	t.Parallel()
	f := newFixture(t)
	if _, err := Open(f.dir, quiet); !errors.Is(err, ErrLocked) {
		t.Fatalf("got %v, want ErrLocked", err)
	}
	f.put(Scripts, "row", "v")
	f.reopen()
	f.expect(Scripts, map[string]string{"row": "v"})
}
