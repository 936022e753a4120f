//go:build long

package cluster_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestNodesThatTheLeaderCannotDialGetNoVote(t *testing.T) {
	t.Parallel()
	f := newCluster(t, hasty)
	founder := f.form(1, 1)[0][0]
	hidden := f.addAll(2, "--cluster-announce-port", "7001")
	for _, n := range hidden {
		n.expect("+OK", "CLUSTER", "MEET", founder.ip, port)
	}
	for _, n := range hidden {
		founder.awaitLog("cannot reach " + n.ip + ":7001, which therefore gets no vote")
	}
	if voters := founder.voters(); !slices.Equal(voters, []string{founder.id()}) {
		t.Errorf("the voters are %q", voters)
	}
	founder.await("+OK", "SET", "k", "v")

	for _, n := range hidden {
		n.expect("+OK", "CONFIG", "SET", "cluster-announce-port", "0")
	}
	founder.awaitVoters(3)
}

// The timeout is longer than a test waits, so the lost voters do not count as failed.
func TestSentinelsAreReplacedOneByOne(t *testing.T) {
	t.Parallel()
	data, sentinels := newFleet(t).classic(10 * patient)
	for _, s := range sentinels {
		s.wipe()
		s.start().await("+OK …", "SENTINEL", "CKQUORUM", "main")
	}
	sentinels[0].await("+OK", "SENTINEL", "FAILOVER", "main")
	primaryAmong("k", data[1:]...)
}

func TestTheServersRecoverAGroupWhoseSentinelsAreAllReplaced(t *testing.T) {
	t.Parallel()
	f := newFleet(t, syncAck...)
	data, sentinels := f.classic(hasty)
	data[0].expect("+OK", "SET", "k", "kept")
	f.awaitRecords()
	// These are only cut off, and go on to think that the primary is down.
	f.separate(sentinels, data)
	data[0].await("-MASTERDOWN …", "SET", "k", "kept")
	data[0].awaitLog("SENTINEL RECOVER")

	var fresh []*node
	for range 3 {
		fresh = append(fresh, f.prepare("--sentinel").configure(monitor("main", data[0], hasty)...))
	}
	startAll(fresh...)
	primary := primaryAmong("probe", data...)
	primary.expect(`"kept"`, "GET", "k")

	f.heal()
	for _, s := range slices.Concat(fresh, sentinels) {
		s.await("+OK 6 usable…", "SENTINEL", "CKQUORUM", "main")
	}
	primary.inSync(2)
	primary.kill()
	primaryAmong("probe", without(data, primary)...).expect(`"kept"`, "GET", "k")
}

func TestVotersThatHaveLostTheirLogsAreRecoveredFrom(t *testing.T) {
	t.Parallel()
	nodes := newCluster(t, hasty).form(1, 3)[0]
	nodes[0].expect("+OK", "SET", "k", "kept")
	saveAll(nodes)
	for _, n := range nodes {
		n.Pause()
	}
	for _, n := range nodes {
		n.kill()
		logs, _ := filepath.Glob(filepath.Join(n.storeDir(), "cluster", "raft-*")) // the pattern is valid
		if len(logs) != 1 || os.RemoveAll(logs[0]) != nil {
			t.Fatalf("cannot remove %q", logs)
		}
	}
	startAll(nodes...)
	nodes[1].expect("+OK", "CLUSTER", "RECOVER")
	primaryAmong("probe", nodes...).expect(`"kept"`, "GET", "k")
	nodes[1].awaitVoters(3)
}

func TestAStopDoesNotWaitForALeader(t *testing.T) {
	t.Parallel()
	nodes := newCluster(t, 10*patient).form(3, 1)
	leader := leaderAmong(slices.Concat(nodes...))
	for _, n := range without(slices.Concat(nodes...), leader) {
		n.Pause()
	}
	c := leader.dial()
	c.Send("CLUSTER", "DELSLOTS", "0", "16383")
	leader.stop()
	if reply, err := c.Conn.Receive(); err == nil && reply.Type != '-' {
		t.Errorf("the change answers %s", reply)
	}
}

func TestLinksAndFailureReportsAreShown(t *testing.T) {
	t.Parallel()
	shards := newCluster(t, hasty).form(3, 2)
	a, replica, lost := shards[0][0], shards[0][1], shards[2][1]
	shard, id := a.do("CLUSTER", "MYSHARDID"), lost.id()
	replica.expect(shard.String(), "CLUSTER", "MYSHARDID")
	if len(shard.Text) != 40 || lost.do("CLUSTER", "MYSHARDID").Text == shard.Text {
		t.Errorf("the shard's id is %s", shard)
	}
	a.expect(":0", "PUBLISH", "news", "x")
	const rest = ` "create-time" :… "events" "r" "send-buffer-allocated" :0 "send-buffer-used" :0]…`
	a.await(`…["direction" "to" "node" "`+id+`"`+rest, "CLUSTER", "LINKS")
	lost.await(`…["direction" "from" "node" "`+a.id()+`"`+rest, "CLUSTER", "LINKS")

	a.await(":0", "CLUSTER", "COUNT-FAILURE-REPORTS", id)
	a.expect("-ERR Unknown node x", "CLUSTER", "COUNT-FAILURE-REPORTS", "x")
	lost.kill()
	testbed.Eventually(t, "the other two primaries report it", func() bool {
		return primaryAmong(low, shards[0]...).do("CLUSTER", "COUNT-FAILURE-REPORTS", id).Fits(":2")
	})
}

func TestOfTwoRecoveriesAtOnceOneWins(t *testing.T) {
	t.Parallel()
	nodes := newCluster(t, hasty, syncAck...).form(1, 5)[0]
	saveAll(nodes)
	for _, n := range nodes[2:] {
		n.Pause()
	}
	for _, n := range nodes[2:] {
		n.kill()
	}
	var clients []*testbed.Client
	for _, n := range nodes[:2] {
		n.await("…cluster_problem:no leader…", "CLUSTER", "INFO")
		clients = append(clients, n.dial())
	}
	for _, c := range clients {
		c.Send("CLUSTER", "RECOVER")
	}
	if first, second := clients[0].Receive(), clients[1].Receive(); first.Fits("+OK") == second.Fits("+OK") {
		t.Fatalf("they answer %s and %s", first, second)
	}
	primary := primaryAmong("k", nodes[:2]...)
	without(nodes[:2], primary)[0].follows(primary)
}

func TestSentinelsThatStopInTurnLeaveTheirVotesToTheServers(t *testing.T) {
	t.Parallel()
	data, sentinels := newFleet(t).classic(10 * patient)
	for _, s := range sentinels {
		s.stop()
	}
	data[0].await("+OK", "SENTINEL", "FAILOVER", "main") // which needs a leader
	primaryAmong("k", data[1:]...)
}

func TestMembersThatAResetHasForgottenJoinAgain(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	data, sentinels := f.classic(patient)
	data[0].expect("+OK", "SET", "k", "v")
	f.awaitRecords()
	data[1].stop()
	sentinels[1].stop()
	testbed.Eventually(t, "both are forgotten", func() bool {
		sentinels[0].do("SENTINEL", "RESET", "*")
		return sentinels[0].do("SENTINEL", "MASTER", "main").Fits(`…"num-slaves" "1" "num-other-sentinels" "1"…`)
	})
	data[1].move()
	startAll(data[1], sentinels[1])
	awaitGroup(data[0], sentinels)
	data[1].expect(`"v"`, "GET", "k")
}
