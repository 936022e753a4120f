//go:build long

package cluster_test

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/serf/serf"
	"github.com/redis/go-redis/v9"

	"github.com/moonsett/moonsett/test/testbed"
)

var newWeight = flag.Float64("weight", 0.1, "the share of slots that a new shard gets, where 1 is as many as the others")

func TestRedisCLIGrowsAndShrinksAClusterUnderScripts(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	nodes := f.addAll(8)
	create := []string{"create", "--cluster-replicas", "1"}
	for _, n := range nodes[:6] {
		create = append(create, n.addr())
	}
	f.manage(create...)
	seed, primary, replica := nodes[0], nodes[6], nodes[7]
	for _, n := range nodes[:6] {
		n.healthy()
	}

	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{seed.addr()}, MaxRedirects: 100, ReadTimeout: testbed.Patience})
	defer func() { _ = client.Close() }() // it has nothing to flush
	count := redis.NewScript("redis.call('incr', KEYS[1]) return redis.call('incr', KEYS[2])")
	const counters, writers = 1000, 2
	keysOf := func(i int) []string { return []string{fmt.Sprintf("{%d}x", i), fmt.Sprintf("{%d}y", i)} }
	var counted [counters]int64
	var runs atomic.Int64
	stop := background(t, writers, func(ctx context.Context, i int) {
		for ; ctx.Err() == nil; i = (i + writers) % counters {
			got, err := count.Run(t.Context(), client, keysOf(i)).Int64()
			counted[i]++
			if err != nil || got != counted[i] {
				t.Errorf("counter %d is %d, want %d: %v", i, got, counted[i], err)
				return
			}
			runs.Add(1)
			time.Sleep(2 * time.Millisecond) // leave the cores to the nodes
		}
	})
	testbed.Eventually(t, "most counters exist", func() bool { return runs.Load() > counters || t.Failed() })

	f.manage("add-node", primary.addr(), seed.addr())
	f.manage("add-node", replica.addr(), seed.addr(), "--cluster-slave", "--cluster-master-id", primary.id())
	f.manage("rebalance", seed.addr(), "--cluster-weight", fmt.Sprint(primary.id(), "=", *newWeight), "--cluster-use-empty-masters")
	info := f.manage("info", seed.addr())
	if strings.Count(info, " slots | 1 slaves") != 4 || primary.do("DBSIZE").Int() == 0 {
		t.Fatalf("after the rebalance:\n%s", info)
	}
	f.manage("reshard", seed.addr(), "--cluster-from", primary.id(), "--cluster-to", seed.id(), "--cluster-slots", "50")
	f.manage("rebalance", seed.addr(), "--cluster-weight", primary.id()+"=0")
	for _, n := range []*node{replica, primary} {
		// A reset node says that no slot is served, as in Redis, and go-redis would believe it.
		n.expect("+OK", "ACL", "SETUSER", "default", "-cluster|slots", "-cluster|shards")
		f.manage("del-node", seed.addr(), n.id())
	}
	testbed.Eventually(t, "every counter exists", func() bool { return runs.Load() > 2*counters || t.Failed() })
	stop()

	expectText(t, f.manage("check", seed.addr()), fmt.Sprint(2*counters, " keys in 3 masters"), "All nodes agree", "All 16384 slots covered")
	for i, want := range counted {
		got, err := client.MGet(t.Context(), keysOf(i)...).Result()
		if err != nil || fmt.Sprint(got) != fmt.Sprint([]int64{want, want}) {
			t.Fatalf("counter %d ends as %v, want %d: %v", i, got, want, err)
		}
	}
	seed.expect("…cluster_known_nodes:6…", "CLUSTER", "INFO")
	replica.expect("…cluster_known_nodes:1…", "CLUSTER", "INFO")
	replica.expect(":0", "DBSIZE")
}

