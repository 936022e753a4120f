package cluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/consensus"
	"github.com/moonsett/moonsett/cluster/internal/gossip"
	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/task"
)

// A group is a node's part in one generation of one group: its Raft, its gossip, its links,
// and the goroutines that tend them. All of it ends when the node moves to another.
type group struct {
	n    *Node
	self string
	// origin is the topology at the start, for what never changes in it.
	origin *topology.Topology

	ctx     context.Context
	cancel  context.CancelFunc
	workers task.Group

	raft     *consensus.Node
	gossip   gossip.Agent
	handlers rpc.Handlers
	// leading is nil unless the node is the leader.
	leading atomic.Pointer[leader]
	known   knownLeader
	book    addressBook
	conns   memberConns
	// unique is closed once the node has found that it is no copy of another. atHome is set
	// if it knows that from having answered at its recorded address itself.
	atHome             atomic.Bool
	unique             chan struct{}
	beatNow, locateNow chan struct{}
	// pledging guards claim, and is held while a pledge is given.
	pledging sync.Mutex
	claim    recoveryClaim
	lastMail sync.Map // the ID, by node
	// last is the last view that was of this group.
	last atomic.Pointer[view]

	mu       sync.Mutex
	pools    map[string]*rpc.Pool
	outboxes map[string]*outbox
}

// takePart starts on the group of a view. The caller holds joining.
func (n *Node) takePart(v *view) (err error) {
	g := &group{
		n: n, self: v.self.ID, origin: v.Topology, handlers: rpc.Handlers{},
		book:   addressBook{contacts: map[string]contact{}, hints: map[string]string{}},
		conns:  memberConns{open: map[*memberConn]bool{}},
		unique: make(chan struct{}), beatNow: make(chan struct{}, 1), locateNow: make(chan struct{}, 1),
		pools: map[string]*rpc.Pool{}, outboxes: map[string]*outbox{},
	}
	g.ctx, g.cancel = context.WithCancel(n.running)
	g.last.Store(v)
	joinMethod.Handle(g.handlers, n.admit)
	helloMethod.Handle(g.handlers, n.greet)
	statusMethod.Handle(g.handlers, g.status)
	topologyMethod.Handle(g.handlers, g.topology)
	locateMethod.Handle(g.handlers, g.locate)
	claimMethod.Handle(g.handlers, g.grantClaim)
	pledgeMethod.Handle(g.handlers, g.givePledge)
	beatMethod.Handle(g.handlers, asLeader(g, (*leader).beat))
	newsMethod.Handle(g.handlers, asLeader(g, (*leader).news))
	proposeMethod.Handle(g.handlers, asLeader(g, (*leader).propose))
	releaseMethod.Handle(g.handlers, n.releaseForPeer)
	settleMethod.Handle(g.handlers, n.answerSettle)
	copiesMethod.Handle(g.handlers, n.answerCopies)
	passMethod.Handle(g.handlers, n.passFloor)
	publishMethod.Handle(g.handlers, g.deliver)
	if g.raft, err = g.openRaft(); err != nil {
		g.cancel()
		return fmt.Errorf("open Raft's files in %s: %w", n.dir.Path(), err)
	}
	n.group.Store(g)
	g.workers.Start(g.keepConnsValid)
	g.workers.Start(g.seekLeadership)
	g.workers.Start(func() { g.raft.PaceElections(g.ctx) })
	g.workers.Start(func() {
		port, err := n.host.Port(g.ctx)
		if err != nil {
			return
		}
		n.whereabouts.change(func() { n.whereabouts.port = port })
		if !v.confirmed && !g.checkUnique() {
			return
		}
		close(g.unique)
		for _, work := range []func(){
			g.keepBeating, g.keepInformed, g.keepProfile, g.keepLocating, g.keepGossiping, g.keepFiles,
			g.keepExplaining, g.regainFitness,
		} {
			g.workers.Start(work)
		}
		if v.Sentinel {
			g.workers.Start(g.keepRecoverable)
		}
	})
	if !n.host.Settings().Sentinel.Only {
		n.keepingRole.Do(func() {
			n.workers.Start(n.keepRole)
			n.workers.Start(n.keepRejoining)
		})
	}
	return nil
}

