//go:build long

package cluster_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestAPrimaryOnTheMinoritySideStopsBeforeItsSuccessorStarts(t *testing.T) {
	t.Parallel()
	for name, cutOff := range map[string]func(*node) (undo func()){
		"by a partition": func(n *node) func() {
			n.f.isolate(n)
			return func() {}
		},
		"by a pause": func(n *node) func() {
			n.Pause()
			return n.Resume
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newCluster(t, hasty)
			nodes := f.form(1, 3)[0]
			old := nodes[0]
			reader, writer, blocked := old.dial(), old.dial(), old.dial()
			blocked.Send("BLPOP", "list", "0")
			old.awaitField("blocked_clients", "1", "INFO")

			undo := cutOff(old)
			successor := primaryAmong("k", nodes[1:]...)
			reader.Send("GET", "k")
			writer.Send("SET", "k", "stale")
			undo()
			for _, c := range []*testbed.Client{reader, writer, blocked} {
				if reply := c.Receive(); !reply.Fits("-CLUSTERDOWN …") && !reply.Fits("-MOVED …") {
					t.Errorf("the old primary answers %s", reply)
				}
			}
			f.heal()
			old.follows(successor)
			successor.expect(`"probe"`, "GET", "k")
		})
	}
}

func TestTheClusterComesBackByItselfEvenAtNewAddresses(t *testing.T) {
	t.Parallel()
	f := newCluster(t, hasty)
	shards := f.form(2, 2)
	shards[0][0].expect("+OK", "SET", low, "kept")
	moved := shards[0][0]
	id := moved.id()
	for _, n := range f.nodes {
		n.expect("+OK", "CLUSTER", "SAVECONFIG")
		n.kill()
	}
	moved.ip = f.prefix + "77"
	startAll(f.nodes...)
	for _, n := range f.nodes {
		n.healthy()
	}
	primaryAmong(high, shards[1]...)
	primary := primaryAmong(low+"probe", shards[0]...)
	primary.expect(`"kept"`, "GET", low)
	without(shards[0], primary)[0].follows(primary)
	shards[1][0].await("…"+id+" "+moved.addr()+"@…", "CLUSTER", "NODES")
}

func TestVotersAreReplacedAndLostOnesRecoveredFrom(t *testing.T) {
	t.Parallel()
	f := newCluster(t, hasty)
	nodes := f.form(1, 7)[0]
	nodes[0].expect("+OK", "SET", "k", "kept")
	nodes[0].expect(":6", "WAIT", "6", "0")
	nodes[0].expect("-ERR There is a leader…", "CLUSTER", "RECOVER")
	votersAmong := func(nodes []*node) []*node {
		voters := nodes[0].voters()
		return slices.DeleteFunc(slices.Clone(nodes), func(n *node) bool { return !slices.Contains(voters, n.id()) })
	}

	lost := votersAmong(nodes)[:2]
	var ids []string
	for _, n := range lost {
		ids = append(ids, n.id())
		n.kill()
	}
	nodes = without(nodes, lost...)
	testbed.Eventually(t, "the two spares have taken their seats", func() bool { return len(nodes[0].voters()) == 5 && len(votersAmong(nodes)) == 5 })

	for _, n := range nodes[:3] {
		ids = append(ids, n.id())
		n.kill()
	}
	survivors := nodes[3:]
	for _, n := range survivors {
		n.await("-CLUSTERDOWN …", "GET", "k")
	}
	replica := survivors[slices.IndexFunc(survivors, func(n *node) bool { return n.do("ROLE").Fits(`["slave" …`) })]
	replica.expect("-CLUSTERDOWN …RECOVER…", "CLUSTER", "FAILOVER", "TAKEOVER")
	survivors[0].expect("+OK", "CLUSTER", "RECOVER")
	primary := primaryAmong("probe", survivors...)
	primary.expect(`"kept"`, "GET", "k")
	for _, id := range ids {
		primary.await("+OK", "CLUSTER", "FORGET", id)
	}
	for _, n := range survivors {
		n.await("…cluster_state:ok…cluster_known_nodes:2…", "CLUSTER", "INFO")
	}
}

