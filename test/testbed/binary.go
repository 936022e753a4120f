package testbed

import (
	"slices"
	"strings"
	"syscall"
	"testing"
)

// A Launch is a way to run the moonsett command.
type Launch struct {
	// NoRace asks for a build without the race detector, even if the test has
	// it. The detector is slow, and does not start under a memory limit.
	NoRace bool
	// Wrapper is a command that turns into the one in its last arguments, as
	// prlimit and strace -D do.
	Wrapper []string
	// Program, if set, is the path of another build to run.
	Program string
}

// A Binary is the moonsett command, run in a folder of its own. Process is its
// latest run. Launch and Args may be changed for the next.
type Binary struct {
	*Process
	Launch
	Args []string
	Dir  string

	t testing.TB
}

// StartBinary runs the moonsett command on a free port until the test ends, and
// waits until it is ready. If the test runs under the race detector, so does the
// server, and a race in it fails the test.
func StartBinary(t testing.TB, args ...string) *Binary {
	t.Helper()
	return Launch{}.Start(t, args...)
}

// Start runs the program that l chooses on a free port until the test ends, and
// waits until it is ready.
func (l Launch) Start(t testing.TB, args ...string) *Binary {
	t.Helper()
	b := &Binary{Launch: l, Args: args, Dir: t.TempDir(), t: t}
	t.Cleanup(func() {
		b.retire()
		if t.Failed() && b.Process != nil {
			const shown = 8 << 10
			t.Logf("the start of the server's last log:\n%.*s", shown, b.Log())
		}
	})
	b.Restart()
	return b
}

// Path returns the path of the program that l runs.
func (l Launch) Path(t testing.TB) string {
	t.Helper()
	if l.Program != "" {
		return l.Program
	}
	path, err := Build(raceEnabled() && !l.NoRace)
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// Restart kills the server if it still runs, and starts another on the same
// data. It has a new address and a new log.
func (b *Binary) Restart() {
	b.t.Helper()
	b.retire()
	b.adopt(SpawnServer(b.Dir, b.command()...))
}

// Respawn kills the server if it still runs, and starts another on the same
// data. It returns at once, while the new server may still be loading.
func (b *Binary) Respawn() {
	b.t.Helper()
	b.retire()
	b.adopt(spawnOnFreePort(b.Dir, b.command()))
}

// Dial connects a new client.
func (b *Binary) Dial() *Client {
	b.t.Helper()
	return Dial(b.t, b.Addr)
}

// AwaitLog waits until the log holds text, and fails the test if it never does.
func (b *Binary) AwaitLog(text string) {
	b.t.Helper()
	if err := b.Process.AwaitLog(text); err != nil {
		b.t.Fatal(err)
	}
}

// Wait waits until the server ends, and returns its exit status: -1 if a signal
// ended it. It fails the test if the server keeps running.
func (b *Binary) Wait() (status int) {
	b.t.Helper()
	status, err := b.Process.Wait()
	if err != nil {
		b.t.Fatal(err)
	}
	return status
}

// Terminate sends SIGTERM, and returns the exit status.
func (b *Binary) Terminate() (status int) {
	b.t.Helper()
	b.Signal(syscall.SIGTERM)
	return b.Wait()
}

func (b *Binary) command() []string {
	b.t.Helper()
	return slices.Concat(b.Wrapper, []string{b.Path(b.t)}, b.Args)
}

func (b *Binary) adopt(p *Process, err error) {
	b.t.Helper()
	b.Process = p
	if err != nil {
		b.t.Fatal(err)
	}
}

// retire ends the latest run. A killed server has no exit status to tell of a
// race, so the log must.
func (b *Binary) retire() {
	b.t.Helper()
	if b.Process == nil {
		return
	}
	b.Kill()
	if _, report, found := strings.Cut(b.Log(), "WARNING: DATA RACE"); found {
		b.t.Errorf("the server has a data race:%s", report)
	}
}
