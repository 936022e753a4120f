package cluster

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
)

// reconcileVoters makes the best nodes the voters, one change at a time, leaving out the node leaving.
// The caller holds votersMu.
func (l *leader) reconcileVoters(leaving string) (err error) {
	g, r := l.g, l.g.raft
	for err == nil && l.ctx.Err() == nil {
		t, seen := l.health()
		voters := r.Voters()
		if err := l.commit(topology.SetVoters{Voters: voters}); err != nil {
			return err
		}
		add, remove := topology.NextVoter(t, seen, topology.VoterState{Voters: voters, Leader: g.self, Leaving: leaving})
		switch learner := r.Learner(); {
		case learner != "" && learner != add:
			err = r.Remove(learner)
		case add != "":
			err = l.addVoter(t.Nodes[add])
		case remove == g.self, remove == "" && t.Nodes[g.self].Failed:
			return l.stepDown(t, seen) // its successor goes on from here
		case remove != "":
			err = r.Remove(remove)
		default:
			return nil
		}
	}
	return errors.Join(err, l.ctx.Err())
}

// addVoter has a node catch up as a learner, and only then gives it a vote. A majority that depended
// on a node which never answers could not even take the vote back.
func (l *leader) addVoter(node topology.Node) error {
	r := l.g.raft
	index, err := r.AddLearner(node.ID)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(l.ctx, proposalTimeout)
	defer cancel()
	for ; ctx.Err() == nil; wakeup.Sleep(ctx, retryPause/4, nil) {
		s, err := l.probe(node)
		if err != nil {
			return err
		}
		// A node of an older release tells only its term, which it has from this leader.
		if s.Term == l.term && (s.Level == 0 || s.LastIndex >= index) {
			return r.AddVoter(node.ID)
		}
	}
	err = errors.New("it has not caught up with Raft's log")
	l.noteProbe(node, err)
	l.g.n.logFailure("give a vote to "+node.Address(), err)
	return err
}

// stepDown makes another voter the leader, if one is up.
func (l *leader) stepDown(t *topology.Topology, seen topology.Health) error {
	r := l.g.raft
	for _, id := range r.Voters() {
		if id != l.g.self && !t.Nodes[id].Failed && seen[id].Reached {
			return errors.Join(r.TransferLeadership(id), errNotLeader)
		}
	}
	return nil
}

// liveVoters returns how many of the voters answer now, and are able to vote. If the leader is
// about to replace one that does not, it waits for that.
func (g *group) liveVoters() (live int) {
	patience, cancel := context.WithTimeout(g.ctx, SettleTime)
	defer cancel()
	for {
		v := g.view()
		ctx, cancel := context.WithTimeout(g.ctx, g.n.timeoutFraction(4, time.Second))
		live = 0
		for _, s := range callAll(ctx, g, statusMethod, v.Voters) {
			if s.canVote(g.origin.Generation) {
				live++
			}
		}
		cancel()
		if live == len(v.Voters) || 2*live <= len(v.Voters) || !v.hasSpare() || !wakeup.Sleep(patience, 2*pollInterval, nil) {
			return live
		}
	}
}

// hasSpare reports whether a node that is up has no vote.
func (v *view) hasSpare() bool {
	return slices.ContainsFunc(v.SortedNodes(), func(node topology.Node) bool { return !node.Failed && !slices.Contains(v.Voters, node.ID) })
}
