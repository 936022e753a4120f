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

const statusMethod rpc.Method[rpc.None, status] = "status"

// A status is what any node says of the leadership.
type status struct {
	Generation, Term uint64
	Leads            bool `json:",omitempty"`
	// Leader is the node that it last reached as such.
	Leader string `json:",omitempty"`

	// A node of level 0 leaves out the rest.
	Level topology.Level `json:",omitempty"`
	// LastIndex is where its Raft's log ends, and Version that of the topology which it leads with.
	LastIndex, Version uint64
	InTouch            bool `json:",omitempty"`
	Stopping           bool `json:",omitempty"`
	// Petitioned is set if a sentinel has lately asked to join, in vain for want of a leader.
	Petitioned bool `json:",omitempty"`
}

// canVote is false for a voter that has lost its log.
func (s status) canVote(generation uint64) bool {
	return s.Generation == generation && (s.Level == 0 || s.LastIndex > 0)
}

func (g *group) status(context.Context, rpc.None) (status, error) {
	s := status{Generation: g.origin.Generation, Term: g.raft.CurrentTerm(), Level: topology.Latest, LastIndex: g.raft.LastIndex()}
	s.Leader, _ = g.known.get()
	if g.leading.Load() != nil {
		t, _ := g.raft.State()
		s.Leads, s.Version = true, t.Version
	}
	v := g.view()
	s.InTouch, s.Stopping = v.inTouch(), v.stopping
	s.Petitioned = time.Since(v.petitioned) < petitionTime
	return s, nil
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
	for node, s := range callAll(ctx, g, statusMethod, asked) {
		if s.Leads && g.heeds(s.Generation) {
			id = node
			break
		}
		if s.Leader != "" && !slices.Contains(asked, s.Leader) && g.heeds(s.Generation) {
			// A node may have joined since this one last heard, and so be known only by its own calls.
			id = s.Leader
		}
	}
	if id != "" {
		g.known.set(id)
	}
	return g.known.get()
}
