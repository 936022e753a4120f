package safefile

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
)

// writing returns a fill that writes text, and then returns outcome.
func writing(text string, outcome error) func(io.Writer) error {
	return func(w io.Writer) error {
		_, err := io.WriteString(w, text)
		return errors.Join(err, outcome)
	}
}

func expectOnlyFile(t *testing.T, path, want string) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Errorf("the file holds %q (%v), not %q", got, err, want)
	}
	if entries, err := os.ReadDir(filepath.Dir(path)); err != nil || len(entries) != 1 {
		t.Errorf("the folder holds %v (%v)", entries, err)
	}
}

func TestFailedWriteLeavesTheOldFile(t *testing.T) {
	t.Parallel()
	path, failure := filepath.Join(t.TempDir(), "file"), errors.New("no more")
	if err := Write(path, writing("old", nil)); err != nil {
		t.Fatal(err)
	}
	if err := Write(path, writing("half", failure)); !errors.Is(err, failure) {
		t.Errorf("Write returned %v", err)
	}
	expectOnlyFile(t, path, "old")
}

func TestWriteGoesThroughALinkAndIsPrivate(t *testing.T) {
	t.Parallel()
	target, link := filepath.Join(t.TempDir(), "file"), filepath.Join(t.TempDir(), "link")
	if err := errors.Join(os.WriteFile(target, nil, 0o644), os.Symlink(target, link), Write(link, writing("new", nil))); err != nil {
		t.Fatal(err)
	}
	expectOnlyFile(t, target, "new")
	if info, err := os.Stat(target); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the file is %v (%v)", info, err)
	}
}

func TestMakeDirMakesAllThatIsMissing(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "a", "b")
	file := filepath.Join(dir, "file")
	if err := errors.Join(MakeDir(dir), MakeDir(dir), Write(file, writing("text", nil))); err != nil {
		t.Fatal(err)
	}
	if info, err := os.Stat(filepath.Dir(dir)); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("the parent is %v, %v", info, err)
	}
	if MakeDir(file) == nil {
		t.Error("a file passed for a folder")
	}
}