func TestBusyScriptsCauseNoFailover(t *testing.T) {
	t.Parallel()
	const timeout = 3000
	nodes := newCluster(t, timeout).form(1, 3)[0]
	primary := nodes[0]
	stream := primary.field("master_replid", "INFO")
	// Each keeps a core busy for the whole timeout.
	const spin = "redis.call('incr', KEYS[1]) local now = function() local t = redis.call('time') return t[1]*1000 + t[2]/1000 end " +
		"local stop = now() + ARGV[1] while now() < stop do for i = 1, 10000 do end end return 1"
	var clients []*testbed.Client
	for i := range 8 {
		clients = append(clients, primary.dial())
		clients[i].Send("EVAL", spin, "1", fmt.Sprint(i), fmt.Sprint(timeout+500))
	}
	for _, c := range clients {
		c.ExpectNext(":1")
	}
	if now := primary.field("master_replid", "INFO"); now != stream {
		t.Error("the primary's term has ended")
	}
}

func TestSyncKeepsWritesAndLocksThatALaggingReplicaMissed(t *testing.T) {
	t.Parallel()
	f := newCluster(t, hasty, syncAck...)
	nodes := f.form(1, 3)[0]
	primary, lagging, other := nodes[0], nodes[1], nodes[2]
	stallReplication(primary, lagging)
	c := primary.dial()
	for i := range 20 {
		c.Expect("+OK", "SET", fmt.Sprint("key", i), "v")
	}
	c.Expect("+OK", "SET", "lock", "first", "NX", "EX", "600")
	c.Expect("…cluster_in_sync:"+other.id()+`\r…`, "CLUSTER", "INFO")

	// With the primary and its in-sync replica gone, the one that is left must not do.
	spares := f.addAll(2)
	for _, n := range spares {
		n.expect("+OK", "CLUSTER", "MEET", primary.ip, port)
	}
	lagging.awaitVoters(5)
	other.kill()
	primary.kill()
	lagging.await("-CLUSTERDOWN The cluster is down: the primary is down, and no replica that was in sync is up", "GET", "lock")
	lagging.expect("-ERR Master is down or failed…", "CLUSTER", "FAILOVER")

	other.start()
	if primaryAmong("probe", lagging, other) != other {
		t.Fatal("the lagging replica has been promoted")
	}
	other.expect("$nil", "SET", "lock", "second", "NX", "EX", "600")
	other.expect(":22", "DBSIZE")
	other.inSync(1)

	// An operator may choose to lose writes.
	stallReplication(other, lagging)
	other.expect("+OK", "SET", "lost", "v")
	other.kill()
	lagging.await("…cluster_problem:the primary is down…", "CLUSTER", "INFO")
	lagging.expect("+OK", "CLUSTER", "FAILOVER", "FORCE")
	lagging.await(":0", "EXISTS", "lost")
}

func TestSyncShowsNobodyAWriteThatAReplicaLacks(t *testing.T) {
	t.Parallel()
	for name, args := range map[string][]string{"with a disk": nil, "without": {"--appendonly", "no", "--save", ""}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newCluster(t, patient, slices.Concat(syncAck, args, []string{"--min-replicas-to-write", "1"})...)
			nodes := f.form(1, 2)[0]
			primary, replica := nodes[0], nodes[1]
			writer, reader, counter, listener := primary.dial(), primary.dial(), primary.dial(), primary.dial()
			writer.Expect("+OK", "SET", "other", "safe")
			listener.Expect(`["subscribe" "news" :1]`, "SUBSCRIBE", "news")
			stallReplication(primary, replica)
			writer.Send("EVAL", "redis.call('set', KEYS[1], 1) return redis.call('publish', 'news', 1)", "1", "k")
			primary.await("…cmdstat_set:calls=2…", "INFO", "commandstats")
			reader.Send("GET", "k")
			counter.Send("DBSIZE")
			primary.expect(`"safe"`, "GET", "other")

			// The set may not shrink, so the write's outcome stays unknown.
			reader.ExpectNext("-NOREPLICAS …")
			counter.ExpectNext("-NOREPLICAS …")
			for _, c := range []*testbed.Client{writer, listener} {
				if reply, err := c.Conn.Receive(); err == nil {
					t.Errorf("a client got %s", reply)
				}
			}
			primary.expect("-NOREPLICAS …", "SET", "other", "refused")
			f.heal()
			primary.await("+OK", "SET", "other", "taken")
			primary.expect(`"1"`, "GET", "k")
		})
	}
}

func TestSyncNeedsAGroup(t *testing.T) {
	t.Parallel()
	n := newFleet(t, syncAck...).add()
	n.expect("-NOREPLICAS replication-ack sync needs a cluster or a Sentinel group…", "SET", "k", "v")
	n.expect("$nil", "GET", "k")
}
