// Package topology is what the members of a cluster or Sentinel group agree on, the
// changes that can be made to it, and the leader's reasons for making them. It has no
// I/O, no clock and no randomness.
//
// Its types are stored as JSON, so a field may be added, at a new Level, but its name in JSON
// must never change.
package topology

import (
	"cmp"
	"maps"
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/moonsett/moonsett/internal/slot"
)

// A Topology is a group at one moment. Once shared it is never changed: Apply makes
// another, which shares what is the same.
type Topology struct {
	// ID names the group. Key encrypts its gossip, and vouches for a member whose own key is not known.
	ID  string
	Key []byte
	// OldKeys are those before it, for members that have yet to hear of it.
	OldKeys [][]byte `json:",omitempty"`
	// KeyExposed is set while a node that has been forgotten knows Key.
	KeyExposed bool `json:",omitempty"`
	// Sentinel is set if shards have names in place of slots.
	Sentinel bool  `json:",omitempty"`
	Level    Level `json:",omitempty"`
	// Version rises with every change, and Generation with every recovery.
	Version, Generation uint64
	// Epoch is the highest that a shard has had.
	Epoch uint64

	Nodes  map[string]Node
	Shards map[string]Shard
	// Voters follows Raft's own list. It tells the others where to look for the leader.
	Voters []string
	// Forgotten is the last nodes to have been removed, since tools send FORGET to every member.
	Forgotten []string `json:",omitempty"`

	Slots Slots              `json:",omitempty"`
	Moves map[slot.Slot]Move `json:",omitempty"`
	// Floor is above all that was drawn by shards which have left slots unassigned, or been forgotten.
	Floor int64 `json:",omitempty"`
	// Ceiling is above all that any shard has drawn from its sequence since level 1.
	Ceiling int64 `json:",omitempty"`
	// Plugins holds the sources of Lua plugins by name, and nothing for one that was unloaded.
	Plugins map[string][]byte `json:",omitempty"`
}

// A Node is a member of the group.
type Node struct {
	ID string
	Profile
	// PublicKey verifies its signatures, from level 1 on.
	PublicKey []byte `json:",omitempty"`
	// Shard is empty for a sentinel that holds no data.
	Shard string `json:",omitempty"`
	// Moved is set once it has left the address at which it joined, from level 1 on.
	Moved bool `json:",omitempty"`
	// Failed is set while the leader has not heard from it for its timeout, or once it has said that it stops.
	Failed bool `json:",omitempty"`
}

// A Profile is what a node says of itself.
type Profile struct {
	Host          string
	Port, BusPort int
	Hostname      string `json:",omitempty"`
	// Timeout is the silence after which it counts as failed. Its leases are shorter.
	Timeout time.Duration
	// Priority orders the replicas for promotion: the lowest first, and zero never.
	Priority int
	// SyncAck is set if, as a primary, it may be succeeded only by a replica that is in sync.
	SyncAck bool `json:",omitempty"`
	// Watches is set if it counts as a sentinel.
	Watches bool `json:",omitempty"`
}

// Address is where clients and other nodes connect.
func (p Profile) Address() string { return net.JoinHostPort(p.Host, strconv.Itoa(p.Port)) }

// BusAddress is where its gossip goes.
func (p Profile) BusAddress() string { return net.JoinHostPort(p.Host, strconv.Itoa(p.BusPort)) }

// A Shard is a primary and its replicas.
type Shard struct {
	// ID is the primary's name, in a Sentinel group.
	ID    string
	Epoch uint64
	// Primary is the node that was promoted last, and Boot the boot id that it had then.
	Primary, Boot string
	// Lineage is the streams that the shard has had, the present one last.
	Lineage []TermRecord
	// Vacant is set from the end of one primary's term to the next promotion, which may
	// be of the same node. Since is the Version at which either last happened.
	Vacant bool `json:",omitempty"`
	Since  uint64
	// Held is how much of the stream the primary and its in-sync replicas were known to have, as it fell vacant.
	Held int64 `json:",omitempty"`
	// Stuck says why no node can be promoted.
	Stuck string `json:",omitempty"`
	// Successor is the node that an operator wants promoted, and Forced at any cost.
	Successor string `json:",omitempty"`
	Forced    bool   `json:",omitempty"`

	// InSync is the replicas that hold all that was acknowledged, if the primary has SyncAck.
	// Revision rises whenever it is set.
	InSync   []string `json:",omitempty"`
	Revision uint64

	// Floor is what its sequence must be above, for the sake of slots that it took in.
	Floor int64 `json:",omitempty"`
	Watch Watch `json:",omitzero"`
}

