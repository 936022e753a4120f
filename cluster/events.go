package cluster

import (
	"fmt"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/message"
)

// announce tells the log what has become of the shards. The caller holds mu.
func (n *Node) announce(old, t *topology.Topology) {
	if old == t || old.ID != t.ID {
		return
	}
	if t.Sentinel {
		n.sentinel.readings.noteOutages(t)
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
		// A sentinel tells of this among all its other events.
		if t.Sentinel && !n.sentinel.active && known && from.Address() != to.Address() {
			n.host.Deliver(message.Message{Channel: SwitchChannel, Payload: fmt.Sprint(id, " ", from.Host, " ", from.Port, " ", to.Host, " ", to.Port)})
		}
	}
}
