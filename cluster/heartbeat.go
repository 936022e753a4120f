package cluster

import (
	"context"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/consensus"
	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
)

// These are the calls that only the leader answers.
const (
	heartbeatMethod rpc.Method[heartbeat, leaderReply]    = "beat"
	deltaMethod     rpc.Method[deltaRequest, leaderReply] = "news"
	proposeMethod   rpc.Method[proposal, leaderReply]     = "propose"
)

// A requestHeader says which node calls the leader, and which version of the topology it has.
type requestHeader struct {
	Node                string
	Generation, Version uint64
}

func (s requestHeader) header() requestHeader { return s }

func (g *group) header() requestHeader {
	return requestHeader{g.self, g.origin.Generation, g.view().Version}
}

type heartbeat struct {
	requestHeader
	Report topology.Report
	// Confirm asks for a topology that is sure to be the latest.
	Confirm bool `json:",omitempty"`
	// HasLastAddress says that this incarnation has the address of the last, which has thus ended.
	HasLastAddress bool `json:"AtHome,omitempty"`
}

// A deltaRequest asks for the changes that a node lacks.
type deltaRequest struct {
	requestHeader
	// Wait asks the leader to hold its answer for a while, until there is a change.
	Wait bool `json:",omitempty"`
}

type proposal struct {
	requestHeader
	Change topology.Entry
}

// A leaderReply answers a heartbeat, a deltaRequest or a proposal.
type leaderReply struct {
	consensus.Delta
	// Refusal is why a change was not made.
	Refusal string `json:",omitempty"`
	// Leased is the stream of the term for which a lease is granted, and Timeout the
	// silence that the leader will wait out.
	Leased  string        `json:",omitempty"`
	Timeout time.Duration `json:",omitempty"`
	// Original is the address of another incarnation of the node, which is alive.
	Original string `json:",omitempty"`
}

const (
	// retryPause comes between two tries to reach the leader.
	retryPause = 20 * time.Millisecond
	// longPollTime is how long the leader holds a deltaRequest.
	longPollTime = 30 * time.Second
	// proposalTimeout is how long a change is tried for.
	proposalTimeout = 5 * time.Second
)

// heartbeatLoop shows the leader that the node is up, and renews its lease. It takes no lock
// that a client could hold, so a busy node does not pass for a dead one.
func (g *group) heartbeatLoop() {
	for g.ctx.Err() == nil {
		interval := g.n.timeoutFraction(5, time.Second)
		if g.view().isMember() && g.sendHeartbeat() != nil {
			interval /= 8
		}
		wakeup.Sleep(g.ctx, interval, g.heartbeatNow)
	}
}

func (g *group) sendHeartbeat() error {
	n := g.n
	ctx, cancel := context.WithTimeout(g.ctx, n.timeoutFraction(4, 2*time.Second))
	defer cancel()
	var sent time.Time
	a, err := callLeader(ctx, g, heartbeatMethod, func() heartbeat {
		v := g.view() // before the position, which is then as of standby or later
		b := heartbeat{requestHeader: g.header(), Confirm: !v.confirmed, HasLastAddress: g.hasLastAddress.Load() && !v.confirmed}
		b.Report = n.report(v)
		sent = time.Now()
		return b
	})
	if err == nil && a.Original != "" {
		n.stopAsDuplicate(a.Original)
	} else if err == nil {
		n.editViewOf(g.origin, func(v *view) {
			v.confirmed = true
			v.leaderDeadline = sent.Add(n.timeout(v))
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
		Boot: n.bootID, Level: topology.Latest, PublicKey: n.dir.PublicKey(), Standby: v.standby, Resigned: v.resigned,
		Diskless: n.host.Settings().StartedDiskless, Unfit: n.dir.Record().Unfit, Stopping: v.stopping,
	}
	r.Stream, r.Offset = n.replication.Position()
	if t := n.term.Load(); t != nil {
		r.Held = topology.Position{Stream: t.Stream, Offset: t.held.Load()}
	}
	return r
}
