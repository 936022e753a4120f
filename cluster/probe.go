package cluster

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
)

// A probe is what the leader's own calls to a node have shown. Heartbeats prove only that the
// node can call the leader, but Raft calls the other way.
type probe struct {
	reached bool
	// failures counts the calls that have failed in a row, since a time.
	failures int
	since    time.Time
}

// maxProbeFailures is how many probes must fail in a row before a voter may be replaced.
const maxProbeFailures = 4

func (l *leader) probeLoop() {
	for ; l.ctx.Err() == nil; wakeup.Sleep(l.ctx, l.g.n.timeoutFraction(5, time.Second/4), l.probeNow) {
		l.probeAll()
	}
}

// probeAll calls the voters, and the other nodes unless they have been reached and seem well.
func (l *leader) probeAll() {
	t, seen := l.health()
	voters := l.g.raft.Voters()
	var probing sync.WaitGroup
	defer probing.Wait()
	for id, node := range t.Nodes {
		if !seen[id].Reached || node.Failed || slices.Contains(voters, id) {
			probing.Go(func() { _, _ = l.probe(node) }) // the outcome is noted
		}
	}
}

func (l *leader) probe(node topology.Node) (status, error) {
	g := l.g
	ctx, cancel := context.WithTimeout(l.ctx, g.n.timeoutFraction(4, time.Second))
	defer cancel()
	s, err := statusMethod.Call(ctx, g.member(node.ID), rpc.None{})
	if err == nil && s.Generation > g.origin.Generation {
		if t, err := topologyMethod.Call(ctx, g.member(node.ID), rpc.None{}); err == nil {
			g.n.workers.Start(func() { g.n.followRecovery(t) })
		}
	}
	if err == nil && s.Generation != g.origin.Generation {
		err = errors.New("it has yet to follow the last RECOVER")
	}
	failures, heard := l.noteProbe(node, err)
	if l.ctx.Err() == nil && (err == nil || failures >= maxProbeFailures && heard) {
		g.n.logFailure(fmt.Sprintf("reach %s, which therefore gets no vote; check its bind and what it announces", node.Address()), withoutPort(err))
	}
	return s, err
}

// noteProbe records the outcome of a probe. It returns how many have failed in a row, and whether the
// node's heartbeats have come meanwhile.
func (l *leader) noteProbe(node topology.Node, outcome error) (failures int, heard bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	before, last := l.probes[node.ID], l.heartbeats[node.ID]
	if outcome == nil {
		l.probes[node.ID] = probe{reached: true}
		return 0, true
	}
	if before.failures == 0 {
		before.since = time.Now()
	}
	l.probes[node.ID] = probe{failures: before.failures + 1, since: before.since}
	return before.failures + 1, last.report != nil && last.at.After(before.since)
}

// withoutPort strips a network error of its addresses, whose ephemeral port would make each repetition look new.
func withoutPort(err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err
	}
	return err
}