func TestNodesJoinAndLeave(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	f.launch = testbed.Launch{}
	nodes := f.addAll(5)
	a, b, c, d, e := nodes[0], nodes[1], nodes[2], nodes[3], nodes[4]
	a.expect("+OK", "CLUSTER", "ADDSLOTSRANGE", "0", "10")
	b.expect("+OK", "CLUSTER", "ADDSLOTS", "10")
	b.expect("-ERR Slot 10 is already busy", "CLUSTER", "MEET", a.ip, port)
	b.expect("+OK", "CLUSTER", "FLUSHSLOTS")

	// Two that meet each other at the same time must still end up together.
	first, second := a.dial(), b.dial()
	first.Send("CLUSTER", "MEET", b.ip, port)
	second.Expect("+OK", "CLUSTER", "MEET", a.ip, port)
	first.ExpectNext("+OK")
	a.expect("+OK", "CLUSTER", "MEET", c.ip, port)
	d.expect("+OK", "CLUSTER", "MEET", e.ip, port)
	d.expect("-ERR …two clusters never merge", "CLUSTER", "MEET", a.ip, port)
	a.expect("-ERR Can't meet …", "CLUSTER", "MEET", f.prefix+"99", port)
	a.awaitVoters(3)
	first.Expect("+OK", "MULTI")
	first.Expect("-ERR Command not allowed inside a transaction", "CLUSTER", "RECOVER")

	b.expect("-ERR Can't forget a primary that is still serving keys", "CLUSTER", "FORGET", a.id())
	b.expect("-ERR I tried hard…", "CLUSTER", "FORGET", b.id())
	b.expect("-ERR Unknown node …", "CLUSTER", "FORGET", d.id())
	a.expect("-ERR To set a master the node must be empty…", "CLUSTER", "REPLICATE", b.id())
	a.expect("+OK", "CLUSTER", "DELSLOTSRANGE", "0", "10")

	// The leader can be removed, and reset at once.
	leader := leaderAmong(nodes[:3])
	id, rest := leader.id(), without(nodes[:3], leader)
	for _, n := range rest {
		n.expect("+OK", "CLUSTER", "FORGET", id)
	}
	leader.expect("+OK", "CLUSTER", "RESET")
	leader.expect(fmt.Sprintf("%q", id), "CLUSTER", "MYID")
	rest[0].expect("+OK", "CLUSTER", "ADDSLOTS", "1")
	leader.expect("+OK", "CLUSTER", "MEET", d.ip, port)
	leader.expect("+OK", "CLUSTER", "RESET", "HARD")
	if leader.id() == id {
		t.Error("a hard reset keeps the id")
	}
	d.expect("…cluster_known_nodes:2…", "CLUSTER", "INFO")

	// A forgotten node needs nobody's leave.
	forgotten := without([]*node{d, e}, leaderAmong([]*node{d, e}))[0]
	other := without([]*node{d, e}, forgotten)[0]
	other.expect("+OK", "CLUSTER", "FORGET", forgotten.id())
	forgotten.await("…forgotten…", "CLUSTER", "INFO")
	other.kill()
	forgotten.expect("+OK", "CLUSTER", "RESET")
}

func TestBadArgumentsGetRedisReplies(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	theirs := f.prepare("--protected-mode", "no")
	theirs.program = testbed.Require(t, "redis-server")
	ours := f.add().dial()
	reference := theirs.start().dial()
	for _, line := range []string{
		"addslotsrange 0 16383", "addslots 1", "addslots x", "addslots 16384", "delslots 1 1", "addslotsrange 5 1", "addslotsrange 1 2 3",
		"delslots 7", "delslots 7", "keyslot {user}1", "keyslot {}x", "countkeysinslot 99999", "countkeysinslot x", "countkeysinslot 1",
		"getkeysinslot 1 -1", "getkeysinslot 99999 1", "getkeysinslot 1 x", "getkeysinslot 1 1", "meet 127.0.0.1 x", "meet 127.0.0.1 1 x",
		"setslot 1 foo", "setslot x stable", "setslot 1 stable", "setslot 1 migrating x", "setslot 7 importing x", "setslot 1 node x",
		"failover", "failover x", "forget x", "replicas x", "replicate x", "reset x", "set-config-epoch -1", "set-config-epoch 5",
		"set-config-epoch 6", "bumpepoch", "nonsense",
	} {
		args := append([]string{"CLUSTER"}, strings.Fields(line)...)
		ours.Expect(reference.Do(args...).String(), args...)
	}
}

