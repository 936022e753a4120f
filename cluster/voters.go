package cluster

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
)

// A probe is what the leader's own calls to a node have shown. Heartbeats prove only that the
// node can call the leader, but Raft calls the other way.
type probe struct {
	reached bool
	// failures counts the calls that have failed in a row, since a time.
	failures int
	since    time.Time
}

// maxProbeFailures is how many of those make a voter's seat free for a spare.
const maxProbeFailures = 4

func (l *leader) keepProbing() {
	for ; l.ctx.Err() == nil; wakeup.Sleep(l.ctx, l.g.n.fraction(5, time.Second/4), l.probeNow) {
		l.probeAll()
	}
}

// probeAll calls the voters, and the other nodes unless they have been reached and seem well.
func (l *leader) probeAll() {
	t, seen := l.survey()
	voters := l.g.raft.Voters()
	var probing sync.WaitGroup
	defer probing.Wait()
	for id, node := range t.Nodes {
		if !seen[id].Reached || node.Failed || slices.Contains(voters, id) {
			probing.Go(func() { _, _ = l.probe(node) }) // the outcome is noted
		}
	}
}

func (l *leader) probe(node topology.Node) (status, error) {
	g := l.g
	ctx, cancel := context.WithTimeout(l.ctx, g.n.fraction(4, time.Second))
	defer cancel()
	s, err := statusMethod.Call(ctx, g.member(node.ID), rpc.None{})
	if err == nil && s.Generation > g.origin.Generation {
		if t, err := topologyMethod.Call(ctx, g.member(node.ID), rpc.None{}); err == nil {
			g.n.workers.Start(func() { g.n.followRecovery(t) })
		}
	}
	if err == nil && s.Generation != g.origin.Generation {
		err = errors.New("it has yet to follow the last RECOVER")
	}
	failures, heard := l.noteProbe(node, err)
	if l.ctx.Err() == nil && (err == nil || failures >= maxProbeFailures && heard) {
		g.n.complain(fmt.Sprintf("reach %s, which therefore gets no vote; check its bind and what it announces", node.Address()), stable(err))
	}
	return s, err
}

// noteProbe also reports whether the node's heartbeats have come while the calls failed.
func (l *leader) noteProbe(node topology.Node, outcome error) (failures int, heard bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	before, last := l.probes[node.ID], l.heard[node.ID]
	if outcome == nil {
		l.probes[node.ID] = probe{reached: true}
		return 0, true
	}
	if before.failures == 0 {
		before.since = time.Now()
	}
	l.probes[node.ID] = probe{failures: before.failures + 1, since: before.since}
	return before.failures + 1, last.report != nil && last.at.After(before.since)
}

// stable strips a network error of the port that makes it differ each time.
func stable(err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err
	}
	return err
}

// seatVoters makes the best nodes the voters, one change at a time. The caller holds seating.
func (l *leader) seatVoters(leaving string) (err error) {
	g, r := l.g, l.g.raft
	for err == nil && l.ctx.Err() == nil {
		t, seen := l.survey()
		voters := r.Voters()
		if err := l.commit(topology.SetVoters{Voters: voters}); err != nil {
			return err
		}
		add, remove := topology.NextVoter(t, seen, topology.Ballot{Voters: voters, Leader: g.self, Leaving: leaving})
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

// addVoter first has a node catch up without a vote. AddVoter alone gives that at once, and a
// majority which needs a node that never answers can not even take it back.
func (l *leader) addVoter(node topology.Node) error {
	r := l.g.raft
	index, err := r.AddLearner(node.ID)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(l.ctx, proposalTime)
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
	l.g.n.complain("give a vote to "+node.Address(), err)
	return err
}

// stepDown makes another voter the leader, if one is up.
func (l *leader) stepDown(t *topology.Topology, seen topology.Sightings) error {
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
		ctx, cancel := context.WithTimeout(g.ctx, g.n.fraction(4, time.Second))
		live = 0
		for _, s := range callAll(ctx, g, statusMethod, v.Voters) {
			if s.canVote(g.origin.Generation) {
				live++
			}
		}
		cancel()
		if live == len(v.Voters) || 2*live <= len(v.Voters) || !v.hasSpare() || !wakeup.Sleep(patience, 2*tendInterval, nil) {
			return live
		}
	}
}

// hasSpare reports whether a node that is up has no vote.
func (v *view) hasSpare() bool {
	return slices.ContainsFunc(v.SortedNodes(), func(node topology.Node) bool { return !node.Failed && !slices.Contains(v.Voters, node.ID) })
}
