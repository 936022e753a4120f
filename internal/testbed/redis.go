package testbed

import (
	"context"
	"net"
	"os"
	"os/exec"
	"strconv"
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

// Missing ends a test that needs something which is not installed, as Require does.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is not installed", what)
	}
	t.Skipf("%s is not installed", what)
}

// FreePort returns a loopback port that was free a moment ago.
func FreePort() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	_, port, _ := net.SplitHostPort(l.Addr().String())
	return port, l.Close()
}

// StartRedis starts a real redis-server that lasts until the test ends, and
// returns its address. It stores nothing unless args say so.
func StartRedis(t testing.TB, args ...string) (addr string) {
	t.Helper()
	path, dir := Require(t, "redis-server"), t.TempDir()
	// Another test may take the port first.
	const tries = 5
	for range tries {
		port, err := FreePort()
		if err != nil {
			t.Fatal(err)
		}
		cmd := exec.CommandContext(t.Context(), path,
			append([]string{"--bind", "127.0.0.1", "--port", port, "--dir", dir, "--save", ""}, args...)...)
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		running, exited := context.WithCancel(context.Background())
		go func() {
			_ = cmd.Wait() // it is killed in the end
			exited()
		}()
		t.Cleanup(func() { <-running.Done() })

		addr = net.JoinHostPort("127.0.0.1", port)
		Eventually(t, "redis-server answers", func() bool { return running.Err() != nil || servedBy(addr, cmd.Process.Pid) })
		if running.Err() == nil {
			return addr
		}
	}
	t.Fatalf("redis-server %q does not start", args)
	return ""
}

func servedBy(addr string, pid int) bool {
	c, err := Connect(addr)
	if err != nil {
		return false
	}
	defer c.Close()
	info, err := c.Do("INFO")
	return err == nil && info.Fits(`…process_id:`+strconv.Itoa(pid)+`\r…loading:0…`)
}
