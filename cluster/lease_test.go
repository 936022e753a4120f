package cluster

import (
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/txn/command"
)

// These tests run on the fake clock of synctest, which time.Sleep moves on at once.

func TestAPrimaryServesOnlyInItsOwnTermAndUnderItsLease(t *testing.T) {
	t.Parallel()
	for name, spoil := range map[string]func(*Node, *config.Config, *view){
		"term not begun":             func(_ *Node, _ *config.Config, v *view) { v.led = "" },
		"replicas not ready":         func(_ *Node, _ *config.Config, v *view) { v.ready = "" },
		"lease of an old term":       func(_ *Node, _ *config.Config, v *view) { v.leased = "old" },
		"resigned":                   func(_ *Node, _ *config.Config, v *view) { v.resigned = v.led },
		"restarted":                  func(n *Node, _ *config.Config, _ *view) { n.bootID = "next" },
		"sync unknown to the leader": func(_ *Node, cfg *config.Config, _ *view) { cfg.ReplicationAck = "sync" },
		"vacated": func(_ *Node, _ *config.Config, v *view) {
			v.Topology, _ = v.Apply(topology.Vacate{Term: v.shard.Term()})
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				n, cfg := nodeIn(threeShards(), "a")
				if !n.view.Load().serves() {
					t.Fatal("it does not serve to begin with")
				}
				n.editView(func(v *view) { spoil(n, cfg, v) })
				if n.view.Load().serves() {
					t.Error("it serves")
				}
			})
		})
	}
}

func TestARequestThatOutlastsTheLeaseIsUndone(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		primary, _ := nodeIn(threeShards(), "a")
		replica, _ := nodeIn(threeShards(), "r")
		var leased, unleased command.Route
		must(t, routeTwice(t, primary, read(here), &leased))
		time.Sleep(9*time.Second - 1)
		expectReply(t, primary.Fence(&leased, true), "")
		time.Sleep(time.Nanosecond)
		expectReply(t, primary.Fence(&leased, false), errDown.reply)
		expectReply(t, primary.Fence(&unleased, true), errDown.reply)
		expectReply(t, primary.Fence(&unleased, false), "")
		expectReply(t, replica.Fence(&unleased, true), "")
	})
}

func TestARequestWaitsForATermThatIsAboutToBegin(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		n, _ := nodeIn(threeShards(), "a")
		n.editView(func(v *view) { v.leased = "" })
		err := n.Route(new(read(here)), new(command.Route), nil)
		if isSettled(t, err) {
			t.Error("the request is woken before the lease has come")
		}
		n.editView(func(v *view) { v.leased = v.led })
		if !isSettled(t, err) {
			t.Error("the request is not woken")
		}
	})
}

// startLeader runs a node that is its cluster's only voter, until it has become the leader.
func startLeader(t *testing.T, cfg *config.Config) *group {
	t.Helper()
	n := openNode(t, cfg)
	must(t, n.Start())
	g := n.group.Load()
	for g.leading.Load() == nil {
		time.Sleep(time.Millisecond)
	}
	return g
}

func TestHeartbeatsRenewALeaseAndItEndsWithoutThem(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		g := startLeader(t, clusterConfig())
		time.Sleep(3 * nodeTimeout)
		synctest.Wait()
		if !g.view().serves() {
			t.Fatal("it has no lease")
		}
		g.leading.Store(nil) // no heartbeat is answered from now on
		time.Sleep(time.Until(g.view().leaseStart.Add(9*time.Second - 1)))
		if !g.view().serves() {
			t.Error("the lease has ended early")
		}
		time.Sleep(time.Nanosecond)
		if g.view().serves() {
			t.Error("the lease has lasted over nine tenths of the timeout")
		}
	})
}

// standbyHeartbeat is from a member that exists only in the topology, and says that it stands by.
func standbyHeartbeat(g *group, id string) heartbeat {
	top, _ := g.raft.State()
	return heartbeat{
		requestHeader: requestHeader{Node: id, Version: top.Version},
		Report:        topology.Report{Boot: "boot", Standby: top.Version, Stream: top.ShardOf(id).Stream()},
	}
}

func sendHeartbeatAs(t *testing.T, g *group, id string) leaderReply {
	t.Helper()
	reply, err := heartbeatMethod.Call(t.Context(), g.handlers, standbyHeartbeat(g, id))
	must(t, err)
	return reply
}

// addShard adds the shard P, with the primary p and the replica r.
func addShard(t *testing.T, g *group) {
	t.Helper()
	for _, id := range []string{"p", "r"} {
		shard := &topology.Shard{ID: strings.ToUpper(id), Primary: id, Boot: "boot", Lineage: []topology.TermRecord{{Stream: "of " + id, Node: id}}}
		node := topology.Node{ID: id, Shard: shard.ID, Profile: topology.Profile{Host: id, Timeout: nodeTimeout, Priority: 1}}
		must(t, g.propose(t.Context(), topology.Join{Node: node, Shard: shard}))
	}
	must(t, g.propose(t.Context(), topology.Replicate{Node: "r", Primary: "p"}))
}

// expectPromotion has r send heartbeats, and checks that it gets a lease soon after one timeout from now, and not before.
func expectPromotion(t *testing.T, g *group) {
	t.Helper()
	began := time.Now()
	for sendHeartbeatAs(t, g, "r").Leased == "" {
		if time.Since(began) > nodeTimeout+time.Second {
			t.Fatal("the replica is not promoted")
		}
		time.Sleep(100 * time.Millisecond)
	}
	if waited := time.Since(began); waited < nodeTimeout {
		t.Errorf("the replica has a lease after %v, while the old primary may still have one", waited)
	}
}

func TestTheLeaderWaitsOutALeaseBeforeItGrantsAnother(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		g := startLeader(t, clusterConfig())
		addShard(t, g)
		time.Sleep(nodeTimeout / 2)
		if reply := sendHeartbeatAs(t, g, "p"); reply.Leased != "of p" || reply.Timeout != nodeTimeout {
			t.Fatalf("the primary is answered with %+v", reply)
		}
		expectPromotion(t, g)
		if reply := sendHeartbeatAs(t, g, "p"); reply.Leased != "" {
			t.Error("the old primary gets a lease")
		}
	})
}

func TestANewLeaderWaitsOutTheLeasesOfTheLast(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		cfg := clusterConfig()
		g := startLeader(t, cfg)
		addShard(t, g)
		must(t, g.n.Close())
		time.Sleep(nodeTimeout / 2)
		expectPromotion(t, startLeader(t, cfg))
	})
}

func TestALeaderOfAnOldTermGrantsNoLease(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		g := startLeader(t, clusterConfig())
		addShard(t, g)
		old := &leader{g: g, ctx: t.Context(), term: g.raft.CurrentTerm() - 1, heartbeats: map[string]lastHeartbeat{}}
		if _, err := old.answerHeartbeat(t.Context(), standbyHeartbeat(g, "p")); !errors.Is(err, errNotLeader) {
			t.Errorf("the heartbeat is answered with %v", err)
		}
	})
}
