package topology

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
)

// Join adds a node, or gives a shard to a sentinel that has had none. The node may
// bring the shard, and in a cluster its slots and plugins.
type Join struct {
	Node    Node
	Shard   *Shard            `json:",omitempty"`
	Slots   []Range           `json:",omitempty"`
	Plugins map[string][]byte `json:",omitempty"`
	// Level is that of the node's release.
	Level Level `json:",omitempty"`
	// DataStream is the stream that a rejoining node's data has come from. The member that it asks checks
	// that this is one of the shard's.
	DataStream string `json:"Copies,omitempty"`
}

func (c Join) apply(t *Topology) error {
	known, isMember := t.Nodes[c.Node.ID]
	if isMember && (known.Shard != "" || c.Node.Shard == "") {
		return errNoChange
	}
	switch _, exists := t.Shards[c.Node.Shard]; {
	case c.Level < t.Level:
		return errors.New("ERR The node runs an older release than all members of the group: upgrade it first")
	case c.Shard == nil && t.Sentinel && (exists || c.Node.Shard == ""):
	case c.Shard == nil || c.Shard.ID != c.Node.Shard || c.Shard.Primary != c.Node.ID:
		return errors.New("ERR The node has no shard")
	case exists:
		return fmt.Errorf("ERR The group has a primary named %s already", c.Shard.ID)
	default:
		shard := *c.Shard
		shard.Since, shard.InSync = t.Version, nil
		t.Epoch = max(t.Epoch, shard.Epoch)
		if t.epochTaken(shard) {
			t.bump(&shard)
		}
		t.Shards[shard.ID] = shard
	}
	// A member's own copy of its entry may be from before the Upgrade that gave it these.
	if isMember || t.Level == 0 {
		c.Node.PublicKey, c.Node.Moved = known.PublicKey, known.Moved
	}
	t.Nodes[c.Node.ID] = c.Node
	for name, source := range c.Plugins {
		if _, known := t.Plugins[name]; !known && len(source) > 0 {
			t.Plugins[name] = source
		}
	}
	return t.assign(c.Node.Shard, c.Slots)
}

// Update records what a node says of itself.
type Update struct {
	Node string
	Profile
}

func (c Update) apply(t *Topology) error {
	node, err := t.node(c.Node)
	if err == nil && node.Profile == c.Profile {
		return errNoChange
	}
	if t.Level > 0 && node.Address() != c.Address() {
		node.Moved = true
	}
	node.Profile = c.Profile
	t.Nodes[c.Node] = node
	return err
}

// Replicate makes a node, and any replicas that it has, replicas of a primary.
type Replicate struct{ Node, Primary string }

func (c Replicate) apply(t *Topology) error {
	node, err := t.node(c.Node)
	if err != nil {
		return err
	}
	from, to := t.Shards[node.Shard], t.ShardOf(c.Primary)
	switch {
	case !t.Has(c.Primary):
		return UnknownNode(c.Primary)
	case c.Primary == c.Node:
		return errors.New("ERR Can't replicate myself")
	case to.Primary != c.Primary:
		return errors.New("ERR I can only replicate a master, not a replica.")
	case from.ID == to.ID:
		return errNoChange
	case from.Primary == node.ID && t.hasKeysToServe(from.ID):
		return ErrNotEmpty
	}
	moving := []Node{node}
	if from.Primary == node.ID {
		moving = append(moving, t.Replicas(from.ID)...)
		t.dropShard(from.ID)
	} else {
		t.leaveShard(node)
	}
	for _, node := range moving {
		node.Shard = to.ID
		t.Nodes[node.ID] = node
	}
	return nil
}

// ErrNotEmpty refuses to make a replica of a primary that would lose something by it.
var ErrNotEmpty = errors.New("ERR To set a master the node must be empty and without assigned slots.")

// SetFailed records whether the leader hears from a node.
type SetFailed struct {
	Node   string
	Failed bool
}

func (c SetFailed) apply(t *Topology) error {
	node, err := t.node(c.Node)
	node.Failed = c.Failed
	t.Nodes[c.Node] = node
	return err
}

// SetVoters records Raft's voters.
type SetVoters struct{ Voters []string }

func (c SetVoters) apply(t *Topology) error {
	if slices.Equal(t.Voters, c.Voters) {
		return errNoChange
	}
	t.Voters = c.Voters
	return nil
}

// Rekey gives the group a key that no former member knows.
type Rekey struct{ Key []byte }

// maxOldKeys is how many removals a node may miss, and still authenticate a member that it has never heard of.
const maxOldKeys = 32

func (c Rekey) apply(t *Topology) error {
	if !t.KeyExposed {
		return errNoChange
	}
	t.OldKeys = append(slices.Clip(t.OldKeys[max(len(t.OldKeys)-maxOldKeys+1, 0):]), t.Key)
	t.Key, t.KeyExposed = c.Key, false
	return nil
}

// SetPlugin loads a Lua plugin on every node, or unloads it if there is no source.
type SetPlugin struct {
	Name   string
	Source []byte `json:",omitempty"`
}

// maxPluginBytes keeps the topology small enough to be sent within a node timeout.
const maxPluginBytes = 1 << 20

func (c SetPlugin) apply(t *Topology) error {
	if source, known := t.Plugins[c.Name]; known && bytes.Equal(source, c.Source) {
		return errNoChange
	}
	t.Plugins[c.Name] = c.Source
	size := 0
	for _, source := range t.Plugins {
		size += len(source)
	}
	if size > maxPluginBytes && len(c.Source) > 0 {
		return errors.New("ERR The Lua plugins of a cluster may take 1 MiB in all")
	}
	return nil
}

// giveOwnShard gives a node an empty shard of its own.
func (t *Topology) giveOwnShard(id string) {
	node := t.Nodes[id]
	node.Shard = t.derive("shard", id)
	t.Nodes[id], t.Shards[node.Shard] = node, Shard{ID: node.Shard, Primary: id, Vacant: true, Since: t.Version}
}

// leaveShard takes a replica off its shard's in-sync list, and withdraws its nomination.
func (t *Topology) leaveShard(node Node) {
	shard, ok := t.Shards[node.Shard]
	if !ok {
		return
	}
	shard.InSync, shard.Revision = without(shard.InSync, node.ID), shard.Revision+1
	if shard.Successor == node.ID {
		shard.Successor, shard.Forced = "", false
	}
	t.Shards[shard.ID] = shard
}

func (t *Topology) hasKeysToServe(shard string) bool {
	for _, move := range t.Moves {
		if _, imports := move.Importer(shard); imports {
			return true
		}
	}
	return t.Slots.Of(shard) != nil
}

// derive returns an id that every member computes alike, and that no other change does.
func (t *Topology) derive(kind, from string) string {
	sum := sha256.Sum256(fmt.Appendln(nil, t.ID, t.Version, kind, from))
	return hex.EncodeToString(sum[:20])
}
