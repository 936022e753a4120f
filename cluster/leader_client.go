package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/consensus"
	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
)

// deltaLoop long-polls the leader, to learn of each change soon after it is made. The pause lets
// changes that come together, as when slots are moved, arrive in one reply.
func (g *group) deltaLoop() {
	for ; g.ctx.Err() == nil; wakeup.Sleep(g.ctx, retryPause, nil) {
		if v := g.view(); !v.isMember() || !v.hasLeader() {
			wakeup.Sleep(g.ctx, time.Minute, v.changed)
			continue
		}
		ctx, cancel := context.WithTimeout(g.ctx, 2*longPollTime)
		_, _ = callLeader(ctx, g, deltaMethod, func() deltaRequest { return deltaRequest{g.header(), true} }) // it is tried again
		cancel()
	}
}

// refresh brings the topology up to date now, if the leader is known and answers quickly.
func (g *group) refresh() error {
	if id, _ := g.knownLeader.get(); id == "" {
		return errNoLeader
	}
	// It cancels, where a deadline would make callLeader forget a leader that is only slow.
	ctx, cancel := context.WithCancel(g.ctx)
	defer time.AfterFunc(g.n.timeoutFraction(8, time.Second/2), cancel).Stop()
	defer cancel()
	_, err := callLeader(ctx, g, deltaMethod, func() deltaRequest { return deltaRequest{requestHeader: g.header()} })
	return err
}

var errNoLeader = errors.New("CLUSTERDOWN No majority of the voters answers, so the change may or may not take effect. " +
	"If most are lost for good, see RECOVER in docs/cluster.md")

var errFailed = errors.New("ERR The server is stopping after a failure of its disk, so the change may or may not take effect")

// propose has a change made, and returns once this node's view shows it. An error that is
// not a refusal leaves the outcome open.
func (g *group) propose(ctx context.Context, change topology.Change) error {
	if err := g.view().Allows(change); err != nil {
		return rpc.Refusal(err.Error()) // a leader of an older release could not even read it
	}
	ctx, cancel := context.WithTimeout(ctx, proposalTimeout)
	defer cancel()
	defer context.AfterFunc(g.ctx, cancel)()
	forget, _ := change.(topology.Forget)
	for again := false; ctx.Err() == nil; again = wakeup.Sleep(ctx, retryPause, nil) {
		a, err := callLeader(ctx, g, proposeMethod, func() proposal { return proposal{g.header(), topology.Entry{Change: change}} })
		switch v := g.view(); {
		case err == nil && a.Refusal == "", forget.Node == g.self && !v.isMember():
			return nil
		case err == nil && again && v.InEffect(change):
			return nil // an earlier try has made it
		case err == nil:
			return rpc.Refusal(a.Refusal)
		case !v.isMember():
			return rpc.Refusal(errForgotten.Error())
		case g.n.Err() != nil:
			return errFailed
		}
	}
	return errNoLeader
}

// callLeader finds the leader, calls it, and applies the changes in its reply. After a failure, the
// next call looks for the leader anew.
func callLeader[Request any](ctx context.Context, g *group, m rpc.Method[Request, leaderReply], request func() Request) (leaderReply, error) {
	id, leaderCtx := g.knownLeader.get()
	if id == "" {
		if id, leaderCtx = g.findLeader(ctx); id == "" {
			return leaderReply{}, errNoLeader
		}
	}
	call, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(leaderCtx, cancel)()
	a, err := m.Call(call, g.member(id), request())
	if err == nil {
		err = g.applyDelta(a.Delta)
	}
	if err != nil && !errors.Is(ctx.Err(), context.Canceled) {
		g.knownLeader.forget(leaderCtx)
	}
	return a, err
}

// applyDelta brings the node's view up to date with what the leader has sent.
func (g *group) applyDelta(fresh consensus.Delta) (err error) {
	if t := fresh.Topology; t != nil && t.Generation > g.origin.Generation {
		g.n.workers.Start(func() { g.n.followRecovery(t) })
		return errNoLeader
	}
	if !g.acceptsLeaderOf(g.origin.Generation) {
		return errNoLeader
	}
	if fresh.Forgotten > 0 {
		g.markForgotten(fresh.Forgotten)
		return nil
	}
	if fresh.Topology == nil && fresh.After+uint64(len(fresh.Changes)) <= g.view().Version {
		return nil
	}
	g.n.editViewOf(g.origin, func(v *view) {
		if t := fresh.Topology; t != nil && t.Version > v.Version {
			v.Topology = t
			g.n.moves.skipTo(t)
		}
		for i, entry := range fresh.Changes {
			if fresh.After+uint64(i) == v.Version && err == nil {
				before := v.Topology
				v.Topology, err = v.Apply(entry.Change)
				g.n.moves.follow(before, v.Topology)
			}
		}
	})
	return err
}

// markForgotten removes the node from its own view, once a member has said that it was forgotten by a version.
func (g *group) markForgotten(version uint64) {
	g.n.editViewOf(g.origin, func(v *view) {
		if version >= v.Version && v.isMember() {
			v.Topology, _ = v.Apply(topology.Forget{Node: g.self, Leaving: true}) // to leave is never refused
		}
	})
}

// propose has the node's present group make a change. It fails with errNoLeader while the node is
// between groups.
func (n *Node) propose(ctx context.Context, change topology.Change) error {
	g := n.group.Load()
	if g == nil {
		return errNoLeader
	}
	return g.propose(ctx, change)
}
