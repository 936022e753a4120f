package cluster

import (
	"context"
	"fmt"
	"slices"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
)

// repoint follows up a SENTINEL MONITOR for a name that the group knows already. Mostly the
// address is that of one of its servers, and there is nothing to do. Another server gets the
// name only once all of those are down, so that there are never two primaries.
func (n *Node) repoint(ctx context.Context, v *view, m config.Monitor) error {
	servers := serversOf(v.Topology, m.Name)
	anyUp := slices.ContainsFunc(servers, func(node topology.Node) bool { return !node.Failed })
	familiar := anyIsAt(ctx, servers, m.Address)
	if anyUp && familiar {
		return n.confirmAddress(m)
	}
	return n.withGuestConn(ctx, n.credentialsFor(m), m.Address, func(server *rpc.Conn, hello nodeInfo) error {
		switch {
		case hello.Group == v.ID && hello.Shard == m.Name:
			return n.confirmAddress(m)
		case hello.Group == "" && familiar && hello.Holds == "":
			return n.confirmAddress(m) // it has lost its disk, and the others may come back with theirs
		case hello.Group != v.ID && hello.Sentinel && hello.Shard == m.Name && !hello.Lone && n.mayLeaveGroup(v, m.Name):
			return n.moveToGroupOf(ctx, server)
		case hello.Group != "":
			return fmt.Errorf("%s is in another group, or has another name in this one", m.Address)
		case hello.Primary != "":
			return fmt.Errorf("%s is a replica of %s; monitor that", m.Address, hello.Primary)
		case anyUp:
			return fmt.Errorf("%s is not among the servers of %s, which keep the name while any is up; stop them, or choose another name",
				m.Address, m.Name)
		}
		n.log.Warn("forgetting servers that are all down, since SENTINEL MONITOR names another", "shard", m.Name, "primary", m.Address)
		for _, node := range slices.Backward(servers) {
			if err := n.propose(ctx, topology.Forget{Node: node.ID}); err != nil {
				return err
			}
		}
		return n.enrolPrimary(ctx, m, m.Address, false)
	})
}

// mayLeaveGroup reports whether the node holds no data, and watches no primary of its group but the
// one with that name.
func (n *Node) mayLeaveGroup(v *view, name string) bool {
	return n.host.Settings().Sentinel.Only &&
		!slices.ContainsFunc(n.monitors(), func(m config.Monitor) bool { return m.Name != name && hasKey(v.Shards, m.Name) })
}

// moveToGroupOf takes a sentinel out of its group, and into that of a server.
func (n *Node) moveToGroupOf(ctx context.Context, server *rpc.Conn) error {
	n.log.Info("leaving the Sentinel group, since the primary to be watched is in another")
	if err := n.propose(ctx, topology.Forget{Node: n.view.Load().self.ID, Leaving: true}); err != nil {
		return fmt.Errorf("leave the present group: %w", err)
	}
	if err := n.resetSentinel(); err != nil {
		return err
	}
	return n.joinAsSentinel(ctx, server)
}

// resetSentinel makes a sentinel that has left its group, or been forgotten, into a group of one, with a new id.
func (n *Node) resetSentinel() error {
	n.joining.Lock()
	defer n.joining.Unlock()
	self := newID()
	return n.switchGroup(self, n.newGroup(self, true), true)
}
