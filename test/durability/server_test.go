//go:build long && !race

package durability

import (
	"errors"
	"flag"
	"fmt"
	"hash/crc64"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

var (
	program = flag.String("program", "", "the path of the moonsett command to test, if not this version")
	seed    = flag.Uint64("seed", 0, "the seed of the random choices; 0 picks one")

	chosenSeed = sync.OnceValue(func() uint64 {
		if *seed == 0 {
			return rand.Uint64()
		}
		return *seed
	})
)

// newRand gives a subtest the same numbers whichever others run.
func newRand(t *testing.T) *rand.Rand {
	t.Helper()
	t.Logf("-seed %d", chosenSeed())
	return rand.New(rand.NewPCG(chosenSeed(), crc64.Checksum([]byte(t.Name()), crc64.MakeTable(crc64.ISO))))
}

// A server has a loopback address of its own, and a store, which outlast its process.
type server struct {
	*testbed.Process
	t       *testing.T
	ip, dir string
	args    []string
	disk    *testbed.LoopDisk // holds the store, unless nil
}

const (
	port     = "7000"
	diskSize = 1 << 30
)

var (
	servers atomic.Int32
	// network keeps runs apart that share the machine.
	network = 1 + rand.N(250)
)

func newServer(t *testing.T, disk *testbed.LoopDisk, args ...string) *server {
	t.Helper()
	testbed.Require(t, "strace")
	dir, err := filepath.EvalSymlinks(t.TempDir()) // strace shows real paths
	if err != nil {
		t.Fatal(err)
	}
	n := servers.Add(1)
	s := &server{t: t, ip: fmt.Sprintf("127.%d.%d.%d", network, n/250%256, 1+n%250), dir: dir, args: args, disk: disk}
	t.Cleanup(func() {
		s.kill()
		if t.Failed() && s.Process != nil {
			t.Logf("the end of the last log of %s:\n%s", s.ip, tail(s.Log()))
		}
	})
	return s
}

func tail(log string) string { return log[max(len(log)-3000, 0):] }

func (s *server) addr() string { return net.JoinHostPort(s.ip, port) }

func (s *server) storeDir() string {
	if s.disk != nil {
		return filepath.Join(s.disk.Dir, s.ip)
	}
	return filepath.Join(s.dir, "store")
}

var namespaceRoot = regexp.MustCompile(`^/proc/\d+/root`)

// asOpened returns the path by which strace knows an open file, which differs on a disk.
func asOpened(path string) string { return namespaceRoot.ReplaceAllString(path, "") }

// spawn kills the server if it runs, and starts another.
func (s *server) spawn(wrapper ...string) {
	s.t.Helper()
	s.kill()
	// A store that had lost everything would import what SAVE wrote.
	must(s.t, os.RemoveAll(filepath.Join(s.dir, "dump.rdb")))
	command := []string{
		testbed.Launch{NoRace: true, Program: *program}.Path(s.t), "--bind", s.ip, "--bind-source-addr", s.ip, "--port", port,
		"--store-dir", s.storeDir(), "--loglevel", "debug",
	}
	var err error
	s.Process, err = testbed.Spawn(s.dir, slices.Concat(wrapper, command, s.args)...)
	must(s.t, err)
}

// hold starts a server that waits for Resume, so that strace can see it from its first call.
func (s *server) hold() {
	s.t.Helper()
	s.spawn("sh", "-c", `kill -STOP $$ && exec "$@"`, "sh")
	testbed.Eventually(s.t, "the server is held", func() bool {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.Pid()))
		return strings.Contains(string(status), "(stopped)")
	})
}

func (s *server) start() {
	s.t.Helper()
	s.spawn()
	must(s.t, s.awaitReady())
}

func (s *server) awaitReady() error { return s.AwaitLog("ready to accept connections") }

var crashed = regexp.MustCompile(`panic|fatal error|Assert failed|goroutine \d+ `)

// kill ends the server as kill -9 does. It fails the test if the server had crashed.
func (s *server) kill() {
	s.t.Helper()
	if s.Process == nil {
		return
	}
	s.Kill()
	if at := crashed.FindStringIndex(s.Log()); at != nil {
		s.t.Errorf("the server crashed: %.2000s", s.Log()[at[0]:])
	}
}

// do uses a connection of its own.
func (s *server) do(args ...string) (testbed.Reply, error) {
	c, err := testbed.Connect(s.addr())
	if err != nil {
		return testbed.Reply{}, err
	}
	defer c.Close()
	replies, err := pipeline(c, args)
	if err != nil {
		return testbed.Reply{}, err
	}
	return replies[0], nil
}

// await repeats a command until its reply holds text, or the connection fails.
func (s *server) await(text string, args ...string) (err error) {
	s.t.Helper()
	testbed.Eventually(s.t, fmt.Sprintf("%q answers %q", args, text), func() bool {
		var reply testbed.Reply
		if reply, err = s.do(args...); err != nil {
			return !errors.Is(err, errRefused)
		}
		return strings.Contains(reply.Text, text)
	})
	return err
}

// strace attaches strace to all threads. Its log gets a line as each traced call returns.
func (s *server) strace(args ...string) *testbed.Process {
	s.t.Helper()
	command := []string{"strace", "-f", "-p", fmt.Sprint(s.Pid()), "-o", "/dev/stdout", "-y", "-s", "0", "-e", "signal=STOP", "-e", "status=successful,failed"}
	strace, err := testbed.Spawn(s.dir, append(command, args...)...)
	must(s.t, err)
	s.t.Cleanup(strace.Kill)
	err = strace.AwaitLog(" attached")
	if err != nil && strings.Contains(strace.Log(), "Operation not permitted") {
		testbed.Missing(s.t, "an strace that may attach to a process")
	}
	must(s.t, err)
	return strace
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
