package cluster

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/task"
	"github.com/moonsett/moonsett/txn"
)

// A term is a node's time as the primary of a shard, and the work that goes with it.
type term struct {
	n *Node
	topology.Term
	ctx     context.Context
	cancel  context.CancelFunc
	workers task.Group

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
	tendInterval = 50 * time.Millisecond
	// handoverTime is how long writes are held back for a successor to catch up.
	handoverTime = 5 * time.Second
)

func (n *Node) beginTerm(v *view) {
	t := &term{n: n, Term: v.shard.Term(), loaded: map[string][]byte{}}
	t.ctx, t.cancel = context.WithCancel(n.running)
	n.moves.begin(v)
	n.txns.NewTx().PassSequence(v.Ceiling)
	n.term.Store(t)
	n.edit(func(v *view) { v.led = t.Stream })
	t.workers.Start(func() {
		if !v.Sentinel {
			t.dropStrays(v)
			t.workers.Start(t.keepSettled)
			t.workers.Start(t.keepPlugins)
		}
		t.workers.Start(t.keepHandingOver)
		t.keepInSync()
	})
}

// endTerm does not wait for the term's work, which may itself be waiting for a lock that
// only the change of role will free. That work checks its term before it changes anything.
func (n *Node) endTerm() {
	if t := n.term.Swap(nil); t != nil {
		t.cancel()
		if !n.workers.Start(t.workers.Wait) {
			t.workers.Wait()
		}
	}
}

// view returns the node's view, and reports whether the term is still the present one there.
func (t *term) view() (*view, bool) {
	v := t.n.view.Load()
	return v, t.ctx.Err() == nil && !v.shard.Vacant && v.shard.Term() == t.Term && v.resigned != t.Stream
}

// serves reports whether the node may act as the primary at this moment.
func (t *term) serves() bool {
	v, current := t.view()
	return current && v.serves()
}

// propose is group.propose, for whichever group the node is in.
func (n *Node) propose(ctx context.Context, change topology.Change) error {
	g := n.group.Load()
	if g == nil {
		return errNoLeader
	}
	return g.propose(ctx, change)
}

// keepInSync has the list of in-sync replicas follow the facts, and tells replication whom
// to wait for.
func (t *term) keepInSync() {
	n := t.n
	tail, _ := n.replication.Holdings()
	set := inSyncSet{tail: tail}
	var changed <-chan struct{}
	for ; t.ctx.Err() == nil; wakeup.Sleep(t.ctx, tendInterval, changed) {
		v, current := t.view()
		changed = v.changed
		if !current {
			continue
		}
		cfg := n.host.Settings()
		facts := syncFacts{
			now: time.Now(), patience: n.fraction(2, 2*time.Second), sync: cfg.SyncAck(), least: cfg.MinReplicasToWrite,
			listed: v.shard.InSync, unconfirmed: n.replication.Unconfirmed(),
		}
		for _, replica := range v.Replicas(t.Shard) {
			facts.replicas = append(facts.replicas, replica.ID)
			if replica.Failed {
				facts.failed = append(facts.failed, replica.ID)
			}
		}
		facts.written, facts.held = n.replication.Holdings()
		step := set.step(facts)
		n.replication.Require(t.Stream, step.required)
		t.held.Store(max(t.held.Load(), facts.heldByAll(step.required)))
		t.keepingUp.Store(int32(step.keepingUp))
		if step.ready && v.ready != t.Stream {
			n.edit(func(v *view) { v.ready = t.Stream })
		}
		if facts.unconfirmed && (step.stuck || !v.serves()) {
			n.replication.Abandon()
		}
		if step.propose && t.list(v, step.list) == nil {
			set.committed()
		}
	}
}

func (t *term) list(v *view, replicas []string) error {
	ctx, cancel := context.WithTimeout(t.ctx, t.n.fraction(2, proposalTime))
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

// KeepingUp returns the number of in-sync replicas that are not stalled.
func (n *Node) KeepingUp() int {
	if t := n.term.Load(); t != nil {
		return int(t.keepingUp.Load())
	}
	return 0
}

// keepHandingOver gives up the term when an operator names a successor.
func (t *term) keepHandingOver() {
	for t.ctx.Err() == nil {
		v, current := t.view()
		if current && v.shard.Successor != "" {
			if err := t.handOver(v); err != nil && t.ctx.Err() == nil {
				t.n.log.Warn("gave up a failover", "to", v.Nodes[v.shard.Successor].Address(), "reason", err)
				_ = t.n.propose(t.ctx, topology.Nominate{Shard: t.Shard}) // if it fails, the handover is tried again
			}
		}
		wakeup.Sleep(t.ctx, time.Minute, v.changed)
	}
}

func (t *term) handOver(v *view) error {
	n, limit := t.n, handoverTime
	if v.Sentinel {
		limit = min(limit, v.shard.Watch.FailoverTimeout)
	}
	ctx, cancel := context.WithTimeout(t.ctx, limit)
	defer cancel()
	for {
		if _, held := n.replication.Holdings(); hasKey(held, v.shard.Successor) {
			break
		}
		if !wakeup.Sleep(ctx, tendInterval, nil) {
			return errors.New("that replica is not attached")
		}
	}
	n.host.HoldWrites(true)
	defer n.host.HoldWrites(false)
	defer n.impatiently(n.host.InterruptScripts)()
	err := n.replication.Yield(ctx, v.shard.Successor)
	for txn.IsOverdue(err) && ctx.Err() == nil {
		n.host.InterruptScripts()
		wakeup.Sleep(ctx, retryPause, nil)
		err = n.replication.Yield(ctx, v.shard.Successor)
	}
	if err == nil {
		n.edit(func(v *view) { v.resigned = t.Stream })
	}
	return err
}

func hasKey[K comparable, V any](m map[K]V, key K) bool {
	_, ok := m[key]
	return ok
}
