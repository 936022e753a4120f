package cluster_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/moonsett/moonsett/test/testbed"
)

// configure gives a node that is yet to be started a config file.
func (n *node) configure(lines ...string) *node {
	n.f.t.Helper()
	path := filepath.Join(n.f.t.TempDir(), "server.conf")
	if err := os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o600); err != nil {
		n.f.t.Fatal(err)
	}
	n.args = slices.Insert(n.args, 0, path)
	return n
}

func monitor(name string, primary *node, downAfter int) []string {
	return []string{
		fmt.Sprint("sentinel monitor ", name, " ", primary.ip, " ", port, " 2"),
		fmt.Sprint("sentinel down-after-milliseconds ", name, " ", downAfter),
		fmt.Sprint("sentinel failover-timeout ", name, " 60000"),
		fmt.Sprint("sentinel parallel-syncs ", name, " 1"),
	}
}

func slaveOf(primary *node) string { return "slaveof " + primary.ip + " " + port }

// classic starts a plain primary, two plain replicas and three sentinels, all at once.
func (f *fleet) classic(downAfter int) (data, sentinels []*node) {
	f.t.Helper()
	primary := f.prepare()
	data = []*node{primary, f.prepare().configure(slaveOf(primary)), f.prepare().configure(slaveOf(primary))}
	for range 3 {
		sentinels = append(sentinels, f.prepare("--sentinel").configure(monitor("main", primary, downAfter)...))
	}
	startAll(f.nodes...)
	awaitGroup(primary, sentinels)
	return data, sentinels
}

// awaitGroup waits until a primary has two replicas in sync, and three sentinels that vote.
func awaitGroup(primary *node, sentinels []*node) {
	primary.f.t.Helper()
	for _, s := range sentinels {
		s.await(`…"num-slaves" "2" "num-other-sentinels" "2"…"num-voters" "3"]`, "SENTINEL", "MASTER", "main")
	}
	primary.inSync(2)
}

func addressOf(n *node) string { return fmt.Sprintf(`[%q %q]`, n.ip, port) }

