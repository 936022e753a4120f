package cluster

import (
	"context"
	"errors"
	"iter"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
)

// What a node asks of the leader.
const (
	beatMethod    method[beat, answer]     = "beat"
	newsMethod    method[inquiry, answer]  = "news"
	proposeMethod method[proposal, answer] = "propose"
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
	news
	// Refusal is why a change was not made.
	Refusal string `json:",omitempty"`
	// Leased is the stream of the term for which a lease is granted, and Timeout the
	// silence that the leader will wait out.
	Leased  string        `json:",omitempty"`
	Timeout time.Duration `json:",omitempty"`
}

// news brings a topology up to date: with the changes After a version, or else whole.
type news struct {
	After    uint64             `json:",omitempty"`
	Changes  []topology.Entry   `json:",omitempty"`
	Topology *topology.Topology `json:",omitempty"`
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
		pause(g.ctx, interval, g.beatNow)
	}
}

func (g *group) beat() error {
	n := g.n
	ctx, cancel := context.WithTimeout(g.ctx, n.fraction(4, 2*time.Second))
	defer cancel()
	var sent time.Time
	a, err := ask(ctx, g, beatMethod, func() beat {
		v := g.view() // before the position, which is then as of standby or later
		b := beat{stamp: g.stamp(), Confirm: !v.confirmed}
		b.Report = topology.Report{Boot: n.boot, Level: topology.Latest, Standby: v.standby, Resigned: v.resigned, Diskless: n.host.Settings().StartedDiskless}
		b.Report.Stream, b.Report.Offset = n.replication.Position()
		sent = time.Now()
		return b
	})
	if err == nil {
		n.update(g.origin, func(v *view) {
			if v.confirmed, v.touchEnd = true, sent.Add(n.timeout(v)); a.Leased != "" {
				v.leased, v.leaseStart, v.leaseLength = a.Leased, sent, leaseFor(min(a.Timeout, n.timeout(v)))
			}
		})
	}
	return err
}

// keepInformed hears of each change soon after it is made. The pause lets many that come
// together, as when slots are moved, arrive as one answer.
func (g *group) keepInformed() {
	for ; g.ctx.Err() == nil; pause(g.ctx, retryPause, nil) {
		if v := g.view(); !v.isMember() || !v.inTouch() {
			pause(g.ctx, time.Minute, v.changed)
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
		return refusal(err.Error()) // a leader of an older release could not even read it
	}
	ctx, cancel := context.WithTimeout(ctx, proposalTime)
	defer cancel()
	defer context.AfterFunc(g.ctx, cancel)()
	for ; ctx.Err() == nil; pause(ctx, retryPause, nil) {
		a, err := ask(ctx, g, proposeMethod, func() proposal { return proposal{g.stamp(), topology.Entry{Change: change}} })
		switch {
		case err == nil && a.Refusal != "":
			return refusal(a.Refusal)
		case err == nil:
			return nil
		case g.n.Err() != nil:
			return errFailed
		}
	}
	return errNoLeader
}

// ask calls the leader, and learns the news in its answer.
func ask[Request any](ctx context.Context, g *group, m method[Request, answer], request func() Request) (answer, error) {
	id, deposed := g.known.get()
	if id == "" {
		if id, deposed = g.findLeader(ctx); id == "" {
			return answer{}, errNoLeader
		}
	}
	call, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(deposed, cancel)()
	a, err := m.call(call, g.member(id), request())
	if err == nil {
		err = g.learn(a.news)
	} else if !errors.Is(ctx.Err(), context.Canceled) {
		g.known.forget(deposed)
	}
	return a, err
}

func (g *group) learn(fresh news) (err error) {
	if t := fresh.Topology; t != nil && t.Generation > g.origin.Generation {
		g.n.workers.Start(func() { g.n.followRecovery(t) })
		return errNoLeader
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

// A knownLeader is the node that is taken for the leader, until a call to it fails.
type knownLeader struct {
	searching sync.Mutex

	mu      sync.Mutex
	id      string
	deposed context.Context
	depose  context.CancelFunc
}

// get returns "" if there is none. deposed ends the calls that still wait for it.
func (k *knownLeader) get() (id string, deposed context.Context) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.id, k.deposed
}

func (k *knownLeader) set(id string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.id = id
	k.deposed, k.depose = context.WithCancel(context.Background())
}

func (k *knownLeader) forget(which context.Context) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.deposed == which {
		k.id = ""
		k.depose()
	}
}

const statusMethod method[none, status] = "status"

// A status is what any node says of the leadership.
type status struct {
	Generation, Term uint64
	Leads            bool `json:",omitempty"`
	// Leader is the node that it last reached as such.
	Leader string `json:",omitempty"`
}

func (g *group) status(context.Context, none) (status, error) {
	id, _ := g.known.get()
	return status{Generation: g.origin.Generation, Term: g.raft.CurrentTerm(), Leads: g.leading.Load() != nil, Leader: id}, nil
}

// findLeader asks all voters at once, and two other nodes in case the voters have changed.
func (g *group) findLeader(ctx context.Context) (id string, deposed context.Context) {
	g.known.searching.Lock()
	defer g.known.searching.Unlock()
	if id, deposed = g.known.get(); id != "" || ctx.Err() != nil {
		return id, deposed
	}
	v := g.view()
	asked := append(slices.Clone(v.Voters), g.self)
	for nodes := v.SortedNodes(); len(asked) < len(v.Voters)+3 && len(nodes) > 0; {
		asked = append(asked, nodes[rand.N(len(nodes))].ID)
	}
	slices.Sort(asked)
	asked = slices.Compact(asked)

	ctx, cancel := context.WithTimeout(ctx, g.n.fraction(8, time.Second))
	defer cancel()
	for node, s := range g.poll(ctx, asked) {
		if s.Leads && s.Generation >= v.Generation {
			id = node
			break
		}
		if s.Leader != "" && !slices.Contains(asked, s.Leader) {
			// A node may have joined since this one last heard, and so be reached only by gossip.
			id = s.Leader
		}
	}
	if id != "" {
		g.known.set(id)
	}
	return g.known.get()
}

// poll yields the status of those nodes that give it before ctx is done.
func (g *group) poll(ctx context.Context, nodes []string) iter.Seq2[string, status] {
	type reply struct {
		node string
		status
		err error
	}
	return func(yield func(string, status) bool) {
		replies, asked := make(chan reply, len(nodes)), 0
		deadline, _ := ctx.Deadline()
		for _, node := range nodes {
			started := g.workers.Start(func() {
				// A call that is cut short costs its link, so the slow ones are let finish.
				ctx, cancel := context.WithDeadline(g.ctx, deadline)
				defer cancel()
				s, err := statusMethod.call(ctx, g.member(node), none{})
				replies <- reply{node, s, err}
			})
			if started {
				asked++
			}
		}
		for range asked {
			if r := <-replies; r.err == nil && !yield(r.node, r.status) {
				return
			}
		}
	}
}

// liveVoters returns how many of the voters answer now, and are able to vote.
func (g *group) liveVoters() (live int) {
	ctx, cancel := context.WithTimeout(g.ctx, g.n.fraction(4, time.Second))
	defer cancel()
	for _, s := range g.poll(ctx, g.view().Voters) {
		if s.Generation == g.origin.Generation {
			live++
		}
	}
	return live
}