func TestANodeWithoutThePasswordCannotJoin(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	members := f.addAll(2, "--requirepass", "secret")
	for _, n := range members {
		n.password = "secret"
	}
	f.join(members, 2)
	outsider, member := f.add(), members[0]
	outsider.expect("-ERR Can't meet …NOAUTH…", "CLUSTER", "MEET", member.ip, port)
	member.expect("-ERR The other node cannot connect to this one…NOAUTH…", "CLUSTER", "MEET", outsider.ip, port)
	member.expect("…cluster_known_nodes:2…", "CLUSTER", "INFO")

	guest := testbed.Dial(t, member.addr())
	guest.Expect("-NOAUTH …", "MOONSETT", "LINK", "GUEST")
	guest.Expect("-ERR This is not that node…", "MOONSETT", "GROUPLINK", "GUEST", "x")
	member.expect("-ERR This is not that node…", "MOONSETT", "LINK", "RAFT", "x")
	member.expect("+OK", "ACL", "SETUSER", "app", "on", ">app", "~*", "+@all", "-@admin")
	guest.Expect("+OK", "AUTH", "app", "app")
	guest.Expect("-NOPERM …", "MOONSETT", "LINK", "GUEST")
	guest.Expect("-NOPERM …", "CLUSTER", "DELSLOTS", "1")

	outsider.expect("+OK", "CONFIG", "SET", "masterauth", "secret")
	outsider.expect("+OK", "CLUSTER", "MEET", member.ip, port)
}

func TestAStartThatWouldLoseSomethingIsRefused(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	refuses := func(n *node, why string, args ...string) {
		t.Helper()
		n.kill()
		n.args = args
		n.spawn()
		if status, err := n.Wait(); err != nil || status == 0 {
			t.Fatalf("with %q the status is %d: %v", args, status, err)
		}
		expectText(t, n.Log(), why)
	}
	clustered := []string{"--cluster-enabled", "yes"}
	member := f.add(clustered...)
	refuses(member, "does not agree with cluster-enabled")
	refuses(member, "rules out replicaof", append(clustered, "--replicaof", member.ip, "1")...)
	if err := os.WriteFile(filepath.Join(member.dir, "moonsett-data", "cluster", "member.json"), []byte("{"), 0o600); err != nil {
		t.Fatal(err)
	}
	refuses(member, "member.json is damaged", clustered...)

	plain := f.add()
	plain.expect("[+OK]", "EVAL", "redis.call('select', 1) return {redis.call('set', 'k', 1)}", "0")
	refuses(plain, "keys outside database 0", clustered...)
	plain.args = nil
	plain.kill()
	plain.start().expect("…db1:keys=1…", "INFO", "keyspace")

	fromRedis := f.prepare()
	if err := os.WriteFile(filepath.Join(fromRedis.dir, "nodes.conf"), []byte("vars currentEpoch 3 lastVoteEpoch 0\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	refuses(fromRedis, "is not Moonsett's", clustered...)
}

func TestGossipNeedsTheClustersKey(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	member := f.form(3, 1)[0][0]
	join := func(key []byte) error {
		c := serf.DefaultConfig()
		c.NodeName, c.LogOutput = fmt.Sprint("guest", len(key)), io.Discard
		m := c.MemberlistConfig
		m.BindAddr = f.prefix + "99"
		m.BindPort = 0
		m.SecretKey = key
		m.LogOutput = io.Discard
		list, err := serf.Create(c)
		if err != nil {
			t.Fatal(err)
		}
		_, err = list.Join([]string{member.ip + ":17000"}, true)
		return errors.Join(err, list.Shutdown())
	}
	var record struct{ Topology struct{ Key []byte } }
	text, err := os.ReadFile(filepath.Join(member.dir, "moonsett-data", "cluster", "member.json"))
	if err = errors.Join(err, json.Unmarshal(text, &record)); err != nil {
		t.Fatal(err)
	}
	testbed.Eventually(t, "the key is good for gossip", func() bool { return join(record.Topology.Key) == nil })
	if join(nil) == nil || join(make([]byte, 16)) == nil {
		t.Error("gossip can be joined without the key")
	}
}
