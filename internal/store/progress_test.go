package store

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestProgressSurvivesAKillBetweenItsTwoStores(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.pauseFolding()
	path := filepath.Join(f.dir, progressFile)
	var files [][]byte
	for range 3 {
		f.put(Scripts, "row", "v")
		data, err := os.ReadFile(path)
		check(t, err)
		files = append(files, data)
	}
	f.close()
	for behind, accepted := range []bool{true, true, false} {
		copy(files[2], files[2-behind][:syncedSize])
		check(t, os.WriteFile(path, files[2], privateFile))
		if p, err := readProgress(f.dir); (err == nil) != accepted || accepted && p.marks.Synced != 3 {
			t.Errorf("%d behind its checksum, it reads as %+v, %v", behind, p, err)
		}
	}
}

func TestProgressIsWrittenIfItsMappingFails(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.pauseFolding()
	check(t, os.Truncate(filepath.Join(f.dir, progressFile), 0))
	f.put(Scripts, "row", "v")
	if p, err := readProgress(f.dir); err != nil || p.marks.Synced != 1 {
		t.Errorf("it reads as %+v, %v", p, err)
	}
}

func TestMappedFileThatCannotBeReadIsAnError(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "file")
	check(t, os.WriteFile(path, []byte(noise(100)), privateFile))
	err := mapFile(path, func(data []byte) error {
		check(t, os.Truncate(path, 0))
		return catchFault(func() error {
			_, err := parseSegment(data, 1)
			return err
		})
	})
	if !errors.Is(err, errFault) {
		t.Errorf("got %v", err)
	}
}
