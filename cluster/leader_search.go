package cluster

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
)

// A knownLeader is the node that is taken for the leader, until a call to it fails.
type knownLeader struct {
	searching sync.Mutex

	mu     sync.Mutex
	id     string
	ctx    context.Context
	cancel context.CancelFunc
}

// get returns the leader's id, or "", and a context that ends when it is no longer taken for the leader.
func (k *knownLeader) get() (id string, leaderCtx context.Context) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.id, k.ctx
}

func (k *knownLeader) set(id string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.id = id
	k.ctx, k.cancel = context.WithCancel(context.Background())
}

func (k *knownLeader) forget(which context.Context) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.ctx == which {
		k.id = ""
		k.cancel()
	}
}

const statusMethod rpc.Method[rpc.None, status] = "status"

// A status is a node's answer about its Raft and the leader.
type status struct {
	Generation, Term uint64
	Leads            bool `json:",omitempty"`
	// Leader is the node that last answered it as the leader.
	Leader string `json:",omitempty"`

	// A node of level 0 leaves out the rest.
	Level topology.Level `json:",omitempty"`
	Boot  string         `json:",omitempty"`
	// LastIndex is where its Raft's log ends, and Version that of the topology which it leads with.
	LastIndex, Version uint64
	HasLeader          bool `json:"InTouch,omitempty"`
	Stopping           bool `json:",omitempty"`
	// JoinRequested is set if a sentinel has lately asked to join, and failed because there was no leader.
	JoinRequested bool `json:"Petitioned,omitempty"`
}

// canVote reports whether the node is in a generation, and has not lost its log.
func (s status) canVote(generation uint64) bool {
	return s.Generation == generation && (s.Level == 0 || s.LastIndex > 0)
}

func (g *group) status(context.Context, rpc.None) (status, error) {
	s := status{Generation: g.origin.Generation, Term: g.raft.CurrentTerm(), Level: topology.Latest, Boot: g.n.bootID, LastIndex: g.raft.LastIndex()}
	s.Leader, _ = g.knownLeader.get()
	if g.leading.Load() != nil {
		t, _ := g.raft.State()
		s.Leads, s.Version = true, t.Version
	}
	v := g.view()
	s.HasLeader, s.Stopping = v.hasLeader(), v.stopping
	s.JoinRequested = time.Since(v.joinRequestedAt) < joinRequestExpiry
	return s, nil
}

// findLeader asks all voters at once, and two other nodes in case the voters have changed.
func (g *group) findLeader(ctx context.Context) (id string, leaderCtx context.Context) {
	g.knownLeader.searching.Lock()
	defer g.knownLeader.searching.Unlock()
	if id, leaderCtx = g.knownLeader.get(); id != "" || ctx.Err() != nil {
		return id, leaderCtx
	}
	v := g.view()
	asked := append(slices.Clone(v.Voters), g.self)
	for nodes := v.SortedNodes(); len(asked) < len(v.Voters)+3 && len(nodes) > 0; {
		asked = append(asked, nodes[rand.N(len(nodes))].ID)
	}
	slices.Sort(asked)
	asked = slices.Compact(asked)

	ctx, cancel := context.WithTimeout(ctx, g.n.timeoutFraction(8, time.Second))
	defer cancel()
	for node, s := range callAll(ctx, g, statusMethod, asked) {
		if s.Leads && g.acceptsLeaderOf(s.Generation) {
			id = node
			break
		}
		if s.Leader != "" && !slices.Contains(asked, s.Leader) && g.acceptsLeaderOf(s.Generation) {
			// A node may have joined since this one last heard, and so be known only by its own calls.
			id = s.Leader
		}
	}
	if id != "" {
		g.knownLeader.set(id)
	}
	return g.knownLeader.get()
}
