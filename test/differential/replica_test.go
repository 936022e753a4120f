package differential_test

import (
	"crypto/sha1"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// newTimedWorkload adds the commands that only a replica can be compared on.
func newTimedWorkload(t *testing.T, without ...string) *workload {
	t.Helper()
	const path = "testdata/replicas/timing.txt"
	w := newWorkload(t, without...)
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(text)) {
		if line != "\n" && line[0] != '#' {
			p := parser{grammar: w.grammar, t: t, where: path, tokens: token.FindAllString(line, -1)}
			p.line(line)
		}
	}
	return w
}

// traced is Lua that runs the commands which eval passes, and mixes their replies
// into a key. So a replica that replays it to other replies has other data.
const traced = `
local at = 1
while at <= #ARGV do
	local last = at + ARGV[at]
	local reply = cmsgpack.pack(redis.call(unpack(ARGV, at + 1, last)))
	local trace = 'trace' .. #reply % 8
	redis.call('SET', trace, redis.sha1hex((redis.call('GET', trace) or '') .. reply))
	at = last + 1
end
`

var tracedScripts = []string{
	traced,
	"#!lua flags=atomic\n" + traced,
	traced + "redis.call('SET', 'random', math.random(1000) .. tostring({}))",
	traced + "redis.call('SET', 'time', redis.call('TIME')[2])",
	traced + "error('at the end')",
}

// disguised returns a batch in which most steps are within a script or a transaction.
func (w *workload) disguised() (steps []step) {
	for rest := w.batch(); len(rest) > 0; {
		some := rest[:min(1+w.rng.IntN(3), len(rest))]
		rest = rest[len(some):]
		switch w.rng.IntN(5) {
		case 0:
			steps = append(steps, some...)
		case 1:
			steps = slices.Concat(steps, []step{command("MULTI")}, some[1:], []step{w.script(some[:1]), command("EXEC")})
		default:
			steps = append(steps, w.script(some))
		}
	}
	return steps
}

// script returns an EVAL or EVALSHA that declares at most one of its keys.
func (w *workload) script(steps []step) step {
	source := tracedScripts[w.rng.IntN(len(tracedScripts))*w.rng.IntN(2)]
	args := eval(source, steps)
	if w.rng.IntN(4) > 0 {
		args[0], args[1] = "EVALSHA", fmt.Sprintf("%x", sha1.Sum([]byte(source)))
	}
	if first := steps[0].args; len(first) > 1 && w.rng.IntN(2) == 0 {
		args = slices.Replace(args, 2, 3, "1", first[1])
	}
	return step{args}
}

func TestAReplicaHasItsPrimarysData(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		primary, replica testbed.Starter
		without          []string
	}{
		"Moonsett":   {testbed.StartNode, testbed.StartNode, nil},
		"to Redis":   {testbed.StartNode, testbed.StartRedisNode, nil},
		"from Redis": {testbed.StartRedisNode, testbed.StartNode, []string{own}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w, primary := newTimedWorkload(t, c.without...), c.primary(t, "--appendfsync", "no")
			if primary.Server == nil {
				// Redis 7.0 does not replicate a BITFIELD that makes a key longer and then overflows.
				w.templates = slices.DeleteFunc(w.templates, func(t *template) bool { return strings.HasPrefix(t.text, "BITFIELD ") })
			}
			replica, client := primary.AddReplica(c.replica, "--appendfsync", "no"), primary.Dial()
			for i := range (*batches + 3) / 4 {
				pipeline(client, w.batch())
				pipeline(client, w.disguised())
				if i%3 == 0 {
					primary.ExpectCopies(replica)
				}
			}
			primary.ExpectCopies(replica)
			primary.ExpectInfo("sync_full", "1")
			if name == "Moonsett" && primary.Info("script_runs_whole") == "0" {
				t.Error("no script went whole")
			}
		})
	}
}

// The seed decides the commands and the faults, but not how they interleave.
func TestAChainEndsUpWithTheSameDataWhateverBreaks(t *testing.T) {
	t.Parallel()
	w := newTimedWorkload(t)
	args := []string{"--appendfsync", []string{"always", "everysec"}[w.rng.IntN(2)], "--repl-backlog-size", "16mb"}
	primary := testbed.StartNode(t, args...)
	middle := primary.AddReplica(testbed.StartNode, args...)
	last := middle.AddReplica(testbed.StartNode, args...)
	expectAllApplied := func(n *testbed.Node) {
		if _, why, found := strings.Cut(n.Server.Log(), "cannot be applied"); found {
			t.Fatalf("a replica could not apply the stream%.300s", why)
		}
	}
	var faults []func()
	for _, n := range []*testbed.Node{middle, last} {
		faults = append(faults, func() { n.Link.Cut() }, func() {
			// A write of its own makes it need a full sync.
			n.Expect("+OK", "REPLICAOF", "NO", "ONE")
			n.Expect("+OK", "SET", "stray", "v")
			n.Follow(n.Link)
		})
	}
	for _, n := range []*testbed.Node{primary, middle, last} {
		faults = append(faults, func() {
			n.Kill()
			expectAllApplied(n)
			n.Restart()
		})
	}

	var order []int
	for range max((*batches+7)/8, len(faults)) {
		if len(order) == 0 {
			order = w.rng.Perm(len(faults))
		}
		var clients crowd
		clients.start(w, primary)
		at := w.rng.Int64N(100)
		testbed.Eventually(t, "the clients are under way", func() bool { return clients.replies.Load() > at })
		faults[order[0]]()
		order = order[1:]
		clients.start(w, primary)
		clients.running.Wait()
		primary.ExpectCopies(middle, last)
	}
	expectAllApplied(middle)
	expectAllApplied(last)
}

// A crowd is clients that send random commands at the same time.
type crowd struct {
	running sync.WaitGroup
	replies atomic.Int64
}

// start adds clients that each run one batch, or until their server is killed.
func (c *crowd) start(w *workload, n *testbed.Node) {
	for range 3 {
		conn, steps := n.Dial().Conn, w.disguised()
		c.running.Go(func() {
			defer conn.Close()
			for _, s := range steps {
				if _, err := conn.Do(s.args...); err != nil {
					return
				}
				c.replies.Add(1)
			}
		})
	}
}
