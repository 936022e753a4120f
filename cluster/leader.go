package cluster

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
)

// A leader is a node's leadership for one of Raft's terms. It decides by the pure functions
// of topology, on a timer and whenever something may have changed, so nothing is lost if
// it misses an event, or ends halfway.
type leader struct {
	g    *group
	term uint64
	ctx  context.Context
	// Each gets a token when there may be something to decide, to probe, or to change among the voters.
	wake, probeNow, votersNow chan struct{}

	// votersMu serializes changes to the voters.
	votersMu sync.Mutex
	// slotsMu serializes changes to the slots and to the Ceiling.
	slotsMu sync.Mutex
	// quorumMu serializes checks of the quorum. quorumAt is when the last good one began.
	quorumMu sync.Mutex
	quorumAt time.Time

	// mu orders heartbeats and decisions: either a decision sees a heartbeat, or the heartbeat
	// is answered from a topology no older than the one that the decision saw.
	mu         sync.Mutex
	heartbeats map[string]lastHeartbeat
	probes     map[string]probe
}

// A lastHeartbeat is the latest that the leader has had from a node.
type lastHeartbeat struct {
	at     time.Time
	report *topology.Report // nil if at is only when the wait for one began
	// replaced is the boot id that the node had before that of the report.
	replaced string
}

const decisionInterval = 50 * time.Millisecond

var errNotLeader = errors.New("this node is not the leader")

// leadershipLoop starts a leader whenever Raft elects this node, and stops and awaits it when that term ends.
func (g *group) leadershipLoop() {
	var leading sync.WaitGroup
	resign := func() {}
	for {
		elected := false
		select {
		case elected = <-g.raft.LeaderCh():
		case <-g.ctx.Done():
		}
		resign()
		leading.Wait()
		if g.ctx.Err() != nil {
			return
		}
		if elected {
			ctx, cancel := context.WithCancel(g.ctx)
			l := &leader{
				g: g, term: g.raft.CurrentTerm(), ctx: ctx, heartbeats: map[string]lastHeartbeat{}, probes: map[string]probe{},
				wake: make(chan struct{}, 1), probeNow: make(chan struct{}, 1), votersNow: make(chan struct{}, 1),
			}
			resign = cancel
			leading.Go(l.run)
		}
	}
}

func (l *leader) run() {
	g := l.g
	for g.raft.Barrier() != nil {
		if !wakeup.Sleep(l.ctx, decisionInterval, nil) {
			return
		}
	}
	if len(g.view().Nodes) > 1 {
		g.n.log.Info("now the leader", "term", l.term)
	}
	g.leading.Store(l)
	defer g.leading.Store(nil)
	wakeup.Signal(g.heartbeatNow)

	// A voter that is slow to be added must not hold up a failover.
	var helpers sync.WaitGroup
	defer helpers.Wait()
	helpers.Go(l.probeLoop)
	helpers.Go(func() {
		for wakeup.Sleep(l.ctx, 2*decisionInterval, l.votersNow) {
			l.votersMu.Lock()
			_ = l.reconcileVoters("") // it is tried again
			l.votersMu.Unlock()
		}
	})
	for ; l.ctx.Err() == nil; wakeup.Sleep(l.ctx, decisionInterval, l.wake) {
		t, seen := l.health()
		if !l.isCurrent() {
			continue
		}
		changes := topology.Decide(t, seen)
		if t.KeyExposed {
			changes = append(changes, topology.Rekey{Key: newKey()})
		}
		for _, change := range changes {
			if l.commit(change) == nil {
				wakeup.Signal(l.wake)
				wakeup.Signal(l.votersNow)
			}
		}
	}
}

// isCurrent reports whether the node still leads in the same term. If so, no other leader has changed
// the state that it read before.
func (l *leader) isCurrent() bool {
	return l.g.raft.IsLeaderIn(l.term)
}

// health returns the topology, with what the leader knows of each node. A node's silence counts from
// when this leader first looked for it.
func (l *leader) health() (*topology.Topology, topology.Health) {
	l.mu.Lock()
	defer l.mu.Unlock()
	t, _ := l.g.raft.State()
	seen := topology.Health{}
	for id := range t.Nodes {
		if _, ok := l.heartbeats[id]; !ok {
			l.heartbeats[id] = lastHeartbeat{at: time.Now()}
		}
		seen[id] = topology.NodeHealth{
			Silence: time.Since(l.heartbeats[id].at), Suspect: l.g.gossip.Status(id).Down, Report: l.heartbeats[id].report,
			Reached: l.probes[id].reached, Unreachable: l.probes[id].failures >= maxProbeFailures,
		}
	}
	for id := range l.heartbeats {
		if !t.Has(id) {
			delete(l.heartbeats, id)
			delete(l.probes, id)
		}
	}
	return t, seen
}

// commit makes a change through Raft, unless it would be refused or is in effect already.
func (l *leader) commit(change topology.Change) error {
	t, _ := l.g.raft.State()
	if next, err := t.Apply(change); err != nil {
		return rpc.Refusal(err.Error())
	} else if next == t {
		return nil
	}
	return l.g.raft.Commit(change)
}

// asLeader makes a handler that fails on any node but the leader, and adds to each reply the changes
// that the caller lacks.
func asLeader[Request interface{ header() requestHeader }](
	g *group, handler func(*leader, context.Context, Request) (leaderReply, error),
) func(context.Context, Request) (leaderReply, error) {
	return func(ctx context.Context, request Request) (a leaderReply, err error) {
		l, from := g.leading.Load(), request.header()
		if l == nil {
			return a, errNotLeader
		}
		if t, _ := g.raft.State(); from.Version > t.Version {
			return a, errNotLeader // a later one has made changes
		}
		// A node of an earlier generation is only told of this one.
		if from.Generation == g.origin.Generation {
			a, err = handler(l, ctx, request)
		}
		a.Delta = g.raft.DeltaSince(from.Node, from.Version)
		return a, err
	}
}

