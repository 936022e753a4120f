package cluster

import (
	"context"
	"fmt"
	"maps"

	"github.com/moonsett/moonsett/cluster/internal/sentinel/options"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
)

// changeOptions runs a change to the options under the sentinel's mu.
func (n *Node) changeOptions(change func(*options.Store) error) error {
	n.sentinel.mu.Lock()
	defer n.sentinel.mu.Unlock()
	return change(n.sentinel.options)
}

// unsharedOptions returns those of a primary's options that have yet to be passed on to the group.
func (n *Node) unsharedOptions(name string) map[string]string {
	n.sentinel.mu.Lock()
	defer n.sentinel.mu.Unlock()
	return n.sentinel.options.Unshared(name)
}

// isAddressPending reports whether a monitor's address has yet to be found among the group's servers.
func (n *Node) isAddressPending(m config.Monitor) bool {
	n.sentinel.mu.Lock()
	defer n.sentinel.mu.Unlock()
	return n.sentinel.options.IsAddressPending(m)
}

// confirmAddress notes that a monitor's address needs no more following up.
func (n *Node) confirmAddress(m config.Monitor) error {
	return n.changeOptions(func(o *options.Store) error { return o.ConfirmAddress(m) })
}

// shareOptions passes on those of a primary that are pending, and takes the group's for the rest.
func (n *Node) shareOptions(ctx context.Context, m config.Monitor) error {
	sent := n.unsharedOptions(m.Name)
	if len(sent) > 0 {
		values := options.Shared(n.freshView().Shards[m.Name].Watch)
		maps.Copy(values, sent)
		for option, value := range values {
			if err := m.Set(option, value); err != nil {
				return fmt.Errorf("%s: %w", option, err)
			}
		}
		if err := n.propose(ctx, topology.SetWatch{Shard: m.Name, Watch: watchOf(m)}); err != nil {
			return err
		}
	}
	shard, known := n.view.Load().Shards[m.Name]
	if !known || len(sent) == 0 && shard.Watch == watchOf(m) {
		return nil
	}
	return n.changeOptions(func(o *options.Store) error { return o.AdoptShared(m.Name, sent, shard.Watch) })
}
