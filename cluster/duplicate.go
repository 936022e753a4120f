package cluster

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/memberdir"
	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
)

// A duplicate is a node started from a copy of another's store-dir, so it has that node's id and
// key. Only its boot id differs, as it also does after a restart. What tells the two cases apart is
// a sign of life from the earlier incarnation, once the new one has started:
//
//  1. It answers at the node's recorded address. A node asks before it speaks to anyone else, and the
//     leader asks before it accepts a new boot id.
//  2. It calls the leader. The new one's handshake has closed its connections, so it opens others at
//     once. The leader waits for that only if they were still open, which a process that ends does not leave them.
//  3. It is the leader, and answers a member that the new one has called.
//
// A duplicate stays refused, since it grows stale, and could later pass for the node itself.

// checkNotDuplicate reports whether no other process with this node's id answers at its recorded
// address. If one does, it stops this node. If something there does not answer, it waits.
func (g *group) checkNotDuplicate() bool {
	v := g.view()
	for len(v.Nodes) > 1 && v.isMember() && g.ctx.Err() == nil {
		there, err := g.identify(g.ctx, v.self.Address())
		switch {
		case errors.Is(err, errUnresponsive):
			g.n.logFailure("rule out that this node is a copy", err)
			continue
		case err == nil && there == incarnation{g.self, g.n.bootID}:
			g.hasLastAddress.Store(true)
		case err == nil && there.node == g.self:
			g.n.stopAsDuplicate(v.self.Address())
			return false
		}
		break
	}
	return g.ctx.Err() == nil
}

var errUnresponsive = errors.New("something listens at its last address, and does not answer")

// identify returns the member that answers at an address. It fails with errUnresponsive if something
// accepts the connection, but does not finish the handshake.
func (g *group) identify(ctx context.Context, address string) (incarnation, error) {
	ctx, cancel := context.WithTimeout(ctx, g.n.timeoutFraction(8, time.Second/2))
	defer cancel()
	there, err := g.handshakeAt(ctx, address)
	if _, unconnected := errors.AsType[*net.OpError](err); !unconnected && (errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)) {
		return there, fmt.Errorf("%w: %s", errUnresponsive, address)
	}
	return there, err
}

// stopAsDuplicate stops the node for good, because another process with its id runs at address.
func (n *Node) stopAsDuplicate(address string) {
	err := n.dir.Update(func(r *memberdir.Record) { r.DuplicateOf = address })
	n.fail(errors.Join(n.dir.DuplicateError(address), err))
}

// leadingOriginalOf returns the address of another incarnation of a caller, if that is the leader now.
func (g *group) leadingOriginalOf(caller incarnation) string {
	known := g.addresses.contactWith(caller.node)
	if leader, _ := g.knownLeader.get(); leader != caller.node || known.boot == "" || known.boot == caller.boot {
		return ""
	}
	ctx, cancel := context.WithTimeout(g.ctx, g.n.timeoutFraction(8, time.Second/2))
	defer cancel()
	if s, err := statusMethod.Call(ctx, g.member(caller.node), rpc.None{}); err != nil || !s.Leads || s.Boot != known.boot {
		return ""
	}
	return known.address
}

var errEarlierIncarnation = errors.New("an earlier run of this node may still be serving")

// checkIncarnation checks a heartbeat that may come from a new incarnation of a node. It returns the
// address of another incarnation, if one is alive. It fails while one may be alive and hold a lease.
func (l *leader) checkIncarnation(ctx context.Context, b heartbeat) (original string, err error) {
	t, _ := l.g.raft.State()
	l.mu.Lock()
	last := l.heartbeats[b.Node]
	l.mu.Unlock()
	node := t.Nodes[b.Node]
	shard := t.ShardOf(b.Node)
	var known string
	switch {
	case last.report != nil:
		known = last.report.Boot
	case shard.Primary == b.Node:
		known = shard.Boot
	}
	earlier, later := l.g.sightings.of(incarnation{b.Node, known}), l.g.sightings.of(incarnation{b.Node, b.Report.Boot})
	switch {
	case known == "" || known == b.Report.Boot || b.Report.Level == 0 || len(t.Nodes) == 1:
		return "", nil
	case b.Report.Boot == last.replaced:
		return node.Address(), nil // the other has been the member meanwhile, and may have writes that this lacks
	case earlier.ranBeside(later):
		return node.Address(), nil
	case later.crowded && time.Since(last.at) < min(node.Timeout/2, 2*time.Second):
		return "", errEarlierIncarnation // that is two heartbeats or more
	case b.HasLastAddress:
		return "", nil
	}
	there, err := l.g.identify(ctx, node.Address())
	switch {
	case err == nil && there.node == b.Node && there.boot != b.Report.Boot:
		return node.Address(), nil
	case err == nil, errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, errNotMember):
		return "", nil // the earlier incarnation is not at its address, so it has ended
	case errors.Is(err, errUnresponsive) || mayHaveLease(shard, node, last):
		return "", errEarlierIncarnation
	}
	return "", nil
}

func mayHaveLease(shard topology.Shard, node topology.Node, last lastHeartbeat) bool {
	return shard.Primary == node.ID && (last.at.IsZero() || time.Since(last.at) <= node.Timeout)
}
