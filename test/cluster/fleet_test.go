// These tests run clusters and Sentinel groups as real processes. Each fleet has loopback
// addresses of its own, in a network namespace where the system allows one. With -artifacts,
// the whole logs of a test that fails are kept.
//
// Most have the build tag long. Those without it run beside the tests of other packages, so they
// must bear a busy machine.
package cluster_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

// inNamespace is set in the environment of a test run that has a network of its own.
const inNamespace = "MOONSETT_TEST_NAMESPACE"

func TestMain(m *testing.M) {
	if os.Getenv(inNamespace) != "" {
		os.Exit(m.Run())
	}
	enter := []string{"--net", "--map-root-user", "sh", "-c", `ip link set lo up && exec "$@"`, "sh"}
	if unshare, err := exec.LookPath("unshare"); err == nil && exec.Command(unshare, append(enter, "true")...).Run() == nil {
		err := syscall.Exec(unshare, slices.Concat([]string{unshare}, enter, os.Args), append(os.Environ(), inNamespace+"=1"))
		fmt.Fprintln(os.Stderr, "enter a network namespace:", err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}

const port = "7000"

// A fleet is the servers of one test.
type fleet struct {
	t      *testing.T
	launch testbed.Launch
	// args are given to every node.
	args   []string
	prefix string // of its addresses
	nodes  []*node
	cuts   bool
	moves  int
	// tls, if set, is how do connects.
	tls *tls.Config
}

var (
	fleets = new(atomic.Int32)
	// network keeps runs apart that have to share the machine's loopback.
	network = 1 + rand.N(250)
)

// newFleet runs builds without the race detector, under which a node can be too slow for
// its timeout. Tests that allow for that set launch.
func newFleet(t *testing.T, args ...string) *fleet {
	t.Helper()
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has many loopback addresses")
	}
	return &fleet{t: t, launch: testbed.Launch{NoRace: true}, args: args, prefix: fmt.Sprintf("127.%d.%d.", network, fleets.Add(1)%256)}
}

// A node is a server whose folder and address outlast its process.
type node struct {
	f        *fleet
	ip, dir  string
	args     []string
	password string
	// program is another to run than Moonsett.
	program string

	*testbed.Process
	logs []string // of earlier runs
}

// prepare returns a node that is yet to be started. A config file goes first in args.
func (f *fleet) prepare(args ...string) *node {
	n := &node{f: f, ip: fmt.Sprint(f.prefix, len(f.nodes)+1), dir: f.t.TempDir(), args: args}
	f.nodes = append(f.nodes, n)
	f.t.Cleanup(func() {
		n.kill()
		log := strings.Join(n.logs, "--- a new run ---\n")
		for _, sign := range []string{"WARNING: DATA RACE", "panic: ", "fatal error: "} {
			if _, report, found := strings.Cut(log, sign); found {
				f.t.Errorf("%s says %s%.6000s", n.ip, sign, report)
			}
		}
		if f.t.Failed() {
			if err := os.WriteFile(filepath.Join(f.t.ArtifactDir(), n.ip+".log"), []byte(log), 0o600); err != nil {
				f.t.Error(err)
			}
			f.t.Logf("the end of the log of %s:\n%s", n.ip, log[max(len(log)-4000, 0):])
		}
	})
	return n
}

func (f *fleet) add(args ...string) *node {
	f.t.Helper()
	return f.prepare(args...).start()
}

// addAll starts so many nodes at once.
func (f *fleet) addAll(count int, args ...string) (nodes []*node) {
	f.t.Helper()
	for range count {
		nodes = append(nodes, f.prepare(args...))
	}
	startAll(nodes...)
	return nodes
}

func startAll(nodes ...*node) {
	for _, n := range nodes {
		n.spawn()
	}
	for _, n := range nodes {
		n.awaitLog("eady to accept connections")
	}
}

func (n *node) spawn() {
	t := n.f.t
	t.Helper()
	program := n.program
	if program == "" {
		program = n.f.launch.Path(t)
	}
	own := []string{"--bind", n.ip, "--bind-source-addr", n.ip}
	if n.f.tls == nil {
		own = append(own, "--port", port)
	}
	var err error
	if n.Process, err = testbed.Spawn(n.dir, slices.Concat([]string{program}, n.args[:min(len(n.args), n.files())], n.f.args, n.args[n.files():], own)...); err != nil {
		t.Fatal(err)
	}
}

func (n *node) files() int {
	if len(n.args) > 0 && !strings.HasPrefix(n.args[0], "--") {
		return 1
	}
	return 0
}

func (n *node) start() *node {
	n.f.t.Helper()
	startAll(n)
	return n
}

func (n *node) kill() {
	if n.Process != nil {
		n.Kill()
		n.logs, n.Process = append(n.logs, n.Log()), nil
	}
}

// wipe kills the node, and takes its disk away.
func (n *node) wipe() {
	n.kill()
	n.dir = n.f.t.TempDir()
}

// move kills the node, and gives it a new address for its next start. An address comes round
// again only after all the others.
func (n *node) move() {
	const first, count = 101, 150
	n.kill()
	f, ip := n.f, n.ip
	for slices.ContainsFunc(f.nodes, func(other *node) bool { return other.ip == ip }) {
		ip = fmt.Sprint(f.prefix, first+f.moves%count)
		f.moves++
	}
	n.ip = ip
}

func (n *node) awaitLog(text string) {
	n.f.t.Helper()
	if err := n.AwaitLog(text); err != nil {
		n.f.t.Fatal(err)
	}
}

func (n *node) addr() string { return net.JoinHostPort(n.ip, port) }

func (n *node) dial() *testbed.Client {
	n.f.t.Helper()
	c := testbed.Dial(n.f.t, n.addr())
	if n.password != "" {
		c.Expect("+OK", "AUTH", n.password)
	}
	return c
}

// do uses a connection of its own. If that fails, the reply is of type '!'.
func (n *node) do(args ...string) testbed.Reply {
	c, err := testbed.Connect(n.addr())
	var reply testbed.Reply
	if err == nil {
		defer c.Close()
		if n.f.tls != nil {
			c = testbed.NewClient(n.f.t, tls.Client(c.Conn, n.f.tls)).Conn
		}
		if n.password != "" {
			_, _ = c.Do("AUTH", n.password) // a failure shows in the next reply
		}
		reply, err = c.Do(args...)
	}
	if err != nil {
		return testbed.Reply{Type: '!', Text: err.Error()}
	}
	return reply
}

func (n *node) expect(want string, args ...string) {
	n.f.t.Helper()
	if got := n.do(args...); !got.Fits(want) {
		n.f.t.Fatalf("%s: %.200q\n got %.1500s\nwant %s", n.ip, args, got, want)
	}
}

func (n *node) await(want string, args ...string) {
	n.f.t.Helper()
	for deadline := time.Now().Add(testbed.Patience / 2); !n.do(args...).Fits(want); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			n.expect(want, args...)
		}
	}
}

