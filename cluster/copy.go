package cluster

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/memberdir"
	"github.com/moonsett/moonsett/cluster/internal/topology"
)

// A copy of a node's store-dir has its id and its key. Only its boot differs, as it does after
// a restart. So the two are told apart by who answers at the node's recorded address: the copy
// asks before it speaks to anyone else, and the leader asks before it takes a new boot for the node.
//
// A copy stays refused, since it grows stale, and could later pass for the node itself.

// checkUnique reports whether no other run of the node answers at its address. It waits for one that seems frozen.
func (g *group) checkUnique() bool {
	v := g.view()
	for len(v.Nodes) > 1 && v.isMember() && g.ctx.Err() == nil {
		there, err := g.whoIsAt(g.ctx, v.self.Address())
		switch {
		case errors.Is(err, errFrozen):
			g.n.complain("rule out that this node is a copy", err)
			continue
		case err == nil && there == run{g.self, g.n.boot}:
			g.atHome.Store(true)
		case err == nil && there.node == g.self:
			g.n.giveWay(v.self.Address())
			return false
		}
		break
	}
	return g.ctx.Err() == nil
}

var errFrozen = errors.New("something listens at its last address, and does not answer")

// whoIsAt gives up soon on an address from which nothing comes back, and later on a handshake.
func (g *group) whoIsAt(ctx context.Context, address string) (run, error) {
	ctx, cancel := context.WithTimeout(ctx, g.n.fraction(8, time.Second/2))
	defer cancel()
	there, err := g.reach(ctx, address)
	if _, unconnected := errors.AsType[*net.OpError](err); !unconnected && (errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)) {
		return there, fmt.Errorf("%w: %s", errFrozen, address)
	}
	return there, err
}

// giveWay stops a node of which another run is at address.
func (n *Node) giveWay(address string) {
	err := n.dir.Update(func(r *memberdir.Record) { r.DuplicateOf = address })
	n.fail(errors.Join(n.dir.DuplicateError(address), err))
}

var errIncumbent = errors.New("an earlier run of this node may still be serving")

// vetRun decides on a heartbeat that may come from a new run of a node. It returns the address of
// another run, if one is alive. It fails while one may be, and may have a lease.
func (l *leader) vetRun(ctx context.Context, b beat) (original string, err error) {
	t, _ := l.g.raft.State()
	l.mu.Lock()
	last := l.heard[b.Node]
	l.mu.Unlock()
	node := t.Nodes[b.Node]
	shard := t.ShardOf(b.Node)
	known := ""
	switch {
	case last.report != nil:
		known = last.report.Boot
	case shard.Primary == b.Node:
		known = shard.Boot
	}
	switch {
	case known == "" || known == b.Report.Boot || b.Report.Level == 0 || len(t.Nodes) == 1:
		return "", nil
	case b.Report.Boot == last.replaced:
		return node.Address(), nil // the other has been the member meanwhile, and may have writes that this lacks
	case b.AtHome:
		return "", nil
	}
	there, err := l.g.whoIsAt(ctx, node.Address())
	switch {
	case err == nil && there.node == b.Node && there.boot != b.Report.Boot:
		return node.Address(), nil
	case err == nil, errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, errStranger):
		return "", nil // the earlier run is not at its address, so it has ended
	case errors.Is(err, errFrozen) || mayHaveLease(shard, node, last):
		return "", errIncumbent
	}
	return "", nil
}

func mayHaveLease(shard topology.Shard, node topology.Node, last heartbeat) bool {
	return shard.Primary == node.ID && (last.at.IsZero() || time.Since(last.at) <= node.Timeout)
}
