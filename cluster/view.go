package cluster

import (
	"fmt"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/message"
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
	// The node counts as having a leader until leaderDeadline.
	confirmed      bool
	leaderDeadline time.Time
	// demoted is set from when the server follows a primary until it is one.
	demoted bool
	// stopping is set once the server is about to shut down.
	stopping bool
	// joinRequestedAt is when a sentinel last asked to join while there was no leader.
	joinRequestedAt time.Time
	// standby is the last Version at which the node was on standby: neither serving nor replicating.
	standby uint64
	// These hold the stream of the last term that the node has taken up, become ready to
	// serve, been given a lease for, and given up.
	led, ready, leased, resigned string
	leaseStart                   time.Time
	leaseLength                  time.Duration
	// serving is set if led, ready and leased are all the present term's, and resigned is not.
	serving bool

	settings func() *config.Config
	// changed is closed when the view is replaced.
	changed chan struct{}
}

func leaseFor(timeout time.Duration) time.Duration { return timeout / 10 * 9 }

// serves reports whether the node may act as the primary at this instant.
func (v *view) serves() bool { return v.canServe() && time.Since(v.leaseStart) < v.leaseLength }

// canServe reports whether the node meets every condition for serving but an unexpired lease. One that
// has just been set to replication-ack sync does not until the leader knows that, since the leader
// could otherwise promote any replica.
func (v *view) canServe() bool { return v.serving && (v.self.SyncAck || !v.settings().SyncAck()) }

// hasLeader reports whether the leader has answered a heartbeat within the node's timeout.
func (v *view) hasLeader() bool { return time.Until(v.leaderDeadline) > 0 }
func (v *view) isMember() bool  { return v.Has(v.self.ID) }
func (v *view) isPrimary() bool { return v.shard.Primary == v.self.ID }

// isLone reports whether the node may leave its group for another, at no loss to anyone.
func (v *view) isLone() bool {
	return len(v.Nodes) == 1 && v.isMember() && (!v.Sentinel || len(v.shard.Lineage) == 0)
}

// enterGroup replaces the view with one of another group, or of a new generation.
func (n *Node) enterGroup(self string, t *topology.Topology, confirmed bool) {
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
		next.leaderDeadline = time.Now().Add(t.Nodes[self].Timeout)
	}
	n.moves.forgetFences()
	n.moves.skipTo(t)
	n.storeViewLocked(next)
}

// editView replaces the view with a changed copy.
func (n *Node) editView(change func(*view)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	next := *n.view.Load()
	change(&next)
	n.storeViewLocked(next)
}

// editViewOf changes the view only while the node is still in the group and generation of t.
func (n *Node) editViewOf(t *topology.Topology, change func(*view)) {
	n.editView(func(v *view) {
		if v.isOf(t) {
			change(v)
		}
	})
}

func (v *view) isOf(t *topology.Topology) bool { return v.ID == t.ID && v.Generation == t.Generation }

// storeViewLocked works out a view's derived fields, makes it the present one, and wakes those who
// wait for a change.
func (n *Node) storeViewLocked(v view) {
	old := n.view.Load()
	if old == nil || old.Topology != v.Topology {
		id := v.self.ID
		v.self = v.Nodes[id]
		v.self.ID = id
		v.shard = v.ShardOf(id)
		v.covered = isCovered(v.Topology)
		n.moves.stillExpected(&v)
	}
	stream := v.shard.Stream()
	leads := v.shard.LedBy(v.self.ID, n.bootID) && v.led == stream && v.resigned != stream
	v.serving = leads && v.ready == stream && v.leased == stream
	if floor := v.FloorOf(v.shard.ID); leads && v.confirmed && floor > 0 {
		n.txns.NewTx().AdvanceSequence(floor) // before any request sees the slots that it is for
	}
	v.changed = make(chan struct{})
	n.view.Store(&v)
	if old != nil {
		close(old.changed)
		n.logChanges(old.Topology, v.Topology)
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

// logChanges logs the shards that have lost or changed their primary. The caller holds mu.
func (n *Node) logChanges(old, t *topology.Topology) {
	if old == t || old.ID != t.ID {
		return
	}
	if t.Sentinel {
		n.sentinel.observations.noteOutages(t)
	}
	for id, shard := range t.Shards {
		was, known := old.Shards[id]
		from, to := old.PrimaryOf(id), t.PrimaryOf(id)
		switch {
		case shard.Stuck != was.Stuck && shard.Stuck != "":
			n.log.Warn("a shard has no primary", "shard", id, "was", to.Address(), "reason", shard.Stuck)
		case known && from.ID != to.ID:
			n.log.Info("a shard has a new primary", "shard", id, "was", from.Address(), "is", to.Address())
		}
		// A sentinel publishes this among all its other events.
		if t.Sentinel && !n.sentinel.active && known && from.Address() != to.Address() {
			n.host.Deliver(message.Message{Channel: SwitchChannel, Payload: fmt.Sprint(id, " ", from.Host, " ", from.Port, " ", to.Host, " ", to.Port)})
		}
	}
}
