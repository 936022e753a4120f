package cluster_test

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/moonsett/moonsett/test/testbed"
)

var syncAck = []string{"--replication-ack", "sync"}

// stallReplication stops the stream to replicas, and lets all else between the nodes pass.
func stallReplication(primary *node, replicas ...*node) {
	f := primary.f
	f.t.Helper()
	for line := range strings.Lines(primary.do("CLIENT", "LIST", "TYPE", "replica").Text) {
		for _, replica := range replicas {
			if _, rest, found := strings.Cut(line, " addr="+replica.ip+":"); found {
				from, _, _ := strings.Cut(rest, " ")
				f.drop(packets([]*node{primary}, []*node{replica}) + " tcp dport " + from)
			}
		}
	}
}

func TestTheMostAdvancedReplicaTakesOverFromAPrimaryThatWasTheLeader(t *testing.T) {
	t.Parallel()
	f := newCluster(t, hasty)
	nodes := f.form(1, 3)[0]
	primary, behind, ahead := nodes[0], nodes[1], nodes[2]
	if leader := leaderAmong(nodes); leader != primary {
		leader.expect("+OK", "CLUSTER", "FAILOVER")
		primary = leader
		behind = without(nodes, leader)[0]
		ahead = without(nodes, leader)[1]
		behind.follows(primary)
		ahead.follows(primary)
	}
	sha := primary.do("SCRIPT", "LOAD", "return redis.call('get', KEYS[1])").Text
	primary.await(":2", "WAIT", "2", "1000")
	stallReplication(primary, behind)
	primary.expect("+OK", "SET", "last", "word")
	primary.expect(":1", "WAIT", "1", "0")
	primary.kill()

	if primaryAmong("probe", behind, ahead) != ahead {
		t.Fatal("the replica that was behind has been promoted")
	}
	ahead.expect(`"word"`, "EVALSHA", sha, "1", "last")
	behind.follows(ahead)
	ahead.await("…"+primary.addr()+"@17000 slave,fail …", "CLUSTER", "NODES")

	f.heal()
	primary.start().follows(ahead)
	primary.expect(redirect("MOVED", "last", ahead), "GET", "last")
	ahead.expect("…sync_full:0…", "INFO", "stats")
}

func TestManualFailoverLosesNoWrite(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	f.launch = testbed.Launch{}
	nodes := f.form(1, 2)[0]
	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{nodes[0].addr()}, MaxRedirects: 100, ReadTimeout: testbed.Patience})
	defer func() { _ = client.Close() }() // it has nothing to flush
	var acknowledged atomic.Int64
	stop := background(t, 4, func(ctx context.Context, _ int) {
		for ctx.Err() == nil {
			if err := client.Incr(t.Context(), "n").Err(); err != nil {
				t.Error(err)
				return
			}
			acknowledged.Add(1)
		}
	})
	for round := range 4 {
		enough := acknowledged.Load() + 50
		testbed.Eventually(t, "writes go on", func() bool { return acknowledged.Load() > enough || t.Failed() })
		old, next := nodes[round%2], nodes[1-round%2]
		next.expect("+OK", "CLUSTER", "FAILOVER")
		old.follows(next)
	}
	stop()
	nodes[0].expect(fmt.Sprintf(`"%d"`, acknowledged.Load()), "GET", "n")
	nodes[0].expect("…sync_full:1…", "INFO", "stats")
}

func TestAPrimaryThatComesBackEmptyWipesNoReplica(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		args    []string
		restart func(*node)
	}{
		"without its disk": {nil, (*node).wipe},
		"having had none":  {[]string{"--appendonly", "no", "--save", ""}, (*node).kill},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nodes := newCluster(t, hasty, c.args...).form(1, 3)[0]
			nodes[0].expect("+OK", "SET", "k", "kept")
			nodes[0].expect(":2", "WAIT", "2", "0")
			c.restart(nodes[0])
			nodes[0].start()
			primary := primaryAmong("probe", nodes...)
			primary.expect(`"kept"`, "GET", "k")
			for _, n := range nodes[1:] {
				n.await(":2", "DBSIZE")
			}
		})
	}
}

func TestAScriptThatOutlivesTheLeaseIsUndone(t *testing.T) {
	t.Parallel()
	f := newCluster(t, hasty)
	nodes := f.form(1, 3)[0]
	old := nodes[0]
	c := old.dial()
	c.Send("EVAL", "redis.call('set', KEYS[1], 1) while true do end", "1", "stuck")
	old.await("…cmdstat_set:calls=1…", "INFO", "commandstats")
	f.isolate(old)
	successor := primaryAmong("k", nodes[1:]...)
	f.heal()
	if reply := c.Receive(); reply.Type != '-' {
		t.Errorf("the script answers %s", reply)
	}
	old.follows(successor)
	successor.expect(":0", "EXISTS", "stuck")
}
