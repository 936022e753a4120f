package cluster

import (
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/slot"
)

// A view is all that a node knows at one moment of its group, and of its own standing
// there. It never changes, so a request reads it without a lock.
//
// A primary serves only under a lease. The lease runs from when the heartbeat that asked
// for it was sent, on the monotonic clock, for nine tenths of the node's timeout.
//
// Invariants:
//  1. The leader grants a lease only after a majority of the voters has said, since the
//     heartbeat came, that there is no newer leader.
//  2. It promotes a node only when the old primary has said that it stands by, or has been
//     silent for its whole timeout. A new leader counts silence from its own election.
//  3. A request looks at the lease again after it has run, and is undone if that has ended.
//
// So two primaries of a shard never serve at once, unless one's clock runs a tenth slower
// than the leader's. To let a primary serve until it hears of its successor would be
// simpler, but it is just the primary that is cut off which never hears.
type view struct {
	*topology.Topology
	// self has only its id if the node has been forgotten.
	self  topology.Node
	shard topology.Shard
	// covered is set if every slot has an owner, and no owner is stuck.
	covered bool

	// confirmed is set once the topology has come from a leader, and not only from disk.
	// The node counts as in touch with the leader until touchEnd.
	confirmed bool
	touchEnd  time.Time
	// demoted is set from when the server follows a primary until it is one.
	demoted bool
	// stopping is set once the server is about to shut down.
	stopping bool
	// petitioned is when a sentinel last asked to join while there was no leader.
	petitioned time.Time
	// standby is the Version at which the node last stood by.
	standby uint64
	// These hold the stream of the last term that the node has taken up, become ready to
	// serve, been given a lease for, and given up.
	led, ready, leased, resigned string
	leaseStart                   time.Time
	leaseLength                  time.Duration
	// serving is set if all that is so of the present term, but the last.
	serving bool

	settings func() *config.Config
	// changed is closed when the view is replaced.
	changed chan struct{}
}

func leaseFor(timeout time.Duration) time.Duration { return timeout / 10 * 9 }

func (v *view) serves() bool { return v.isSettled() && time.Since(v.leaseStart) < v.leaseLength }

// isSettled reports whether the node would serve if its lease had not run out. One that has
// just been set to sync waits until the leader knows, who could otherwise promote any replica.
func (v *view) isSettled() bool { return v.serving && (v.self.SyncAck || !v.settings().SyncAck()) }

func (v *view) inTouch() bool   { return time.Until(v.touchEnd) > 0 }
func (v *view) isMember() bool  { return v.Has(v.self.ID) }
func (v *view) isPrimary() bool { return v.shard.Primary == v.self.ID }

// isLone reports whether the node may leave its group for another, at no loss to anyone.
func (v *view) isLone() bool {
	return len(v.Nodes) == 1 && v.isMember() && (!v.Sentinel || len(v.shard.Lineage) == 0)
}

// enter replaces the view with one of another group, or of a new generation.
func (n *Node) enter(self string, t *topology.Topology, confirmed bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	next := view{Topology: t, self: topology.Node{ID: self}, confirmed: confirmed, settings: n.host.Settings}
	if old := n.view.Load(); old != nil {
		next.demoted = old.demoted
		next.led = old.led
		next.ready = old.ready
		next.resigned = old.resigned // its shard may have come along
	}
	if confirmed {
		next.touchEnd = time.Now().Add(t.Nodes[self].Timeout)
	}
	n.moves.forgetFences()
	n.publishLocked(next)
}

// edit replaces the view with a changed copy.
func (n *Node) edit(change func(*view)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	next := *n.view.Load()
	change(&next)
	n.publishLocked(next)
}

// update is edit, unless the node has left the group and generation of t.
func (n *Node) update(t *topology.Topology, change func(*view)) {
	n.edit(func(v *view) {
		if v.isOf(t) {
			change(v)
		}
	})
}

func (v *view) isOf(t *topology.Topology) bool { return v.ID == t.ID && v.Generation == t.Generation }

func (n *Node) publishLocked(v view) {
	old := n.view.Load()
	if old == nil || old.Topology != v.Topology {
		id := v.self.ID
		v.self = v.Nodes[id]
		v.shard = v.ShardOf(id)
		v.covered = isCovered(v.Topology)
		v.self.ID = id
		n.moves.stillExpected(&v)
	}
	stream := v.shard.Stream()
	leads := v.shard.LedBy(v.self.ID, n.boot) && v.led == stream && v.resigned != stream
	v.serving = leads && v.ready == stream && v.leased == stream
	if floor := v.FloorOf(v.shard.ID); leads && v.confirmed && floor > 0 {
		n.txns.NewTx().PassSequence(floor) // before any request sees the slots that it is for
	}
	v.changed = make(chan struct{})
	n.view.Store(&v)
	if old != nil {
		close(old.changed)
		n.announce(old.Topology, v.Topology)
	}
}

func isCovered(t *topology.Topology) bool {
	served := 0
	for _, run := range t.Slots {
		if t.Shards[run.Shard].Stuck == "" {
			served += run.Len()
		}
	}
	return served == slot.Count
}
