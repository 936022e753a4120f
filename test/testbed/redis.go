package testbed

import (
	"os"
	"os/exec"
	"testing"
)

// Require returns the path of a program. If it is not installed the test is
// skipped, or fails if the variable CI is set.
func Require(t testing.TB, program string) string {
	t.Helper()
	path, err := exec.LookPath(program)
	if err != nil {
		Missing(t, program)
	}
	return path
}

// Missing skips a test that needs something which is not installed, or fails it
// if the variable CI is set.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is not installed", what)
	}
	t.Skipf("%s is not installed", what)
}

// StartRedis starts a real redis-server that lasts until the test ends, and
// returns its address. It stores nothing unless args say so.
func StartRedis(t testing.TB, args ...string) (addr string) {
	t.Helper()
	command := []string{Require(t, "redis-server"), "--bind", "127.0.0.1", "--save", ""}
	p, err := SpawnServer(t.TempDir(), append(command, args...)...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Kill)
	return p.Addr
}
