//go:build long

package cluster_test

import (
	"fmt"
	"os"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// pairWithVoters returns a shard of two, in a cluster that keeps its leader without them.
func pairWithVoters(t *testing.T, args ...string) (primary, replica *node) {
	t.Helper()
	f := newCluster(t, hasty, args...)
	pair := f.form(1, 2)[0]
	for _, n := range f.addAll(3) {
		n.expect("+OK", "CLUSTER", "MEET", pair[0].ip, port)
	}
	pair[0].awaitVoters(5)
	saveAll(f.nodes)
	primary = primaryAmong("probe", pair...)
	primary.inSync(1)
	return primary, without(pair, primary)[0]
}

func TestAFormerPrimaryWaitsForTheOneThatSucceededIt(t *testing.T) {
	t.Parallel()
	a, b := pairWithVoters(t)
	a.kill()
	b.await("+OK", "SET", "k", "by b")
	b.kill()
	a.start().await("…cluster_problem:the primary is down, and the replica "+a.addr()+" has never replicated the last primary; …FORCE…", "CLUSTER", "INFO")
	b.start().await(`"by b"`, "GET", "k")
	a.follows(b)
}

func fill(n *node, keys int) {
	n.f.t.Helper()
	for i := range keys {
		n.await("+OK", "SET", fmt.Sprint("key", i), "v")
	}
}

func TestANodeThatHasLostItsTailIsUnfitUntilItHasCaughtUp(t *testing.T) {
	t.Parallel()
	for name, pick := range map[string]int{"the primary": 0, "the replica": 1} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			primary, replica := pairWithVoters(t, append(syncAck, "--min-replicas-to-write", "1")...)
			pair := []*node{primary, replica}
			damaged, good := pair[pick], pair[1-pick]
			fill(primary, 200)
			// The leader goes too, and with it what it has heard of their offsets.
			all := primary.f.nodes
			for _, n := range all {
				n.Pause()
			}
			for _, n := range all {
				n.kill()
			}
			damaged.loseTail()
			startAll(without(all, good)...)
			const problem = "…cluster_problem:…may have lost its last writes…"
			damaged.await(problem, "CLUSTER", "INFO")
			damaged.kill()
			damaged.start().await(problem, "CLUSTER", "INFO")

			good.start()
			primaryAmong("probe", pair...).expect(":201", "DBSIZE")
			damaged.awaitLog("fit to be promoted again")
			primaryAmong("probe", pair...).inSync(1)
			good.kill()
			damaged.await(`"v"`, "GET", "key199")
		})
	}
}

func TestAReplicaThatIsRestoredFromAnOldCopyIsNotPromoted(t *testing.T) {
	t.Parallel()
	primary, replica := pairWithVoters(t, append(syncAck, "--min-replicas-to-write", "1")...)
	f := primary.f
	for leader := leaderAmong(f.nodes); leader == primary || leader == replica; leader = leaderAmong(f.nodes) {
		leader.stop()
		leader.start()
	}
	pair := []*node{primary, replica}
	primary = primaryAmong("probe", pair...)
	replica = without(pair, primary)[0]
	backup := f.copyOf(replica)
	fill(primary, 10)
	// A lease that outlasts this key comes from a heartbeat that tells of the writes.
	primary.await("+OK", "SET", "timer", "v", "PX", fmt.Sprint(2*hasty))
	primary.await(":0", "EXISTS", "timer")
	replica.kill()
	primary.kill()
	replica.dir = backup.dir
	replica.start().await("…cluster_problem:…may have lost its last writes…", "CLUSTER", "INFO")
	primary.start().await(`"v"`, "GET", "key9")
}

// expectRefused starts a copy of a node, which must stop by itself.
func expectRefused(twin *node) {
	t := twin.f.t
	t.Helper()
	twin.spawn()
	if status, err := twin.Wait(); err != nil || status == 0 {
		t.Fatalf("the copy ends with status %d: %v", status, err)
	}
	expectText(t, twin.Log(), "is a copy of")
	twin.kill()
}

func TestACopyOfALiveNodeIsRefused(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	nodes := f.form(1, 3)[0]
	saveAll(nodes)
	stream := nodes[0].field("master_replid", "INFO")
	expectRefused(f.copyOf(nodes[1]))

	// One that cannot reach its original is refused by the leader.
	original := without(nodes, leaderAmong(nodes))[0]
	twin := f.copyOf(original)
	f.separate([]*node{twin}, []*node{original})
	expectRefused(twin)
	awaitAddresses(nodes)

	twin = f.copyOf(nodes[0])
	expectRefused(twin)
	nodes[0].expect("+OK", "SET", "k", "v")
	if now := nodes[0].field("master_replid", "INFO"); now != stream {
		t.Error("the primary's term has ended")
	}
	// It has grown stale, so it must not stand in for the original later.
	nodes[0].kill()
	expectRefused(twin)
	if err := os.RemoveAll(twin.storeDir() + "/cluster"); err != nil {
		t.Fatal(err)
	}
	twin.start().expect("…cluster_known_nodes:1…", "CLUSTER", "INFO")
}

