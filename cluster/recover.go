package cluster

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/command"
)

const topologyMethod method[none, *topology.Topology] = "topology"

func (g *group) topology(context.Context, none) (*topology.Topology, error) {
	return g.view().Topology, nil
}

// recoverGroup founds the next generation of a group that has lost most of its voters, from
// the latest topology that any survivor has. The others find it as they look for a leader.
func (n *Node) recoverGroup(call *command.Call) error {
	const pollTime = 2 * time.Second
	n.joining.Lock()
	defer n.joining.Unlock()
	g, v := n.group.Load(), n.view.Load()
	if g == nil || !v.isMember() {
		return errors.New("ERR Only a member can recover its group")
	}
	ctx, cancel := context.WithTimeout(g.ctx, pollTime)
	defer cancel()
	var survivors []string
	for id, s := range g.poll(ctx, slices.Collect(maps.Keys(v.Nodes))) {
		if survivors = append(survivors, id); s.Leads || s.Generation > v.Generation {
			return errors.New("ERR There is a leader, so there is nothing to recover from")
		}
	}
	latest := v.Topology
	for _, id := range survivors {
		ctx, cancel := context.WithTimeout(g.ctx, pollTime)
		if t, err := topologyMethod.call(ctx, g.member(id), none{}); err == nil && t.Version > latest.Version && t.Has(g.self) {
			latest = t
		}
		cancel()
	}
	if lost := slices.DeleteFunc(slices.Clone(latest.Voters), func(id string) bool { return slices.Contains(survivors, id) }); 2*len(lost) < len(latest.Voters) {
		return errors.New("ERR Most of the voters are up, so they will elect a leader by themselves")
	}
	n.log.Warn("recovering, as the only voter", "survivors", len(survivors), "nodes", len(latest.Nodes))
	if err := n.moveTo(g.self, latest.Recovered(g.self), false); err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	return call.OK()
}

// followRecovery moves the node on to a generation that another has founded.
func (n *Node) followRecovery(t *topology.Topology) {
	n.joining.Lock()
	defer n.joining.Unlock()
	if v := n.view.Load(); v.ID == t.ID && v.Generation < t.Generation {
		n.log.Warn("another node has recovered the group")
		n.complain("follow a recovery", n.moveTo(v.self.ID, t, false))
	}
}
