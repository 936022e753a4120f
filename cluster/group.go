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
	"github.com/moonsett/moonsett/internal/task"
)

// A group is a node's part in one generation of one cluster or Sentinel group: its Raft, its gossip,
// its connections, and their goroutines. All of it ends when the node moves to another.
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
	leading     atomic.Pointer[leader]
	knownLeader knownLeader
	addresses   addressBook
	sightings   sightings
	conns       memberConns
	// notDuplicate is closed once the node has found that no other process has its id.
	notDuplicate chan struct{}
	// hasLastAddress is set if it knows that from having answered at its recorded address itself.
	hasLastAddress atomic.Bool
	// These wake heartbeatLoop and locateLoop.
	heartbeatNow, locateNow chan struct{}
	// recoveryMu guards recoveryLock, and is held while a recovery vote is saved.
	recoveryMu   sync.Mutex
	recoveryLock recoveryLock
	lastBatch    sync.Map // the ID of the last publishBatch from each node
	// last is the last view that was of this group.
	last atomic.Pointer[view]

	mu       sync.Mutex
	pools    map[string]*rpc.Pool
	outboxes map[string]*outbox
}

// startGroup starts Raft, gossip and the background work for the group of a view. The caller holds joining.
func (n *Node) startGroup(v *view) (err error) {
	g := &group{
		n: n, self: v.self.ID, origin: v.Topology, handlers: rpc.Handlers{},
		addresses:    addressBook{contacts: map[string]contact{}, hints: map[string]string{}},
		conns:        memberConns{open: map[*memberConn]bool{}},
		notDuplicate: make(chan struct{}), heartbeatNow: make(chan struct{}, 1), locateNow: make(chan struct{}, 1),
		pools: map[string]*rpc.Pool{}, outboxes: map[string]*outbox{},
	}
	g.ctx, g.cancel = context.WithCancel(n.running)
	g.last.Store(v)
	joinMethod.Handle(g.handlers, n.answerJoin)
	helloMethod.Handle(g.handlers, n.answerHello)
	statusMethod.Handle(g.handlers, g.status)
	topologyMethod.Handle(g.handlers, g.topology)
	locateMethod.Handle(g.handlers, g.locate)
	recoveryLockMethod.Handle(g.handlers, g.grantRecoveryLock)
	recoveryVoteMethod.Handle(g.handlers, g.answerRecoveryVote)
	heartbeatMethod.Handle(g.handlers, asLeader(g, (*leader).answerHeartbeat))
	deltaMethod.Handle(g.handlers, asLeader(g, (*leader).answerDelta))
	proposeMethod.Handle(g.handlers, asLeader(g, (*leader).answerProposal))
	releaseMethod.Handle(g.handlers, n.answerRelease)
	settleMethod.Handle(g.handlers, n.answerSettle)
	replicaWaitMethod.Handle(g.handlers, n.answerReplicaWait)
	floorMethod.Handle(g.handlers, n.answerFloor)
	publishMethod.Handle(g.handlers, g.answerPublish)
	if g.raft, err = g.openRaft(); err != nil {
		g.cancel()
		return fmt.Errorf("open Raft's files in %s: %w", n.dir.Path(), err)
	}
	n.group.Store(g)
	g.workers.Start(g.connCheckLoop)
	g.workers.Start(g.leadershipLoop)
	g.workers.Start(func() { g.raft.PaceElections(g.ctx) })
	g.workers.Start(func() {
		port, err := n.host.Port(g.ctx)
		if err != nil {
			return
		}
		n.local.change(func() { n.local.port = port })
		if !v.confirmed && !g.checkNotDuplicate() {
			return
		}
		close(g.notDuplicate)
		for _, work := range []func(){
			g.heartbeatLoop, g.deltaLoop, g.profileLoop, g.locateLoop, g.gossipLoop, g.saveLoop,
			g.healthLogLoop, g.clearUnfit,
		} {
			g.workers.Start(work)
		}
		if v.Sentinel {
			g.workers.Start(g.autoRecoveryLoop)
		}
	})
	if !n.host.Settings().Sentinel.Only {
		n.roleLoopOnce.Do(func() {
			n.workers.Start(n.roleLoop)
			n.workers.Start(n.rejoinLoop)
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
		Timeout:     max(n.timeoutFraction(8, 500*time.Millisecond), 20*time.Millisecond),
		Dial:        func(ctx context.Context, id string) (net.Conn, error) { return g.dial(ctx, raftLink, id) },
		MayDial:     g.notDuplicate,
		RedialDelay: func() time.Duration { return n.timeoutFraction(16, time.Second/4) },
		Fail:        n.fail,
		Report:      n.logFailure,
		Log:         debugWriter(n.log),
	})
}

// gossipLoop runs the group's gossip until the group ends.
func (g *group) gossipLoop() {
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
		Bound:       func(port int) { n.local.change(func() { n.local.spareBusPort = port }) },
		NodeTimeout: func() time.Duration { return n.timeout(n.view.Load()) },
		Report:      n.logFailure,
		Log:         debugWriter(n.log),
	})
}

// stopGroup ends the group's Raft, connections and goroutines, and saves its last topology.
func (n *Node) stopGroup() error {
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
	return errors.Join(err, n.saveFiles(n.view.Load()))
}

// switchGroup makes the node, with the given id, a member of another group or generation. The
// caller holds joining.
func (n *Node) switchGroup(self string, t *topology.Topology, confirmed bool) error {
	// The last record of the old group is about to be replaced, and its Raft removed.
	n.logFailure("close the files of the last group", n.stopGroup())
	if err := errors.Join(n.running.Err(), n.Err()); err != nil {
		return err
	}
	// After a failure the record may be of either group, so the node can take part in neither.
	err := n.dir.Save(self, t)
	if err == nil {
		n.enterGroup(self, t, confirmed)
		err = n.startGroup(n.view.Load())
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

// member returns the way to call a member, which may be this node.
func (g *group) member(id string) rpc.Callee {
	if id == g.self {
		return g.handlers
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.pools[id] == nil {
		g.pools[id] = rpc.NewPool(g.ctx, &g.workers, func(ctx context.Context) (net.Conn, error) {
			// The dial has a limit of its own, since the member may turn up at another address meanwhile.
			ctx, cancel := context.WithTimeout(ctx, max(g.n.timeoutFraction(2, 2*time.Second), time.Second))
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

// debugWriter takes the log of a library, whose warnings are the normal signs of a node's being down.
func debugWriter(log *slog.Logger) io.Writer {
	return slog.NewLogLogger(log.Handler(), slog.LevelDebug).Writer()
}
