package store

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dgraph-io/badger/v4"
)

// An image is a store's files as a kill leaves them, by their paths within it.
type image map[string]imageFile

type imageFile struct {
	data []byte // without the zeros at its end
	size int64
}

// takeImage needs a store that is at rest, and small.
func takeImage(f *fixture) image {
	f.t.Helper()
	im := image{}
	check(f.t, fs.WalkDir(os.DirFS(f.dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		file, err := os.Open(filepath.Join(f.dir, name))
		check(f.t, err)
		info, err := file.Stat()
		check(f.t, err)
		data := make([]byte, min(info.Size(), 64<<10))
		_, err = file.ReadAt(data, 0)
		im[name] = imageFile{bytes.TrimRight(data, "\x00"), info.Size()}
		return errors.Join(err, file.Close())
	}))
	return im
}

func (im image) write(t *testing.T) (dir string) {
	t.Helper()
	dir = t.TempDir()
	check(t, os.Mkdir(filepath.Join(dir, journalDir), privateDir))
	for name, file := range im {
		path := filepath.Join(dir, name)
		check(t, errors.Join(os.MkdirAll(filepath.Dir(path), privateDir), os.WriteFile(path, file.data, privateFile), os.Truncate(path, file.size)))
	}
	return dir
}

// killedImage has rows in three runs, and in the journal alone.
func killedImage(t *testing.T) (im image, rows map[string]string) {
	t.Helper()
	f := newFixture(t)
	rows = map[string]string{}
	for _, step := range []func(){f.reopen, f.reopen, f.pauseFolding, func() {}} {
		for range 3 {
			name := fmt.Sprint("row", len(rows))
			rows[name] = noise(3000 + len(rows))
			f.put(Scripts, name, rows[name])
		}
		step()
	}
	return takeImage(f), rows
}

var allDamage = flag.Bool("all-damage", false, "try every kind of damage on every file")

var damages = map[string]func(path string, data []byte) error{
	"missing":       func(path string, _ []byte) error { return os.Remove(path) },
	"empty":         func(path string, _ []byte) error { return os.Truncate(path, 0) },
	"half":          func(path string, data []byte) error { return os.Truncate(path, int64(len(data)/2)) },
	"a byte short":  func(path string, data []byte) error { return os.Truncate(path, int64(len(data)-1)) },
	"first flipped": func(path string, data []byte) error { return flip(path, data, 0) },
	"flipped":       func(path string, data []byte) error { return flip(path, data, len(data)/2) },
	"last flipped":  func(path string, data []byte) error { return flip(path, data, len(data)-1) },
}

func flip(path string, data []byte, at int) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteAt([]byte{^data[at]}, int64(at))
	return errors.Join(err, f.Close())
}

func TestDamagedFileStopsTheStartOrCostsNothing(t *testing.T) {
	t.Parallel()
	im, rows := killedImage(t)
	for name, file := range im {
		if len(file.data) == 0 || filepath.Base(name) == lockFile {
			continue
		}
		for how, damage := range damages {
			// It is in the files that are appended to that the place matters.
			appended := isLog(name) || filepath.Base(name) == badger.ManifestFilename
			if !*allDamage && !appended && how != "missing" && how != "half" && how != "flipped" {
				continue
			}
			t.Run(name+" "+how, func(t *testing.T) {
				f := &fixture{t: t, dir: im.write(t)}
				check(t, damage(filepath.Join(f.dir, name), file.data))
				f.expectAllOrBlame(rows, name)
			})
		}
	}
}

func isLog(name string) bool { return filepath.Ext(name) == segmentExt }

func holdsData(name string) bool {
	return isLog(name) || strings.HasPrefix(name, rowsDir)
}

// expectAllOrBlame opens a store in which one file is damaged.
func (f *fixture) expectAllOrBlame(rows map[string]string, name string) {
	f.t.Helper()
	var err error
	if f.Store, err = Open(f.dir, quiet); err == nil {
		defer f.close()
		f.expect(Scripts, rows)
		if holdsData(name) {
			f.t.Error("the damage was not noticed")
		}
		return
	}
	// A log is known by what it lacks.
	culprit := name
	if isLog(name) || !holdsData(name) {
		culprit, _, _ = strings.Cut(name, "/")
	}
	if text := err.Error(); !strings.Contains(text, culprit) || !strings.Contains(text, "damaged") && !strings.Contains(text, "missing") {
		f.t.Errorf("the cause is not clear from: %v", err)
	}
}

func TestEveryByteOfATableIsChecked(t *testing.T) {
	t.Parallel()
	im, _ := killedImage(t)
	data := im[filepath.Join(rowsDir, "000001", "000001"+tableExt)].data
	_, err := checkTable(data)
	check(t, err)
	for i := range data {
		if _, err := checkTable(data[:i]); err == nil {
			t.Fatalf("the first %d bytes pass", i)
		}
		data[i] ^= 1 << (i % 8)
		if _, err := checkTable(data); err == nil {
			t.Fatalf("a flip in byte %d passes", i)
		}
		data[i] ^= 1 << (i % 8)
	}
}

func TestEarlierIndexIsRefused(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	path := filepath.Join(f.dir, rowsDir, indexFile)
	earlier, err := os.ReadFile(path)
	check(t, err)
	f.put(Scripts, "row", "v")
	f.expectRefusal("which was once folded", func() error { return os.WriteFile(path, earlier, privateFile) })
	if _, err := os.Stat(filepath.Join(f.dir, rowsDir, "000001")); err != nil {
		t.Errorf("the refusal has cost the run: %v", err)
	}
}

func TestDamageThatComesWhileTheStoreIsOpenIsNotCopied(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.put(Scripts, "row", noise(3000))
	f.pauseFolding()
	path := filepath.Join(f.dir, rowsDir, "000001", "000001"+tableExt)
	data, err := os.ReadFile(path)
	check(t, errors.Join(err, damages["flipped"](path, data)))
	if _, err := f.mergeAllLocked(t.Context(), 0, 0); err == nil || !strings.Contains(err.Error(), path+" is damaged") {
		t.Errorf("the compaction gives %v", err)
	}
	f.put(Scripts, "the store goes on", "v")
}

func TestOtherFoldersAreLeftAlone(t *testing.T) {
	t.Parallel()
	f := &fixture{t: t, dir: t.TempDir()}
	path := filepath.Join(f.dir, "cluster", "00001"+logExt)
	check(t, errors.Join(os.Mkdir(filepath.Dir(path), privateDir), os.WriteFile(path, nil, 0o400)))
	f.reopen()
	f.put(Scripts, "row", "v")
	check(t, f.Compact(t.Context()))
	f.reopen()
	f.close()
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o400 {
		t.Errorf("the file is now %v, %v", info, err)
	}
}