// A TermRecord describes one primary's term. Its replication stream continues the one before from the offset Start.
type TermRecord struct {
	Stream, Node string
	Start        int64
}

// Stream returns the id of the present term's stream, or "" before the first.
func (s Shard) Stream() string {
	if len(s.Lineage) == 0 {
		return ""
	}
	return s.Lineage[len(s.Lineage)-1].Stream
}

// FailedOver reports whether the present term's primary is not that of the term before.
func (s Shard) FailedOver() bool {
	return len(s.Lineage) > 1 && s.Lineage[len(s.Lineage)-2].Node != s.Primary
}

// LedBy reports whether a run of a node is in its term as the primary.
func (s Shard) LedBy(node, boot string) bool {
	return !s.Vacant && s.Primary == node && s.Boot == boot
}

// Shared returns how much of the present stream a node has, given where it is in the
// one that it knows. That is -1 if the two have nothing in common.
func (s Shard) Shared(stream string, offset int64) int64 {
	i := slices.IndexFunc(s.Lineage, func(e TermRecord) bool { return e.Stream == stream })
	if i < 0 {
		return -1
	}
	for _, later := range s.Lineage[i+1:] {
		offset = min(offset, later.Start)
	}
	return offset
}

// MissedAPrimary reports whether another node has been promoted since the term of a stream.
func (s Shard) MissedAPrimary(stream string) bool {
	i := slices.IndexFunc(s.Lineage, func(e TermRecord) bool { return e.Stream == stream })
	return i >= 0 && slices.ContainsFunc(s.Lineage[i+1:], func(later TermRecord) bool { return later.Node != s.Lineage[i].Node })
}

// New returns a group whose one member is founder. In a cluster, that has a shard
// which awaits its first promotion.
func New(id string, key []byte, founder Node, sentinel bool) *Topology {
	t := &Topology{ID: id, Key: key, Sentinel: sentinel, Version: 1, Nodes: map[string]Node{}, Shards: map[string]Shard{}}
	t.Nodes[founder.ID], t.Voters = founder, []string{founder.ID}
	if !sentinel {
		t.giveOwnShard(founder.ID)
	}
	return t
}

// Recovered returns the next generation of a group that has lost most of its voters, with survivor as the only one.
func (t *Topology) Recovered(survivor string) *Topology {
	const unseen = 1 << 32 // more changes than the survivor can have missed
	next := t.clone()
	next.Generation = t.Generation + 1
	next.Version = t.Version + unseen
	next.Voters = []string{survivor}
	return next
}

// clone copies the maps, but not the slices. Those are replaced, never changed.
func (t *Topology) clone() *Topology {
	next := *t
	next.Nodes = copyMap(t.Nodes)
	next.Shards = copyMap(t.Shards)
	next.Moves = copyMap(t.Moves)
	next.Plugins = copyMap(t.Plugins)
	return &next
}

func copyMap[K comparable, V any](m map[K]V) map[K]V {
	if m == nil {
		return map[K]V{}
	}
	return maps.Clone(m)
}

// Has reports whether a node is a member.
func (t *Topology) Has(node string) bool {
	_, ok := t.Nodes[node]
	return ok
}

// ShardOf returns a node's shard, or the zero value.
func (t *Topology) ShardOf(node string) Shard { return t.Shards[t.Nodes[node].Shard] }

// PrimaryOf returns a shard's primary, or the zero value.
func (t *Topology) PrimaryOf(shard string) Node { return t.Nodes[t.Shards[shard].Primary] }

// SortedNodes returns the nodes in the order of their ids.
func (t *Topology) SortedNodes() []Node {
	return slices.SortedFunc(maps.Values(t.Nodes), func(a, b Node) int { return cmp.Compare(a.ID, b.ID) })
}

// SortedShards returns the shards in the order of their ids.
func (t *Topology) SortedShards() []Shard {
	return slices.SortedFunc(maps.Values(t.Shards), func(a, b Shard) int { return cmp.Compare(a.ID, b.ID) })
}

// Replicas returns the nodes of a shard other than its primary.
func (t *Topology) Replicas(shard string) []Node {
	primary := t.Shards[shard].Primary
	return slices.DeleteFunc(t.SortedNodes(), func(n Node) bool { return shard == "" || n.Shard != shard || n.ID == primary })
}

// Sentinels returns the nodes that monitor a primary.
func (t *Topology) Sentinels() []Node {
	return slices.DeleteFunc(t.SortedNodes(), func(n Node) bool { return !n.Watches })
}

func without(ids []string, id string) []string {
	return slices.DeleteFunc(slices.Clone(ids), func(other string) bool { return other == id })
}
