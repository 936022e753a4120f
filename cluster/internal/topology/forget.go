package topology

import (
	"errors"
	"slices"
)

// Forget removes a node. Unless the node itself is Leaving, and so has no keys, it is refused for a
// primary whose keys could still be served.
type Forget struct {
	Node    string
	Leaving bool `json:",omitempty"`
	// Floor is above all that it has drawn from its sequence, as far as that is known.
	Floor int64 `json:",omitempty"`
}

func (c Forget) apply(t *Topology) error {
	const remembered = 16
	node, err := t.node(c.Node)
	if err != nil && (c.Leaving || slices.Contains(t.Forgotten, c.Node)) {
		return errNoChange
	} else if err != nil {
		return err
	}
	t.Forgotten = append(slices.Clip(t.Forgotten[max(len(t.Forgotten)-remembered, 0):]), c.Node)
	shard, replicas := t.Shards[node.Shard], t.Replicas(node.Shard)
	if shard.Primary != node.ID {
		t.leaveShard(node)
		delete(t.Nodes, node.ID)
		return nil
	}
	switch needed := !c.Leaving && (t.Sentinel || t.hasKeysToServe(shard.ID)); {
	case needed && !node.Failed:
		return errors.New("ERR Can't forget a primary that is still serving keys")
	case needed && len(replicas) > 0:
		return errors.New("ERR Can't forget a primary that has replicas: force a failover, or forget them first")
	}
	for _, replica := range replicas {
		t.giveOwnShard(replica.ID)
	}
	t.Floor = max(t.Floor, c.Floor, t.Ceiling)
	t.dropShard(shard.ID)
	delete(t.Nodes, node.ID)
	return nil
}

func (t *Topology) dropShard(id string) {
	t.Floor = max(t.Floor, t.Shards[id].Floor)
	for s, move := range t.Moves {
		if move.Target == id || t.Slots.Owner(s) == id {
			move.Target = ""
		}
		t.setMove(s, move.without(id))
	}
	t.Slots = t.Slots.with("", t.Slots.Of(id))
	delete(t.Shards, id)
}
