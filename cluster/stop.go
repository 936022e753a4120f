package cluster

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
)

// StepDown is for a server that is about to shut down, and still serves. As a primary it hands
// over to a replica. Then it has the group count it as failed, so that nobody waits for it,
// and hands over as the leader. It gives up on whatever takes long.
func (n *Node) StepDown(ctx context.Context) {
	g := n.group.Load()
	if g == nil || !g.view().isMember() || !g.view().inTouch() || len(g.view().Nodes) == 1 {
		return
	}
	if t := n.term.Load(); t != nil && t.serves() {
		n.complain("hand over before the stop", g.handOverShard(ctx))
	}
	n.edit(func(v *view) { v.stopping = true })
	n.beat()
	g.awaitView(ctx, n.fraction(2, time.Second), func(v *view) bool {
		needed := g.leading.Load() != nil || len(v.Voters) < 3 && slices.Contains(v.Voters, g.self)
		othersUp := slices.ContainsFunc(v.SortedNodes(), func(node topology.Node) bool { return !node.Failed })
		return v.self.Failed && (!needed || !othersUp)
	})
}

func (g *group) handOverShard(ctx context.Context) error {
	v := g.view()
	_, held := g.n.replication.Holdings()
	replicas := slices.DeleteFunc(v.Replicas(v.shard.ID), func(node topology.Node) bool {
		return node.Failed || node.Priority == 0 || !hasKey(held, node.ID)
	})
	if len(replicas) == 0 {
		return nil
	}
	best := slices.MinFunc(replicas, func(a, b topology.Node) int {
		listed := func(node topology.Node) int { return min(slices.Index(v.shard.InSync, node.ID), 0) }
		return cmp.Or(cmp.Compare(listed(b), listed(a)), cmp.Compare(a.Priority, b.Priority), cmp.Compare(held[b.ID], held[a.ID]))
	})
	if v.shard.Successor == "" {
		g.n.log.Info("handing over before the stop", "to", best.Address())
		proposing, cancel := context.WithTimeout(ctx, g.n.fraction(2, 2*time.Second))
		defer cancel()
		if err := g.propose(proposing, topology.Nominate{Shard: v.shard.ID, Node: best.ID}); err != nil {
			return err
		}
	}
	g.awaitView(ctx, handoverTime+SettleTime, func(v *view) bool { return v.shard.Successor == "" || !v.inTouch() })
	return nil
}

// awaitView returns when a condition holds, or after the limit.
func (g *group) awaitView(ctx context.Context, limit time.Duration, holds func(*view) bool) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for v := g.view(); !holds(v) && pause(ctx, retryPause, v.changed); {
		v = g.view()
	}
}
