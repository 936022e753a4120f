package topology

import (
	"errors"
	"slices"
)

// maxLineage is how many promotions a replica may miss, and still be promoted.
const maxLineage = 16

// Nominate asks for a node to be promoted. The primary hands over once the node has
// caught up; but if it is Forced, the primary's term ends at once.
type Nominate struct {
	Shard string
	// Node is empty to withdraw the request.
	Node   string `json:",omitempty"`
	Forced bool   `json:",omitempty"`
}

func (c Nominate) apply(t *Topology) error {
	shard, ok := t.Shards[c.Shard]
	switch {
	case !ok || c.Node != "" && t.Nodes[c.Node].Shard != c.Shard:
		return errStale
	case c.Node == shard.Successor && c.Forced == shard.Forced, c.Node == shard.Primary && !shard.Vacant:
		return errNoChange
	case c.Node != "" && !c.Forced && shard.Vacant:
		return errors.New("ERR Master is down or failed, please use CLUSTER FAILOVER FORCE")
	}
	shard.Successor, shard.Forced = c.Node, c.Forced
	if c.Forced && !shard.Vacant {
		shard.Vacant, shard.Since = true, t.Version
	}
	t.Shards[c.Shard] = shard
	return nil
}

// Vacate ends a term. No more leases are granted for it, and each node of the shard
// stops replicating and reports how much it has.
type Vacate struct {
	Term
	Held int64 `json:",omitempty"`
}

func (c Vacate) apply(t *Topology) error {
	shard, err := t.shardInTerm(c.Term)
	shard.Vacant, shard.Since = true, t.Version
	if t.Level > 0 {
		shard.Held = c.Held
	}
	t.Shards[c.Shard] = shard
	return err
}

// Promote begins a term.
type Promote struct {
	Shard string
	// Since names the vacancy that is filled.
	Since      uint64
	Node, Boot string
	// Stream and Offset are where the node is.
	Stream string
	Offset int64
	InSync []string `json:",omitempty"`
}

func (c Promote) apply(t *Topology) error {
	shard := t.Shards[c.Shard]
	if !shard.Vacant || shard.Since != c.Since || t.Nodes[c.Node].Shard != c.Shard {
		return errStale
	}
	kept, start := shard.Lineage[max(len(shard.Lineage)-maxLineage, 0):], shard.Shared(c.Stream, c.Offset)
	if start < 0 {
		kept, start = nil, c.Offset
	}
	if c.Node != shard.Primary {
		t.bump(&shard)
	}
	shard.Lineage = append(slices.Clip(kept), TermRecord{t.derive("stream", c.Shard), c.Node, start})
	shard.Primary = c.Node
	shard.Boot = c.Boot
	shard.Vacant = false
	shard.Since = t.Version
	shard.Successor, shard.Forced = "", false
	shard.Stuck, shard.Held = "", 0
	t.setInSync(shard, c.InSync)
	return SetFailed{Node: c.Node}.apply(t)
}

// SetStuck records why a vacancy cannot be filled.
type SetStuck struct {
	Shard  string
	Since  uint64
	Reason string
}

func (c SetStuck) apply(t *Topology) error {
	shard := t.Shards[c.Shard]
	if !shard.Vacant || shard.Since != c.Since {
		return errStale
	}
	shard.Stuck = c.Reason
	t.Shards[c.Shard] = shard
	return nil
}

// SetInSync is a primary's list of the replicas that may be promoted. It is always a
// change, so that no list which was sent before it can take effect after it.
type SetInSync struct {
	Term
	// Revision is that of the list which it replaces.
	Revision uint64
	Replicas []string
}

func (c SetInSync) apply(t *Topology) error {
	shard, err := t.shardInTerm(c.Term)
	if err != nil || shard.Revision != c.Revision {
		return errStale
	}
	t.setInSync(shard, c.Replicas)
	return nil
}

func (t *Topology) setInSync(shard Shard, replicas []string) {
	shard.InSync = slices.DeleteFunc(without(replicas, shard.Primary), func(id string) bool { return t.Nodes[id].Shard != shard.ID })
	shard.Revision++
	t.Shards[shard.ID] = shard
}

// SetEpoch gives a shard an epoch, or if Bump is set, the highest of all. Epochs are
// for the tools that read them: nothing is decided by one.
type SetEpoch struct {
	Shard string
	Epoch uint64 `json:",omitempty"`
	Bump  bool   `json:",omitempty"`
}

func (c SetEpoch) apply(t *Topology) error {
	shard, ok := t.Shards[c.Shard]
	switch {
	case !ok:
		return errStale
	case c.Bump && shard.Epoch == t.Epoch && shard.Epoch > 0:
		return errNoChange
	case c.Bump:
		t.bump(&shard)
	case len(t.Nodes) > 1:
		return errors.New("ERR The user can assign a config epoch only when the node does not know any other node.")
	case shard.Epoch != 0:
		return errors.New("ERR Node config epoch is already non-zero")
	default:
		shard.Epoch, t.Epoch = c.Epoch, max(t.Epoch, c.Epoch)
	}
	t.Shards[c.Shard] = shard
	return nil
}

func (t *Topology) bump(shard *Shard) {
	t.Epoch++
	shard.Epoch = t.Epoch
}

func (t *Topology) epochTaken(shard Shard) bool {
	return slices.ContainsFunc(t.SortedShards(), func(other Shard) bool { return other.Epoch == shard.Epoch })
}
