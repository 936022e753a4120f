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
// and each first gives a pledge, on disk, to heed no leader of that generation again. Each gives
// it to one founder only, who needs them all. So there is one next generation, and its topology
// has every change that a server has acted on.

const pledgeMethod rpc.Method[memberdir.RecoveryVote, *topology.Topology] = "pledge"

// petitionTime is how long a sentinel's wish to join counts.
const petitionTime = 2 * proposalTime

// pledged returns the founder to whom the node has given its pledge, or "".
func (g *group) pledged() string {
	if p := g.n.dir.Record().RecoveryVote; p.Group == g.origin.ID && p.Generation == g.origin.Generation {
		return p.Founder
	}
	return ""
}

// heeds reports whether the node takes the word of a generation's leader.
func (g *group) heeds(generation uint64) bool {
	return generation > g.origin.Generation || generation == g.origin.Generation && g.pledged() == ""
}

func (g *group) givePledge(_ context.Context, p memberdir.RecoveryVote) (*topology.Topology, error) {
	g.pledging.Lock()
	defer g.pledging.Unlock()
	if founder := g.pledged(); p.Generation != g.origin.Generation || founder != "" && founder != p.Founder {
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

// keepRecoverable has the first of the servers be the founder, when there is need of one.
func (g *group) keepRecoverable() {
	for wakeup.Sleep(g.ctx, g.n.fraction(4, time.Second), nil) {
		if g.pledged() != g.self && !g.needsFounder() {
			continue
		}
		t, err := g.collectPledges()
		g.n.complain("recover from the loss of the sentinels; see RECOVER in docs/cluster.md", err)
		if err != nil {
			continue
		}
		g.n.workers.Start(func() { g.n.found(t) })
		return
	}
}

func (g *group) needsFounder() bool {
	v := g.view()
	all := servers(v.Topology)
	if v.Level == 0 || v.inTouch() || len(all) == 0 || all[0] != g.self {
		return false
	}
	survivors, petitioned := g.pollAll(), false
	for _, s := range survivors {
		if s.InTouch || s.Leads || s.Generation != v.Generation {
			return false
		}
		petitioned = petitioned || s.Petitioned
	}
	allUp := !slices.ContainsFunc(all, func(id string) bool { return !hasKey(survivors, id) })
	return petitioned && allUp && g.lostMost(v.Voters, survivors)
}

// collectPledges returns the latest topology, once all the servers in that have given theirs.
func (g *group) collectPledges() (*topology.Topology, error) {
	vote := memberdir.RecoveryVote{Group: g.origin.ID, Generation: g.origin.Generation, Founder: g.self}
	latest, given := g.view().Topology, map[string]bool{}
	for {
		waiting := slices.DeleteFunc(append([]string{g.self}, servers(latest)...), func(id string) bool { return given[id] })
		if len(waiting) == 0 {
			return latest, nil
		}
		ctx, cancel := context.WithTimeout(g.ctx, pollTime)
		t, err := pledgeMethod.Call(ctx, g.member(waiting[0]), vote)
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

func (n *Node) found(latest *topology.Topology) {
	n.joining.Lock()
	defer n.joining.Unlock()
	if v := n.view.Load(); v.isOf(latest) {
		n.log.Warn("most of the sentinels have been replaced, so the servers recover the group")
		n.complain("recover the group", n.moveTo(v.self.ID, latest.Recovered(v.self.ID), false))
	}
}
