package cluster

import (
	"context"
	"slices"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
)

// A greeting is what a server says of itself. Node and Group are empty if it is in none.
type greeting struct {
	Node, Group, Shard string
	Sentinel, Lone     bool
	// Primary is the address of the one that it replicates, and Strangers are those of its
	// own replicas that are not members.
	Primary   string
	Strangers []string
	// Stream and Offset are how far its replication has got.
	Stream string
	Offset int64

	// RunID is that of INFO. A release of level 0 gives neither it nor anything below.
	RunID string `json:",omitempty"`
	// Holds names something that it would lose as a replica.
	Holds string `json:",omitempty"`
	// Leads is set during its term as a primary.
	Leads bool `json:",omitempty"`
	// LinkUp is set while it gets its primary's stream. LinkDownFor is zero if it never has.
	LinkUp      bool          `json:",omitempty"`
	LinkDownFor time.Duration `json:",omitempty"`
	Unannounced bool          `json:",omitempty"`
	// Monitors names the primaries that it watches.
	Monitors []string `json:",omitempty"`
	// Leader is the node that it takes for such, and Term is Raft's.
	Leader string `json:",omitempty"`
	Term   uint64 `json:",omitempty"`
}

// isBrief reports whether a greeting has only what level 0 gives.
func (hello greeting) isBrief() bool { return hello.RunID == "" }

// watches reports whether a sentinel monitors a primary. One that does not say is taken to.
func (hello greeting) watches(name string) bool {
	return hello.isBrief() || slices.Contains(hello.Monitors, name)
}

func (n *Node) greet(context.Context, rpc.None) (greeting, error) { return n.greeting(), nil }

func (n *Node) greeting() greeting {
	hello := greeting{
		Primary: n.replication.Primary(), Strangers: n.replication.Strangers(), RunID: n.host.RunID(), Holds: n.host.Holds(),
		Leads: n.term.Load() != nil, Unannounced: !n.host.Settings().ReplicaAnnounced, Leader: n.leaderID(),
	}
	hello.Stream, hello.Offset = n.replication.Position()
	up, downSince := n.host.PrimaryLink()
	hello.LinkUp = up
	if !up && !downSince.IsZero() {
		hello.LinkDownFor = time.Since(downSince)
	}
	for _, m := range n.monitors() {
		hello.Monitors = append(hello.Monitors, m.Name)
	}
	if g := n.group.Load(); g != nil {
		hello.Term = g.raft.CurrentTerm()
	}
	if v := n.view.Load(); v != nil {
		hello.Node = v.self.ID
		hello.Group = v.ID
		hello.Shard = v.shard.ID
		hello.Sentinel = v.Sentinel
		hello.Lone = v.isLone()
	}
	return hello
}
