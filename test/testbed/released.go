package testbed

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
)

// release is the commit of the last release.
const release = "201a1f7458c5e498530827ba9d40c75d2260e609"

var (
	errNoHistory = errors.New("the git history lacks the last release, commit " + release)
	released     = sync.OnceValues(buildReleased)
)

// Released returns the path of the last release's moonsett command, which has no race detector.
// Without the history to build it from, as in a shallow clone, it skips the test even under CI.
func Released(t testing.TB) string {
	t.Helper()
	path, err := BuildReleased()
	if errors.Is(err, errNoHistory) {
		t.Skip(err)
	} else if err != nil {
		t.Fatal(err)
	}
	return path
}

// BuildReleased builds the last release's moonsett command, unless the user's cache has it,
// and returns its path.
func BuildReleased() (string, error) { return released() }

func buildReleased() (string, error) {
	if exec.Command("git", "cat-file", "-e", release+"^{commit}").Run() != nil {
		return "", errNoHistory
	}
	dir, unlock, err := lockCache("release-" + release)
	if err != nil {
		return "", err
	}
	defer unlock()
	path, source := filepath.Join(dir, "moonsett"), filepath.Join(dir, "source")
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	if err := checkOut(source); err != nil {
		return "", fmt.Errorf("check out %s: %w", release, err)
	}
	// A build that is cut short must not be taken for a whole one.
	draft := filepath.Join(source, "moonsett")
	if err := compile(source, draft, false); err != nil {
		return "", err
	}
	return path, errors.Join(os.Rename(draft, path), os.RemoveAll(source))
}

// checkOut makes dir a copy of the release's files.
func checkOut(dir string) error {
	root, err := ModuleRoot()
	if err != nil {
		return err
	}
	data, err := exec.Command("git", "-C", root, "archive", "--format=zip", release).Output()
	if err != nil {
		return err
	}
	archive, err := zip.NewReader(bytes.NewReader(data), int64(len(data)))
	if err != nil {
		return err
	}
	return errors.Join(os.RemoveAll(dir), os.CopyFS(dir, archive))
}
