//go:build long && !race

package main

import (
	"crypto/sha256"
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestUnpackedArchiveDoesTheMainJob(t *testing.T) {
	tar, out := testbed.Require(t, "tar"), t.TempDir()
	t.Chdir(moduleRoot(t))
	check(t, release(out, []string{runtime.GOOS + "/" + runtime.GOARCH}))
	name := fmt.Sprintf("moonsett-%s-%s-%s", config.Version, runtime.GOOS, runtime.GOARCH)
	sum := fmt.Sprintf("%x  %s.tar.gz\n", sha256.Sum256([]byte(read(t, out, name+".tar.gz"))), name)
	if got := read(t, out, "SHA256SUMS"); got != sum {
		t.Errorf("SHA256SUMS holds %q, want %q", got, sum)
	}

	command(t, out, tar, "xzf", name+".tar.gz")
	dir := filepath.Join(out, name)
	program := filepath.Join(dir, "moonsett")
	read(t, dir, "docs/operations.md")
	if runtime.GOOS == "linux" {
		read(t, dir, "moonsett.service")
		file, err := elf.Open(program)
		check(t, err)
		if file.Section(".interp") != nil {
			t.Error("the program is linked dynamically")
		}
		check(t, file.Close())
	}
	doMainJob(t, program, filepath.Join(dir, "moonsett.conf"))
}

func TestInstallFromACloneDoesTheMainJob(t *testing.T) {
	git := testbed.Require(t, "git")
	root := moduleRoot(t)
	dir := t.TempDir()
	if _, err := os.Stat(filepath.Join(root, ".git")); err != nil {
		t.Skip("the module is not a git checkout")
	}
	command(t, dir, git, "clone", "--quiet", "--depth=1", "file://"+root, "clone")
	t.Setenv("GOBIN", filepath.Join(dir, "bin"))
	// Built as the archive is, it finds its packages compiled.
	t.Setenv("CGO_ENABLED", "0")
	command(t, filepath.Join(dir, "clone"), "go", "install", "-trimpath", "./cmd/moonsett")
	check(t, os.RemoveAll(filepath.Join(dir, "clone")))
	doMainJob(t, filepath.Join(dir, "bin", "moonsett"))
}

// doMainJob runs a script and a transaction and takes a lock, and finds them all
// again after a crash.
func doMainJob(t *testing.T, program string, args ...string) {
	t.Helper()
	srv := testbed.Launch{Program: program}.Start(t, args...)
	c := srv.Dial()
	sha := c.Do("SCRIPT", "LOAD", "return redis.call('incrby', KEYS[1], ARGV[1])").Text
	c.Expect(":5", "EVALSHA", sha, "1", "n", "5")
	c.Expect("+OK", "MULTI")
	c.Expect("+QUEUED", "INCR", "n")
	c.Expect("+QUEUED", "RPUSH", "jobs", "a")
	c.Expect("[:6 :1]", "EXEC")
	token := c.Do("LOCK.ACQUIRE", "report", "me", "600000").Int()

	srv.Restart()
	c = srv.Dial()
	c.Expect(":7", "EVALSHA", sha, "1", "n", "1")
	c.Expect(`"a"`, "LPOP", "jobs")
	c.Expect("$nil", "LOCK.ACQUIRE", "report", "you", "600000")
	c.Expect(":1", "LOCK.RELEASE", "report", "me")
	if next := c.Do("LOCK.ACQUIRE", "report", "you", "600000").Int(); token <= 0 || next <= token {
		t.Errorf("the fencing token went from %d to %d", token, next)
	}
	if status := srv.Terminate(); status != 0 {
		t.Errorf("exit status %d", status)
	}
}

func moduleRoot(t *testing.T) string {
	t.Helper()
	root, err := testbed.ModuleRoot()
	check(t, err)
	return root
}

func command(t *testing.T, dir, program string, args ...string) {
	t.Helper()
	cmd := exec.Command(program, args...)
	cmd.Dir = dir
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
}