// field returns one of those in a reply like INFO's, or "".
func (n *node) field(name string, args ...string) string {
	_, rest, _ := strings.Cut("\n"+n.do(args...).Text, "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

func (n *node) awaitField(name, want string, args ...string) {
	n.f.t.Helper()
	n.await("…"+name+":"+want+`\r…`, args...)
}

// follows waits until the node is a replica of primary, with its link up.
func (n *node) follows(primary *node) {
	n.f.t.Helper()
	n.await(fmt.Sprintf(`["slave" %q :%s "connected" …]`, primary.ip, port), "ROLE")
}

func (n *node) inSync(replicas int) {
	n.f.t.Helper()
	n.awaitField("in_sync_replicas", fmt.Sprint(replicas), "INFO", "replication")
}

// primaryAmong waits until one of the nodes takes a write to key.
func primaryAmong(key string, nodes ...*node) (found *node) {
	nodes[0].f.t.Helper()
	testbed.Eventually(nodes[0].f.t, "a node takes writes", func() bool {
		i := slices.IndexFunc(nodes, func(n *node) bool { return n.do("SET", key, "probe").Fits("+OK") })
		if i >= 0 {
			found = nodes[i]
		}
		return i >= 0
	})
	return found
}

func without(nodes []*node, left ...*node) []*node {
	return slices.DeleteFunc(slices.Clone(nodes), func(n *node) bool { return slices.Contains(left, n) })
}

// run runs another program to its end, and returns all that it printed.
func (f *fleet) run(program string, args ...string) (string, error) {
	f.t.Helper()
	ctx, cancel := context.WithTimeout(f.t.Context(), 3*testbed.Patience)
	defer cancel()
	out, err := exec.CommandContext(ctx, testbed.Require(f.t, program), args...).CombinedOutput()
	return string(out), err
}

func (f *fleet) mustRun(program string, args ...string) string {
	f.t.Helper()
	out, err := f.run(program, args...)
	if err != nil {
		f.t.Fatalf("%s %q: %v\n%s", program, args, err, out[max(len(out)-3000, 0):])
	}
	return out
}

// drop discards the packets between nodes that fit some rules of nftables, until heal.
func (f *fleet) drop(rules ...string) {
	f.t.Helper()
	if os.Getenv(inNamespace) == "" && os.Getenv("CI") != "" {
		f.t.Fatal("cannot make a network namespace")
	} else if os.Getenv(inNamespace) == "" {
		f.t.Skip("partitions need a network namespace")
	}
	script := fmt.Sprintf("add table ip %s; add chain ip %[1]s cuts { type filter hook input priority 0; }", f.table())
	for _, rule := range rules {
		script += fmt.Sprintf("; add rule ip %s cuts %s drop", f.table(), rule)
	}
	f.mustRun("nft", script)
	f.cuts = true
}

func (f *fleet) table() string { return "fleet" + strings.ReplaceAll(f.prefix, ".", "_") }

func (f *fleet) heal() {
	f.t.Helper()
	if f.cuts {
		f.mustRun("nft", "delete table ip "+f.table())
		f.cuts = false
	}
}

func packets(from, to []*node) string {
	set := func(nodes []*node) string {
		var ips []string
		for _, n := range nodes {
			ips = append(ips, n.ip)
		}
		return "{ " + strings.Join(ips, ", ") + " }"
	}
	return "ip saddr " + set(from) + " ip daddr " + set(to)
}

// separate cuts two sides off from each other. Clients still reach both.
func (f *fleet) separate(these, those []*node) {
	f.t.Helper()
	f.drop(packets(these, those), packets(those, these))
}

func (f *fleet) isolate(nodes ...*node) {
	f.t.Helper()
	f.separate(nodes, without(f.nodes, nodes...))
}

// background runs work until the function that it returns is called, or the test ends.
func background(t *testing.T, goroutines int, work func(ctx context.Context, i int)) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	var workers sync.WaitGroup
	for i := range goroutines {
		workers.Go(func() { work(ctx, i) })
	}
	stop = func() {
		cancel()
		workers.Wait()
	}
	t.Cleanup(stop)
	return stop
}
