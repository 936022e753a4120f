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

// What a node asks of the leader.
const (
	beatMethod    rpc.Method[beat, answer]     = "beat"
	newsMethod    rpc.Method[inquiry, answer]  = "news"
	proposeMethod rpc.Method[proposal, answer] = "propose"
)

// A stamp says who asks, and which topology it has.
type stamp struct {
	Node                string
	Generation, Version uint64
}

func (s stamp) stamped() stamp { return s }

func (g *group) stamp() stamp { return stamp{g.self, g.origin.Generation, g.view().Version} }

type beat struct {
	stamp
	Report topology.Report
	// Confirm asks for a topology that is sure to be the latest.
	Confirm bool `json:",omitempty"`
	// AtHome says that this run has the address of the last, which has thus ended.
	AtHome bool `json:",omitempty"`
}

type inquiry struct {
	stamp
	// Wait asks the leader to hold its answer for a while, until there is a change.
	Wait bool `json:",omitempty"`
}

type proposal struct {
	stamp
	Change topology.Entry
}

// An answer is the leader's, to any of those.
type answer struct {
	consensus.Delta
	// Refusal is why a change was not made.
	Refusal string `json:",omitempty"`
	// Leased is the stream of the term for which a lease is granted, and Timeout the
	// silence that the leader will wait out.
	Leased  string        `json:",omitempty"`
	Timeout time.Duration `json:",omitempty"`
	// Original is the address of another run of the node, which is alive.
	Original string `json:",omitempty"`
}

const (
	// retryPause comes between two tries to reach the leader.
	retryPause = 20 * time.Millisecond
	// newsWait is how long the leader holds an inquiry.
	newsWait = 30 * time.Second
	// proposalTime is how long a change is tried for.
	proposalTime = 5 * time.Second
)

// keepBeating shows the leader that the node is up, and renews its lease. It takes no lock
// that a client could hold, so a busy node does not pass for a dead one.
func (g *group) keepBeating() {
	for g.ctx.Err() == nil {
		interval := g.n.fraction(5, time.Second)
		if g.view().isMember() && g.beat() != nil {
			interval /= 8
		}
		wakeup.Sleep(g.ctx, interval, g.beatNow)
	}
}

func (g *group) beat() error {
	n := g.n
	ctx, cancel := context.WithTimeout(g.ctx, n.fraction(4, 2*time.Second))
	defer cancel()
	var sent time.Time
	a, err := ask(ctx, g, beatMethod, func() beat {
		v := g.view() // before the position, which is then as of standby or later
		b := beat{stamp: g.stamp(), Confirm: !v.confirmed, AtHome: g.atHome.Load() && !v.confirmed}
		b.Report = n.report(v)
		sent = time.Now()
		return b
	})
	if err == nil && a.Original != "" {
		n.giveWay(a.Original)
	} else if err == nil {
		n.update(g.origin, func(v *view) {
			v.confirmed, v.touchEnd = true, sent.Add(n.timeout(v))
			if a.Leased != "" {
				v.leased = a.Leased
				v.leaseStart = sent
				v.leaseLength = leaseFor(min(a.Timeout, n.timeout(v)))
			}
		})
	}
	return err
}

func (n *Node) report(v *view) topology.Report {
	r := topology.Report{
		Boot: n.boot, Level: topology.Latest, PublicKey: n.dir.PublicKey(), Standby: v.standby, Resigned: v.resigned,
		Diskless: n.host.Settings().StartedDiskless, Unfit: n.dir.Record().Unfit, Stopping: v.stopping,
	}
	r.Stream, r.Offset = n.replication.Position()
	if t := n.term.Load(); t != nil {
		r.Held = topology.Position{Stream: t.Stream, Offset: t.held.Load()}
	}
	return r
}

// keepInformed hears of each change soon after it is made. The pause lets many that come
// together, as when slots are moved, arrive as one answer.
func (g *group) keepInformed() {
	for ; g.ctx.Err() == nil; wakeup.Sleep(g.ctx, retryPause, nil) {
		if v := g.view(); !v.isMember() || !v.inTouch() {
			wakeup.Sleep(g.ctx, time.Minute, v.changed)
			continue
		}
		ctx, cancel := context.WithTimeout(g.ctx, 2*newsWait)
		_, _ = ask(ctx, g, newsMethod, func() inquiry { return inquiry{g.stamp(), true} }) // it is tried again
		cancel()
	}
}

// refresh brings the topology up to date now, if the leader is known and answers quickly.
func (g *group) refresh() error {
	if id, _ := g.known.get(); id == "" {
		return errNoLeader
	}
	// A slow answer is no reason to give up on the leader, as a deadline would be.
	ctx, cancel := context.WithCancel(g.ctx)
	defer time.AfterFunc(g.n.fraction(8, time.Second/2), cancel).Stop()
	defer cancel()
	_, err := ask(ctx, g, newsMethod, func() inquiry { return inquiry{stamp: g.stamp()} })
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
	ctx, cancel := context.WithTimeout(ctx, proposalTime)
	defer cancel()
	defer context.AfterFunc(g.ctx, cancel)()
	forget, _ := change.(topology.Forget)
	for again := false; ctx.Err() == nil; again = wakeup.Sleep(ctx, retryPause, nil) {
		a, err := ask(ctx, g, proposeMethod, func() proposal { return proposal{g.stamp(), topology.Entry{Change: change}} })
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

// ask calls the leader, and learns the news in its answer.
func ask[Request any](ctx context.Context, g *group, m rpc.Method[Request, answer], request func() Request) (answer, error) {
	id, deposed := g.known.get()
	if id == "" {
		if id, deposed = g.findLeader(ctx); id == "" {
			return answer{}, errNoLeader
		}
	}
	call, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(deposed, cancel)()
	a, err := m.Call(call, g.member(id), request())
	if err == nil {
		err = g.learn(a.Delta)
	}
	if err != nil && !errors.Is(ctx.Err(), context.Canceled) {
		g.known.forget(deposed)
	}
	return a, err
}

func (g *group) learn(fresh consensus.Delta) (err error) {
	if t := fresh.Topology; t != nil && t.Generation > g.origin.Generation {
		g.n.workers.Start(func() { g.n.followRecovery(t) })
		return errNoLeader
	}
	if !g.heeds(g.origin.Generation) {
		return errNoLeader
	}
	if fresh.Forgotten > 0 {
		g.learnForgotten(fresh.Forgotten)
		return nil
	}
	if fresh.Topology == nil && fresh.After+uint64(len(fresh.Changes)) <= g.view().Version {
		return nil
	}
	g.n.update(g.origin, func(v *view) {
		if t := fresh.Topology; t != nil && t.Version > v.Version {
			v.Topology = t
		}
		for i, entry := range fresh.Changes {
			if fresh.After+uint64(i) == v.Version && err == nil {
				v.Topology, err = v.Apply(entry.Change)
			}
		}
	})
	return err
}

// learnForgotten takes a member's word that the node is none at a version.
func (g *group) learnForgotten(version uint64) {
	g.n.update(g.origin, func(v *view) {
		if version >= v.Version && v.isMember() {
			v.Topology, _ = v.Apply(topology.Forget{Node: g.self, Leaving: true}) // to leave is never refused
		}
	})
}
