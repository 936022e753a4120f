package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/txn"
)

// handoverLoop ends the term when an operator names a successor, once that has caught up.
func (t *primaryTerm) handoverLoop() {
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

func (t *primaryTerm) handOver(v *view) error {
	n, limit := t.n, handoverTimeout
	if v.Sentinel {
		limit = min(limit, v.shard.Watch.FailoverTimeout)
	}
	ctx, cancel := context.WithTimeout(t.ctx, limit)
	defer cancel()
	for {
		if _, held := n.replication.MemberOffsets(); hasKey(held, v.shard.Successor) {
			break
		}
		if !wakeup.Sleep(ctx, pollInterval, nil) {
			return errors.New("that replica is not attached")
		}
	}
	n.host.HoldWrites(true)
	defer n.host.HoldWrites(false)
	stop := n.whileWaiting(func() {
		n.host.InterruptScripts()
		t.waits.Load().cancel()
	})
	err := n.replication.Yield(ctx, v.shard.Successor)
	for txn.IsOverdue(err) && ctx.Err() == nil {
		n.host.InterruptScripts()
		wakeup.Sleep(ctx, retryPause, nil)
		err = n.replication.Yield(ctx, v.shard.Successor)
	}
	stop()
	if err != nil {
		t.allowWaits()
		return err
	}
	n.editView(func(v *view) { v.resigned = t.Stream })
	return nil
}

// A waitScope lasts until its term ends, or a handover is held up.
type waitScope struct {
	ctx    context.Context
	cancel context.CancelFunc
}

// allowWaits begins a scope, unless the last goes on.
func (t *primaryTerm) allowWaits() {
	if last := t.waits.Load(); last == nil || last.ctx.Err() != nil {
		ctx, cancel := context.WithCancel(t.ctx)
		t.waits.Store(&waitScope{ctx, cancel})
	}
}

func (t *primaryTerm) waitContext() context.Context { return t.waits.Load().ctx }

// WaitContext bounds a wait for another server by one who holds slots, as MIGRATE does. It is done once
// that would hold up a change of primary.
func (n *Node) WaitContext() context.Context {
	if t := n.term.Load(); t != nil {
		return t.waitContext()
	}
	return context.Background()
}