// answerHeartbeat records a heartbeat, and grants a lease if it comes from a shard's primary.
func (l *leader) answerHeartbeat(ctx context.Context, b heartbeat) (a leaderReply, err error) {
	if a.Original, err = l.checkIncarnation(ctx, b); a.Original != "" || err != nil {
		return a, err
	}
	l.mu.Lock()
	came, before := time.Now(), l.heartbeats[b.Node].report
	if before != nil && b.Report.Held.Offset == 0 {
		b.Report.Held = before.Held // it may have restarted with less
	}
	replaced := l.heartbeats[b.Node].replaced
	if before != nil && before.Boot != b.Report.Boot {
		replaced = before.Boot
	}
	l.heartbeats[b.Node] = lastHeartbeat{came, &b.Report, replaced}
	t, _ := l.g.raft.State()
	l.mu.Unlock()

	shard := t.ShardOf(b.Node)
	restarted := before == nil || b.Report.Boot != before.Boot
	if restarted {
		wakeup.Signal(l.probeNow)
	}
	if restarted || shard.Vacant || b.Report.Stopping || b.Report.Resigned != before.Resigned {
		wakeup.Signal(l.wake)
	}
	if shard.LedBy(b.Node, b.Report.Boot) {
		a.Leased, a.Timeout = shard.Stream(), t.Nodes[b.Node].Timeout
	} else if !b.Confirm {
		return a, nil
	}
	return a, l.checkQuorum(came)
}

// checkQuorum fails unless a majority of the voters has been in the leader's term at some
// time after the one given. Those who wait share one check.
//
// Raft's VerifyLeader would count answers that were on their way before, and after a
// pause of the process those can be of any age.
func (l *leader) checkQuorum(since time.Time) error {
	l.quorumMu.Lock()
	defer l.quorumMu.Unlock()
	if l.quorumAt.After(since) {
		return nil
	}
	ctx, cancel := context.WithTimeout(l.ctx, l.g.n.timeoutFraction(4, 2*time.Second))
	defer cancel()
	began := time.Now()
	voters := l.g.raft.Voters()
	confirmed := 0
	if !l.isCurrent() {
		return errNotLeader
	}
	for _, s := range callAll(ctx, l.g, statusMethod, voters) {
		if s.Generation == l.g.origin.Generation && s.Term <= l.term {
			confirmed++
		}
		if confirmed > len(voters)/2 {
			l.quorumAt = began
			return nil
		}
	}
	return errNotLeader
}

func (l *leader) answerDelta(ctx context.Context, q deltaRequest) (leaderReply, error) {
	if t, changed := l.g.raft.State(); q.Wait && t.Version == q.Version {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(l.ctx, cancel)()
		wakeup.Sleep(ctx, longPollTime, changed)
	}
	return leaderReply{}, l.ctx.Err()
}

func (l *leader) answerProposal(_ context.Context, p proposal) (a leaderReply, err error) {
	t, _ := l.g.raft.State()
	change := p.Change.Change
	_, reserves := change.(topology.Reserve)
	switch forget, forgets := change.(topology.Forget); {
	case forgets && (t.Has(p.Node) || forget.Node == p.Node):
		err = l.forget(t, forget)
	case !t.Has(p.Node):
		err = rpc.Refusal(errForgotten.Error())
	case reserves || topology.SlotsOf(change) != nil:
		err = l.commitToSlots(p.requestHeader, change)
	default:
		err = l.commit(change)
	}
	wakeup.Signal(l.wake)
	if rpc.IsRefusal(err) {
		return leaderReply{Refusal: err.Error()}, nil
	}
	return a, err
}

// errSlotsChanged is no refusal, so a node that still wants the change proposes it again.
var errSlotsChanged = errors.New("the slots have changed since this was proposed")

// commitToSlots makes a change unless its slots have had another that its sender did not know of.
// A try that was given up can arrive long after the next has succeeded, when the slots have
// come back and have keys again.
func (l *leader) commitToSlots(from requestHeader, change topology.Change) error {
	l.slotsMu.Lock()
	defer l.slotsMu.Unlock()
	missed := l.g.raft.DeltaSince(from.Node, from.Version)
	conflicts := func(later topology.Entry) bool { return topology.ConcernSameSlot(change, later.Change) }
	if missed.Topology != nil || slices.ContainsFunc(missed.Changes, conflicts) {
		return errSlotsChanged
	}
	t, _ := l.g.raft.State()
	return l.commit(t.AboveCeiling(change))
}

// forget removes a node. It first takes the node's vote away, since it may be reset or gone a moment later.
func (l *leader) forget(t *topology.Topology, change topology.Forget) error {
	if _, err := t.Apply(change); err != nil {
		return rpc.Refusal(err.Error())
	}
	l.votersMu.Lock()
	defer l.votersMu.Unlock()
	if slices.Equal(l.g.raft.Voters(), []string{change.Node}) {
		l.probeAll() // the only spare may have joined a moment ago
	}
	if err := l.reconcileVoters(change.Node); err != nil {
		return err
	}
	if slices.Contains(l.g.raft.Voters(), change.Node) {
		return rpc.Refusal("ERR Can't forget the only voter while no other node is up")
	}
	return l.commit(change)
}
