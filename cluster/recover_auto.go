package cluster

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/memberdir"
	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
)

// Sentinels often have no disk that outlasts them, and may be replaced all at once. Their group
// then recovers by itself, if a new sentinel asks to join and all its servers are up.
//
// That is safe even if the old voters are only cut off. A leader acts only through the servers,
// and each first saves a recovery vote, by which it follows no leader of that generation again.
// Each votes for one founder only, who needs all their votes. So there is one next generation, and
// its topology has every change that a server has acted on.

const recoveryVoteMethod rpc.Method[memberdir.RecoveryVote, *topology.Topology] = "pledge"

// joinRequestExpiry is how long a sentinel's failed request to join counts as a reason to recover.
const joinRequestExpiry = 2 * proposalTimeout

// votedFor returns the founder that the node has voted for in this generation, or "".
func (g *group) votedFor() string {
	if p := g.n.dir.Record().RecoveryVote; p.Group == g.origin.ID && p.Generation == g.origin.Generation {
		return p.Founder
	}
	return ""
}

// acceptsLeaderOf reports whether the node may follow a leader of a generation: a later one, or its
// own unless it has voted to leave that.
func (g *group) acceptsLeaderOf(generation uint64) bool {
	return generation > g.origin.Generation || generation == g.origin.Generation && g.votedFor() == ""
}

func (g *group) answerRecoveryVote(_ context.Context, p memberdir.RecoveryVote) (*topology.Topology, error) {
	g.recoveryMu.Lock()
	defer g.recoveryMu.Unlock()
	if founder := g.votedFor(); p.Generation != g.origin.Generation || founder != "" && founder != p.Founder {
		return nil, errors.New("it follows another recovery")
	}
	if err := g.n.dir.Update(func(r *memberdir.Record) { r.RecoveryVote = p }); err != nil {
		return nil, err
	}
	return g.view().Topology, nil
}

// servers returns the ids of the members that hold data, in order.
func servers(t *topology.Topology) (ids []string) {
	for _, node := range t.SortedNodes() {
		if node.Shard != "" {
			ids = append(ids, node.ID)
		}
	}
	return ids
}

// autoRecoveryLoop has the server with the lowest id found the next generation, once the sentinels
// have been lost.
func (g *group) autoRecoveryLoop() {
	for wakeup.Sleep(g.ctx, g.n.timeoutFraction(4, time.Second), nil) {
		if g.votedFor() != g.self && !g.needsFounder() {
			continue
		}
		t, err := g.collectRecoveryVotes()
		g.n.logFailure("recover from the loss of the sentinels; see RECOVER in docs/cluster.md", err)
		if err != nil {
			continue
		}
		g.n.workers.Start(func() { g.n.foundGeneration(t) })
		return
	}
}

func (g *group) needsFounder() bool {
	v := g.view()
	all := servers(v.Topology)
	if v.Level == 0 || v.hasLeader() || len(all) == 0 || all[0] != g.self {
		return false
	}
	survivors, joinRequested := g.pollAll(), false
	for _, s := range survivors {
		if s.HasLeader || s.Leads || s.Generation != v.Generation {
			return false
		}
		joinRequested = joinRequested || s.JoinRequested
	}
	allUp := !slices.ContainsFunc(all, func(id string) bool { return !hasKey(survivors, id) })
	return joinRequested && allUp && g.lostMajority(v.Voters, survivors)
}

// collectRecoveryVotes returns the latest topology, once all the servers in it have voted for this node.
func (g *group) collectRecoveryVotes() (*topology.Topology, error) {
	vote := memberdir.RecoveryVote{Group: g.origin.ID, Generation: g.origin.Generation, Founder: g.self}
	latest, given := g.view().Topology, map[string]bool{}
	for {
		waiting := slices.DeleteFunc(append([]string{g.self}, servers(latest)...), func(id string) bool { return given[id] })
		if len(waiting) == 0 {
			return latest, nil
		}
		ctx, cancel := context.WithTimeout(g.ctx, recoveryCallTimeout)
		t, err := recoveryVoteMethod.Call(ctx, g.member(waiting[0]), vote)
		cancel()
		if err != nil {
			return nil, err
		}
		given[waiting[0]] = true
		if t.Version > latest.Version {
			latest = t
		}
	}
}

func (n *Node) foundGeneration(latest *topology.Topology) {
	n.joining.Lock()
	defer n.joining.Unlock()
	if v := n.view.Load(); v.isOf(latest) {
		n.log.Warn("most of the sentinels have been replaced, so the servers recover the group")
		n.logFailure("recover the group", n.switchGroup(v.self.ID, latest.Recovered(v.self.ID), false))
	}
}
