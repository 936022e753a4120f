package cluster

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
)

// stopPatience is how long a script or a MIGRATE may hold up the handover before a stop.
const stopPatience = 200 * time.Millisecond

// StepDown prepares a server that still serves for its shutdown. As a primary it hands over to a
// replica. Then it has the group count it as failed, so that nobody waits for it, and hands over as
// the leader. It gives up on whatever takes long.
func (n *Node) StepDown(ctx context.Context) {
	g := n.group.Load()
	if g == nil || !g.view().isMember() || !g.view().hasLeader() || len(g.view().Nodes) == 1 {
		return
	}
	n.steppingDown.Store(true)
	tried := map[string]bool{}
	g.handOverShard(ctx, tried)
	n.editView(func(v *view) { v.stopping = true })
	n.heartbeatSoon()
	g.awaitView(ctx, n.timeoutFraction(2, time.Second), func(v *view) bool { return v.self.Failed })
	g.handOverShard(ctx, tried) // it may have been promoted just then
	g.awaitView(ctx, SettleTime, func(v *view) bool {
		// The next voter may be stopped at once, so a spare must have this one's vote by then.
		needed := g.leading.Load() != nil || slices.Contains(v.Voters, g.self) && (len(v.Voters) < 3 || v.hasSpare())
		othersUp := slices.ContainsFunc(v.SortedNodes(), func(node topology.Node) bool { return !node.Failed })
		return !v.self.Failed || !needed || !othersUp
	})
}

// handOverShard tries one replica after another, for as long as the node is the primary.
func (g *group) handOverShard(ctx context.Context, tried map[string]bool) {
	for ctx.Err() == nil && g.view().isPrimary() {
		if _, err := g.n.awaitTerm(); err != nil {
			return
		}
		v := g.view()
		if v.shard.Successor == "" {
			successor, ok := g.chooseSuccessor(ctx, v, tried)
			if !ok {
				return
			}
			tried[successor.ID] = true
			g.n.log.Info("handing over before the stop", "to", successor.Address())
			proposing, cancel := context.WithTimeout(ctx, g.n.timeoutFraction(2, 2*time.Second))
			err := g.propose(proposing, topology.Nominate{Shard: v.shard.ID, Node: successor.ID})
			cancel()
			if err != nil {
				g.n.logFailure("hand over before the stop", err)
				return
			}
		}
		g.awaitView(ctx, handoverTimeout+SettleTime, func(v *view) bool { return v.shard.Successor == "" && !v.shard.Vacant || !v.hasLeader() })
		if g.view().shard.Successor != "" {
			return
		}
	}
}

// chooseSuccessor returns the best replica that answers now, and is not stopping too.
func (g *group) chooseSuccessor(ctx context.Context, v *view, tried map[string]bool) (best topology.Node, ok bool) {
	_, held := g.n.replication.MemberOffsets()
	listed := func(node topology.Node) int { return oneIf(slices.Contains(v.shard.InSync, node.ID)) }
	replicas := slices.DeleteFunc(v.Replicas(v.shard.ID), func(node topology.Node) bool {
		return tried[node.ID] || node.Failed || node.Priority == 0 || listed(node) == 0 && !hasKey(held, node.ID)
	})
	slices.SortFunc(replicas, func(a, b topology.Node) int {
		return cmp.Or(cmp.Compare(listed(b), listed(a)), cmp.Compare(a.Priority, b.Priority), cmp.Compare(held[b.ID], held[a.ID]))
	})
	for _, node := range replicas {
		asking, cancel := context.WithTimeout(ctx, g.n.timeoutFraction(4, time.Second))
		s, err := statusMethod.Call(asking, g.member(node.ID), rpc.None{})
		cancel()
		if err == nil && !s.Stopping {
			return node, true
		}
	}
	return best, false
}

// awaitView returns when a condition holds, or after the limit.
func (g *group) awaitView(ctx context.Context, limit time.Duration, holds func(*view) bool) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for v := g.view(); !holds(v) && wakeup.Sleep(ctx, retryPause, v.changed); {
		v = g.view()
	}
}
