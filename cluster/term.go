package cluster

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/task"
)

// A primaryTerm is a node's time as the primary of a shard, and the work that goes with it.
type primaryTerm struct {
	n *Node
	topology.Term
	ctx     context.Context
	cancel  context.CancelFunc
	workers task.Group
	// waits holds the context of WaitContext.
	waits atomic.Pointer[waitScope]

	// keepingUp counts the in-sync replicas that are not stalled.
	keepingUp atomic.Int32
	// held is how much of the stream all those that writes wait for have been seen to hold.
	held atomic.Int64
	// plugins is held while the Lua plugins are changed, here and in the topology.
	plugins sync.Mutex
	// loaded holds the sources that this term has given the host. It is guarded by plugins.
	loaded map[string][]byte

	floors targetFloors
}

const (
	pollInterval = 50 * time.Millisecond
	// handoverTimeout is how long writes are held back for a successor to catch up.
	handoverTimeout = 5 * time.Second
)

func (n *Node) beginTerm(v *view) {
	t := &primaryTerm{n: n, Term: v.shard.Term(), loaded: map[string][]byte{}}
	t.ctx, t.cancel = context.WithCancel(n.running)
	t.allowWaits()
	n.moves.begin(v)
	n.txns.NewTx().AdvanceSequence(v.Ceiling)
	n.term.Store(t)
	n.editView(func(v *view) { v.led = t.Stream })
	t.workers.Start(func() {
		if !v.Sentinel {
			t.deleteStrayKeys(v)
			t.workers.Start(t.settleLoop)
			t.workers.Start(t.pluginLoop)
		}
		t.workers.Start(t.handoverLoop)
		t.inSyncLoop()
	})
}

// endTerm cancels the node's term as a primary. It does not wait for the term's work, which may be
// waiting for a lock that only the change of role will free. That work checks its term before it
// changes anything.
func (n *Node) endTerm() {
	if t := n.term.Swap(nil); t != nil {
		t.cancel()
		if !n.workers.Start(t.workers.Wait) {
			t.workers.Wait()
		}
	}
}

// view returns the node's view, and reports whether the term is still the present one there.
func (t *primaryTerm) view() (*view, bool) {
	v := t.n.view.Load()
	return v, t.ctx.Err() == nil && !v.shard.Vacant && v.shard.Term() == t.Term && v.resigned != t.Stream
}

// serves reports whether the node may act as the primary at this moment.
func (t *primaryTerm) serves() bool {
	v, current := t.view()
	return current && v.serves()
}

// inSyncLoop keeps the list of in-sync replicas up to date in Raft, and tells replication whom writes must wait for.
func (t *primaryTerm) inSyncLoop() {
	n := t.n
	tail, _ := n.replication.MemberOffsets()
	set := inSyncSet{tail: tail}
	var changed <-chan struct{}
	for ; t.ctx.Err() == nil; wakeup.Sleep(t.ctx, pollInterval, changed) {
		v, current := t.view()
		changed = v.changed
		if !current {
			continue
		}
		cfg := n.host.Settings()
		facts := syncFacts{
			now: time.Now(), timeout: n.timeoutFraction(2, 2*time.Second), sync: cfg.SyncAck(), minReplicas: cfg.MinReplicasToWrite,
			listed: v.shard.InSync, unconfirmed: n.replication.Unconfirmed(),
		}
		for _, replica := range v.Replicas(t.Shard) {
			facts.replicas = append(facts.replicas, replica.ID)
			if replica.Failed {
				facts.failed = append(facts.failed, replica.ID)
			}
		}
		facts.written, facts.held = n.replication.MemberOffsets()
		step := set.step(facts)
		n.replication.Require(t.Stream, step.required)
		t.held.Store(max(t.held.Load(), facts.heldByAll(step.required)))
		t.keepingUp.Store(int32(step.keepingUp))
		if step.ready && v.ready != t.Stream {
			n.editView(func(v *view) { v.ready = t.Stream })
		}
		if facts.unconfirmed && (step.stuck || !v.serves()) {
			n.replication.Abandon()
		}
		if step.propose && t.proposeInSync(v, step.list) == nil {
			set.committed()
		}
	}
}

func (t *primaryTerm) proposeInSync(v *view, replicas []string) error {
	ctx, cancel := context.WithTimeout(t.ctx, t.n.timeoutFraction(2, proposalTimeout))
	defer cancel()
	err := t.n.propose(ctx, topology.SetInSync{Term: t.Term, Revision: v.shard.Revision, Replicas: replicas})
	for _, node := range v.Replicas(t.Shard) {
		switch was, is := slices.Contains(v.shard.InSync, node.ID), slices.Contains(replicas, node.ID); {
		case err == nil && was && !is:
			t.n.log.Warn("a replica has stalled, and is no longer in sync", "replica", node.Address())
		case err == nil && is && !was:
			t.n.log.Info("a replica is in sync", "replica", node.Address())
		}
	}
	return err
}

// HealthyReplicas returns the number of in-sync replicas that are not stalled.
func (n *Node) HealthyReplicas() int {
	if t := n.term.Load(); t != nil {
		return int(t.keepingUp.Load())
	}
	return 0
}