func TestACopyThatCannotReachItsOriginalIsRefused(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(f *fleet, leader, follower *node) (twin *node){
		"and neither can the leader": func(f *fleet, leader, follower *node) *node {
			twin := f.copyOf(follower)
			f.drop(packets([]*node{leader, twin}, []*node{follower}) + " tcp dport " + port)
			return twin
		},
		"at an address that the original has left": func(f *fleet, _, follower *node) *node {
			twin := f.copyOf(follower)
			twin.ip = follower.ip
			follower.move()
			follower.start()
			awaitAddresses(without(f.nodes, twin))
			return twin
		},
		"which is the leader": func(f *fleet, leader, _ *node) *node {
			twin := f.copyOf(leader)
			f.separate([]*node{twin}, []*node{leader})
			return twin
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newCluster(t, patient)
			nodes := f.form(1, 3)[0]
			saveAll(nodes)
			leader := leaderAmong(nodes)
			expectRefused(prepare(f, leader, without(nodes[1:], leader)[0]))
			f.heal()
			awaitAddresses(nodes)
		})
	}
}

func TestAPrimaryThatComesBackEmptyAnswersNoReadWithSync(t *testing.T) {
	t.Parallel()
	f := newFleet(t, syncAck...)
	data, _ := f.classic(patient)
	old := data[0]
	old.expect("+OK", "SET", "k", "kept")
	old.wipe()
	// With another password it is not enrolled, so it stays as it has come back.
	old.args, old.password = []string{"--requirepass", "other"}, "other"
	old.start().await("-MASTERDOWN …", "GET", "k")
	old.expect("-MASTERDOWN …", "EVAL", "return redis.call('get', KEYS[1])", "1", "k")
}

func TestACopyWaitsForAnOriginalThatIsFrozen(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	nodes := f.form(1, 3)[0]
	saveAll(nodes)
	twin := f.copyOf(nodes[1])
	nodes[1].Pause()
	twin.start().awaitLog("cannot rule out that this node is a copy")
	nodes[1].Resume()
	twin.awaitLog("is a copy of")
	awaitAddresses(nodes)
}

func TestOfTwoRunsOfANodeOneIsStopped(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	nodes := f.form(1, 3)[0]
	saveAll(nodes)
	original := without(nodes[1:], leaderAmong(nodes))[0]
	twin := f.copyOf(original)
	f.isolate(original)
	twin.start()
	nodes[0].await("…"+twin.addr()+"@…", "CLUSTER", "NODES")
	f.heal()
	original.awaitLog("is a copy of")
}

func TestCopiesOfALoneNodeDoNotMeet(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	original := f.add()
	twin := f.copyOf(original).start()
	twin.expect("-ERR Can't meet …a copy of this node…", "CLUSTER", "MEET", original.ip, port)
	twin.expect("+OK", "CLUSTER", "RESET", "HARD")
	twin.expect("+OK", "CLUSTER", "MEET", original.ip, port)
}

func TestServersThatHaveLostTheirDisksFoundNoSecondGroup(t *testing.T) {
	t.Parallel()
	t.Run("the first primary and a sentinel", func(t *testing.T) {
		t.Parallel()
		data, sentinels := newFleet(t, syncAck...).classic(hasty)
		data[0].await("+OK", "SET", "k", "kept")
		data[0].wipe()
		sentinels[0].wipe()
		primary := primaryAmong("probe", data[1:]...)
		startAll(sentinels[0], data[0])
		data[0].follows(primary)
		sentinels[0].await(addressOf(primary), "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
	})
	t.Run("two of three", func(t *testing.T) {
		t.Parallel()
		f := newFleet(t, syncAck...)
		nodes := []*node{f.prepare(), f.prepare(), f.prepare()}
		for _, n := range nodes {
			n.configure(monitor("main", nodes[0], hasty)...)
		}
		startAll(nodes...)
		awaitGroup(nodes[0], nodes)
		nodes[0].await("+OK", "SET", "k", "kept")
		nodes[0].wipe()
		nodes[1].wipe()
		startAll(nodes[:2]...)
		nodes[0].awaitLog("founds no other")
		nodes[2].await("+OK", "SENTINEL", "RECOVER")
		primaryAmong("probe", nodes...).expect(`"kept"`, "GET", "k")
		nodes[0].follows(nodes[2])
	})
}

// loseTail cuts the last writes off the journal of a node that was killed. A stop would have left none there.
func (n *node) loseTail() {
	n.f.t.Helper()
	if testbed.CutJournal(n.f.t, n.storeDir()) == 0 {
		n.f.t.Fatalf("%s has nothing in its journal to lose", n.ip)
	}
}