func (g *group) openRaft() (*consensus.Node, error) {
	n := g.n
	dir, err := n.dir.RaftDir(g.origin)
	if err != nil {
		return nil, err
	}
	return consensus.Open(g.ctx, consensus.Config{
		Self:   g.self,
		Dir:    dir,
		Origin: g.origin,
		// A new leader must be found well within a lease, or the loss of one stops every primary.
		Timeout:     max(n.fraction(8, 500*time.Millisecond), 20*time.Millisecond),
		Dial:        func(ctx context.Context, id string) (net.Conn, error) { return g.dial(ctx, raftLink, id) },
		MayDial:     g.unique,
		RedialDelay: func() time.Duration { return n.fraction(16, time.Second/4) },
		Fail:        n.fail,
		Report:      n.complain,
		Log:         debugWriter(n.log),
	})
}

// keepGossiping runs the group's gossip until the group ends.
func (g *group) keepGossiping() {
	n := g.n
	g.gossip.Run(g.ctx, gossip.Config{
		Self: g.self,
		State: func() (*topology.Topology, topology.Profile) {
			v := g.view()
			return v.Topology, n.profile(v)
		},
		Bind: func() (string, int) {
			host, _, busPort := n.bindings()
			return host, busPort
		},
		Bound:       func(port int) { n.whereabouts.change(func() { n.whereabouts.spareBusPort = port }) },
		NodeTimeout: func() time.Duration { return n.timeout(n.view.Load()) },
		Report:      n.complain,
		Log:         debugWriter(n.log),
	})
}

// leaveGroup is the opposite of takePart.
func (n *Node) leaveGroup() error {
	g := n.group.Swap(nil)
	if g == nil {
		return nil
	}
	g.cancel()
	err := g.raft.Close()
	g.workers.Wait()
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, p := range g.pools {
		p.CloseIdle()
	}
	return errors.Join(err, n.writeDown(n.view.Load()))
}

// moveTo makes the node, with the given id, a member of another group or generation. The
// caller holds joining.
func (n *Node) moveTo(self string, t *topology.Topology, confirmed bool) error {
	// The last record of the old group is about to be replaced, and its Raft removed.
	n.complain("close the files of the last group", n.leaveGroup())
	if err := errors.Join(n.running.Err(), n.Err()); err != nil {
		return err
	}
	// After a failure the record may be of either group, so the node can take part in neither.
	err := n.dir.Save(self, t)
	if err == nil {
		n.enter(self, t, confirmed)
		err = n.takePart(n.view.Load())
	}
	if err != nil {
		n.fail(fmt.Errorf("move to another group: %w", err))
	}
	return err
}

// view returns the node's view, or the last that it had of this group.
func (g *group) view() *view {
	v := g.n.view.Load()
	if !v.isOf(g.origin) {
		return g.last.Load()
	}
	g.last.Store(v)
	return v
}

// member returns a node to call, which may be this one.
func (g *group) member(id string) rpc.Callee {
	if id == g.self {
		return g.handlers
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.pools[id] == nil {
		g.pools[id] = rpc.NewPool(g.ctx, &g.workers, func(ctx context.Context) (net.Conn, error) {
			// The dial has a limit of its own, since the member may turn up at another address meanwhile.
			ctx, cancel := context.WithTimeout(ctx, max(g.n.fraction(2, 2*time.Second), time.Second))
			defer cancel()
			return g.dial(ctx, callLink, id)
		})
	}
	return g.pools[id]
}

// callAll calls members in parallel, and yields the results that arrive before ctx is done.
func callAll[Result any](ctx context.Context, g *group, m rpc.Method[rpc.None, Result], nodes []string) iter.Seq2[string, Result] {
	return rpc.CallAll(ctx, &g.workers, m, nodes, g.member)
}

// keepProfile tells the group whenever what the node says of itself has changed.
func (g *group) keepProfile() {
	for v := g.view(); g.ctx.Err() == nil; v = g.view() {
		if v.confirmed {
			g.n.complain("update this node's entry", g.sendProfile(g.ctx))
		}
		var confirmed <-chan struct{}
		if !v.confirmed {
			confirmed = v.changed
		}
		wakeup.Sleep(g.ctx, 2*tendInterval, confirmed)
	}
}

func (g *group) sendProfile(ctx context.Context) error {
	v := g.view()
	p := g.n.profile(v)
	if p == v.self.Profile || !v.isMember() {
		return nil
	}
	if p.Timeout < v.self.Timeout {
		// The leader will go by the shorter timeout, so the lease must first.
		g.n.update(g.origin, func(v *view) { v.leaseLength = min(v.leaseLength, leaseFor(p.Timeout)) })
		wakeup.Signal(g.beatNow)
	}
	return g.propose(ctx, topology.Update{Node: g.self, Profile: p})
}

// debugWriter takes the log of a library, whose warnings are the normal signs of a node's being down.
func debugWriter(log *slog.Logger) io.Writer {
	return slog.NewLogLogger(log.Handler(), slog.LevelDebug).Writer()
}