func TestTheClassicSentinelLayoutFailsOver(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	data, sentinels := f.classic(hasty)
	old := data[0]
	shunned := data[1]
	preferred := data[2]
	s := sentinels[0]
	s.expect(addressOf(old), "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
	s.expect("*nil", "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "other")
	s.await(fmt.Sprintf(`[["name" "main" "ip" %q "port" "7000" "runid" … "flags" "master" …]]`, old.ip), "SENTINEL", "MASTERS")
	s.await(`[[…"flags" "sentinel"…] […"flags" "sentinel"…]]`, "SENTINEL", "SENTINELS", "main")
	s.await("+OK 3 usable Sentinels…", "SENTINEL", "CKQUORUM", "main")
	s.expect(`["sentinel" ["main"]]`, "ROLE")
	s.await("…redis_mode:sentinel…master0:name=main,status=ok,address="+old.addr()+",slaves=2,sentinels=3…", "INFO")
	s.expect("-ERR unknown command …", "SET", "k", "v")
	shunned.expect("-ERR This server has its role from a Sentinel group…", "REPLICAOF", "NO", "ONE")
	preferred.expect("+OK", "CONFIG", "SET", "replica-priority", "10")
	s.await(`…"slave-priority" "10"…`, "SENTINEL", "SLAVES", "main")

	client := redis.NewFailoverClient(&redis.FailoverOptions{MasterName: "main", SentinelAddrs: []string{s.addr()}})
	defer func() { _ = client.Close() }() // it has nothing to flush
	script := redis.NewScript("return redis.call('incr', KEYS[1])")
	if err := script.Load(t.Context(), client).Err(); err != nil {
		t.Fatal(err)
	}
	old.expect("+OK", "SET", "n", "41")
	old.expect(":2", "WAIT", "2", "0")
	listener := sentinels[1].dial()
	listener.Expect(`["subscribe" "+switch-master" :1]`, "SUBSCRIBE", "+switch-master")

	old.kill()
	listener.ExpectNext(fmt.Sprintf(`["message" "+switch-master" "main %s 7000 %s 7000"]`, old.ip, preferred.ip))
	testbed.Eventually(t, "go-redis follows", func() bool { return client.Set(t.Context(), "probe", 1, 0).Err() == nil })
	if n, err := script.EvalSha(t.Context(), client, []string{"n"}).Int(); err != nil || n != 42 {
		t.Errorf("the script gives %d, %v", n, err)
	}
	s.await(`…"name" "`+old.addr()+`" … "flags" "s_down,slave,disconnected"…`, "SENTINEL", "REPLICAS", "main")

	// A client that finds the old primary as it restarts must not read from it.
	f.isolate(old)
	early := old.start().dial()
	early.Send("GET", "n")
	f.heal()
	if reply, err := early.Conn.Receive(); err == nil && reply.Type != '-' {
		t.Errorf("the old primary answers %s", reply)
	}

	// Every file still says what it did at first.
	for _, n := range f.nodes {
		n.kill()
	}
	startAll(f.nodes...)
	old.follows(preferred)
	shunned.follows(preferred)
	preferred.await(":43", "INCR", "n")
	s.await(addressOf(preferred), "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
}

func TestSentinelClientsFollowAManualFailover(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.launch = testbed.Launch{}
	data, sentinels := f.classic(patient)
	s, idle := sentinels[0], data[0].dial()
	idle.Expect("+OK", "SET", "k", "v")
	data[1].expect("+OK", "CONFIG", "SET", "replica-priority", "0")
	s.await(`…"slave-priority" "0"…`, "SENTINEL", "REPLICAS", "main")
	s.expect("+OK", "SENTINEL", "FAILOVER", "main")
	if reply, err := idle.Conn.Receive(); err == nil {
		t.Errorf("a client of the demoted primary gets %s", reply)
	}
	data[0].follows(data[2])

	t.Run("redis-py", func(t *testing.T) {
		const python = "/usr/bin/python3" // the one that sees Debian's packages
		if exec.CommandContext(t.Context(), python, "-c", "import redis").Run() != nil {
			testbed.Missing(t, "python3-redis")
		}
		data[2].inSync(2)
		expectText(t, f.mustRun(python, "testdata/sentinel_client.py", s.ip, port), "followed to "+data[0].ip)
		data[0].inSync(2)
	})
	t.Run("ioredis", func(t *testing.T) {
		const folder = "../clients/testdata/bullmq/"
		if _, err := os.Stat(folder + "node_modules/ioredis"); err != nil {
			testbed.Missing(t, "ioredis")
		}
		expectText(t, f.mustRun("node", folder+"sentinel.js", s.ip, port), "followed to")
	})
}

func TestThreeDataNodesAreAWholeGroup(t *testing.T) {
	t.Parallel()
	f := newFleet(t, syncAck...)
	first := f.prepare()
	lines := monitor("main", first, hasty)
	lines[0] = strings.TrimSuffix(lines[0], "2") + "1" // even so, it must not serve alone
	nodes := []*node{first.configure(lines...), f.prepare().configure(append(lines, slaveOf(first))...), f.prepare().configure(lines...)}
	first.start().await("-MASTERDOWN …the quorum is 2 sentinels, and there are 1", "SET", "k", "v")
	startAll(nodes[1:]...)
	awaitGroup(first, nodes)
	first.expect("+OK", "SET", "lock", "first", "NX", "EX", "600")

	// It comes back with the same file and no data, and must not take itself for the primary.
	first.wipe()
	first.start()
	primary := primaryAmong("probe", nodes...)
	primary.expect("$nil", "SET", "lock", "second", "NX", "EX", "600")
	first.follows(primary)
	first.expect(`"first"`, "GET", "lock")
	awaitGroup(primary, nodes)
	first.expect(addressOf(primary), "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")

	for _, channel := range []string{"+switch-master", "+sdown", "-odown", "+slave"} {
		first.expect("-ERR Only the Sentinel group may publish…", "PUBLISH", channel, "forged")
	}
	primary.expect("-ERR …Only the Sentinel group may publish…", "EVAL", "return redis.call('publish', '+odown', 'forged')", "0")
	first.expect("-ERR A server that holds data can monitor only its own primary", "SENTINEL", "MONITOR", "other", first.ip, port, "1")

	primary.kill()
	primaryAmong("probe", without(nodes, primary)...).expect(`"first"`, "GET", "lock")
}
