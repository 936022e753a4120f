package testbed

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/moonsett/moonsett/internal/safefile"
)

var builds = map[bool]func() (string, error){
	false: sync.OnceValues(func() (string, error) { return build(false) }),
	true:  sync.OnceValues(func() (string, error) { return build(true) }),
}

// Build builds the moonsett command, once in a process, and returns its path.
func Build(race bool) (string, error) { return builds[race]() }

// build keeps the binary in the user's cache, where the next run finds it up to
// date. No test is the last, so none could remove a temporary one.
func build(race bool) (string, error) {
	root, err := ModuleRoot()
	if err != nil {
		return "", err
	}
	dir, unlock, err := lockCache(fmt.Sprintf("build-%.8x", sha256.Sum256(fmt.Append(nil, root, race))))
	if err != nil {
		return "", err
	}
	defer unlock()
	path := filepath.Join(dir, "moonsett")
	return path, compile(root, path, race)
}

// lockCache holds a folder of the user's cache, since the tests of other packages run at the same time.
func lockCache(name string) (dir string, unlock func(), err error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = os.TempDir()
	}
	dir = filepath.Join(cache, "moonsett", name)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", nil, err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return "", nil, err
	}
	unlock = func() { _ = safefile.Unlock(lock) } // it was only read
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		unlock()
		return "", nil, fmt.Errorf("lock %s: %w", dir, err)
	}
	return dir, unlock, nil
}

// compile builds the moonsett command of the module in root.
func compile(root, path string, race bool) error {
	cmd := exec.Command("go", "build", "-buildvcs=false", "-race="+strconv.FormatBool(race), "-o", path, "./cmd/moonsett")
	cmd.Dir = root
	if race {
		cmd.Args = slices.Insert(cmd.Args, 2, "-pgo=off") // or every package would be compiled once more
		cmd.Env = append(os.Environ(), "CGO_ENABLED=1")
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build moonsett: %w\n%s", err, out)
	}
	return nil
}

// ModuleRoot returns the folder of go.mod, for a test that runs the go command
// there. It also lists the folders below. go test sees that, and so does not
// reuse the test's result once a source file has changed.
func ModuleRoot() (string, error) {
	goMod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("go env GOMOD: %w", err)
	}
	root := filepath.Dir(strings.TrimSpace(string(goMod)))
	return root, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path != root && entry.IsDir() && strings.HasPrefix(entry.Name(), ".") {
			return fs.SkipDir
		}
		return nil
	})
}

// Scaled returns the size of a test's workload: full, or underRace if the test
// runs under the race detector, which makes it several times slower.
func Scaled(full, underRace int) int {
	if raceEnabled() {
		return underRace
	}
	return full
}

// raceEnabled reports whether this process runs under the race detector.
func raceEnabled() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
