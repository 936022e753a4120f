package cluster

import (
	"context"
	"slices"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
)

// A nodeInfo is a server's answer to helloMethod. Node and Group are empty if it is in no group.
type nodeInfo struct {
	Node, Group, Shard string
	Sentinel, Lone     bool
	// Primary is the address of the one that it replicates, and PlainReplicas are those of its
	// own replicas that are not members.
	Primary       string
	PlainReplicas []string `json:"Strangers"`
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

// isLevel0 reports whether the answer is from a release of level 0, which gives fewer fields.
func (hello nodeInfo) isLevel0() bool { return hello.RunID == "" }

// watches reports whether a sentinel monitors a primary. One of level 0 does not say, and is assumed to.
func (hello nodeInfo) watches(name string) bool {
	return hello.isLevel0() || slices.Contains(hello.Monitors, name)
}

func (n *Node) answerHello(context.Context, rpc.None) (nodeInfo, error) { return n.describeSelf(), nil }

func (n *Node) describeSelf() nodeInfo {
	hello := nodeInfo{
		Primary: n.replication.Primary(), PlainReplicas: n.replication.NonMemberReplicas(), RunID: n.host.RunID(), Holds: n.host.Holds(),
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
