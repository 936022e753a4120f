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
	wake, probeNow, seatNow chan struct{}

	// seating serializes changes to the voters.
	seating sync.Mutex
	// checking serializes checks of the quorum. checked is when the last good one began.
	checking sync.Mutex
	checked  time.Time

	// mu makes a heartbeat either seen by a decision, or answered by the topology that it saw.
	mu     sync.Mutex
	heard  map[string]heartbeat
	probes map[string]probe
}

type heartbeat struct {
	at     time.Time
	report *topology.Report // nil if at is only when the wait for one began
	// replaced is the run of the node before that of the report.
	replaced string
}

const decisionInterval = 50 * time.Millisecond

var errNotLeader = errors.New("this node is not the leader")

// seekLeadership leads for as long as Raft says.
func (g *group) seekLeadership() {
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
				g: g, term: g.raft.CurrentTerm(), ctx: ctx, heard: map[string]heartbeat{}, probes: map[string]probe{},
				wake: make(chan struct{}, 1), probeNow: make(chan struct{}, 1), seatNow: make(chan struct{}, 1),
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
	wakeup.Signal(g.beatNow)

	// A voter that is slow to be added must not hold up a failover.
	var seater sync.WaitGroup
	defer seater.Wait()
	seater.Go(l.keepProbing)
	seater.Go(func() {
		for wakeup.Sleep(l.ctx, 2*decisionInterval, l.seatNow) {
			l.seating.Lock()
			_ = l.seatVoters("") // it is tried again
			l.seating.Unlock()
		}
	})
	for ; l.ctx.Err() == nil; wakeup.Sleep(l.ctx, decisionInterval, l.wake) {
		t, seen := l.survey()
		if !l.inOffice() {
			continue
		}
		changes := topology.Decide(t, seen)
		if t.KeyExposed {
			changes = append(changes, topology.Rekey{Key: newKey()})
		}
		for _, change := range changes {
			if l.commit(change) == nil {
				wakeup.Signal(l.wake)
				wakeup.Signal(l.seatNow)
			}
		}
	}
}

// inOffice reports whether no other leader can have had a hand in what was read before.
func (l *leader) inOffice() bool {
	return l.g.raft.IsLeaderIn(l.term)
}

func (l *leader) survey() (*topology.Topology, topology.Sightings) {
	l.mu.Lock()
	defer l.mu.Unlock()
	t, _ := l.g.raft.State()
	seen := topology.Sightings{}
	for id := range t.Nodes {
		if _, ok := l.heard[id]; !ok {
			l.heard[id] = heartbeat{at: time.Now()}
		}
		seen[id] = topology.Sighting{
			Silence: time.Since(l.heard[id].at), Suspect: l.g.gossip.Status(id).Down, Report: l.heard[id].report,
			Reached: l.probes[id].reached, Unreachable: l.probes[id].failures >= maxProbeFailures,
		}
	}
	for id := range l.heard {
		if !t.Has(id) {
			delete(l.heard, id)
			delete(l.probes, id)
		}
	}
	return t, seen
}

// commit spares Raft a change that would be refused, or is in effect already.
func (l *leader) commit(change topology.Change) error {
	t, _ := l.g.raft.State()
	if next, err := t.Apply(change); err != nil {
		return rpc.Refusal(err.Error())
	} else if next == t {
		return nil
	}
	return l.g.raft.Commit(change)
}

// asLeader makes a handler that only the leader carries out, and whose answer has the news.
func asLeader[Request interface{ stamped() stamp }](
	g *group, handler func(*leader, context.Context, Request) (answer, error),
) func(context.Context, Request) (answer, error) {
	return func(ctx context.Context, request Request) (a answer, err error) {
		l, from := g.leading.Load(), request.stamped()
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

func (l *leader) beat(ctx context.Context, b beat) (a answer, err error) {
	if a.Original, err = l.vetRun(ctx, b); a.Original != "" || err != nil {
		return a, err
	}
	l.mu.Lock()
	came, before := time.Now(), l.heard[b.Node].report
	if before != nil && b.Report.Held.Offset == 0 {
		b.Report.Held = before.Held // it may have restarted with less
	}
	replaced := l.heard[b.Node].replaced
	if before != nil && before.Boot != b.Report.Boot {
		replaced = before.Boot
	}
	l.heard[b.Node] = heartbeat{came, &b.Report, replaced}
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
	l.checking.Lock()
	defer l.checking.Unlock()
	if l.checked.After(since) {
		return nil
	}
	ctx, cancel := context.WithTimeout(l.ctx, l.g.n.fraction(4, 2*time.Second))
	defer cancel()
	began := time.Now()
	voters := l.g.raft.Voters()
	loyal := 0
	if !l.inOffice() {
		return errNotLeader
	}
	for _, s := range callAll(ctx, l.g, statusMethod, voters) {
		if s.Generation == l.g.origin.Generation && s.Term <= l.term {
			loyal++
		}
		if loyal > len(voters)/2 {
			l.checked = began
			return nil
		}
	}
	return errNotLeader
}

func (l *leader) news(ctx context.Context, q inquiry) (answer, error) {
	if t, changed := l.g.raft.State(); q.Wait && t.Version == q.Version {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(l.ctx, cancel)()
		wakeup.Sleep(ctx, newsWait, changed)
	}
	return answer{}, l.ctx.Err()
}

func (l *leader) propose(_ context.Context, p proposal) (a answer, err error) {
	t, _ := l.g.raft.State()
	if forget, ok := p.Change.Change.(topology.Forget); ok && (t.Has(p.Node) || forget.Node == p.Node) {
		err = l.forget(t, forget)
	} else if t.Has(p.Node) {
		err = l.commit(p.Change.Change)
	} else {
		err = rpc.Refusal(errForgotten.Error())
	}
	wakeup.Signal(l.wake)
	if rpc.IsRefusal(err) {
		return answer{Refusal: err.Error()}, nil
	}
	return a, err
}

// forget first takes the node's vote away, since it may be reset or gone a moment later.
func (l *leader) forget(t *topology.Topology, change topology.Forget) error {
	if _, err := t.Apply(change); err != nil {
		return rpc.Refusal(err.Error())
	}
	l.seating.Lock()
	defer l.seating.Unlock()
	if slices.Equal(l.g.raft.Voters(), []string{change.Node}) {
		l.probeAll() // the only spare may have joined a moment ago
	}
	if err := l.seatVoters(change.Node); err != nil {
		return err
	}
	if slices.Contains(l.g.raft.Voters(), change.Node) {
		return rpc.Refusal("ERR Can't forget the only voter while no other node is up")
	}
	return l.commit(change)
}
