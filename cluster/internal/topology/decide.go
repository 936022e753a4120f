package topology

import (
	"slices"
	"time"
)

// A NodeHealth is what the leader knows of whether a node is up.
type NodeHealth struct {
	// Silence is the time since the leader last heard from it; or, if it has not, since
	// it became the leader. So a primary that has been silent for its timeout has no
	// lease, from this leader or from any before.
	Silence time.Duration
	// Suspect is set if gossip says that it is down.
	Suspect bool
	// Reached is set while the leader's own calls to it succeed, and Unreachable once they have failed for a while.
	Reached, Unreachable bool
	// Report is the last that it sent, or nil.
	Report *Report
}

// A Report is what a node says in a heartbeat.
type Report struct {
	// Boot names the run of its process.
	Boot      string
	Level     Level  `json:",omitempty"`
	PublicKey []byte `json:",omitempty"`
	// Standby is the Version at which it stopped serving and replicating, or zero if it
	// does either. While it stands by, Stream and Offset do not change.
	Standby  uint64 `json:",omitempty"`
	Stream   string
	Offset   int64
	Diskless bool `json:",omitempty"`
	// Resigned is the stream of a term that it has given up.
	Resigned string `json:",omitempty"`
	// Held is how far, as a primary, it has seen its in-sync replicas get.
	Held Position `json:",omitzero"`
	// Unfit is set while it may lack writes that it once had.
	Unfit bool `json:",omitempty"`
	// Stopping is set once it has been told to shut down.
	Stopping bool `json:",omitempty"`
}

// A Position is a point in a stream.
type Position struct {
	Stream string
	Offset int64
}

// Health holds a NodeHealth for each node, by id.
type Health map[string]NodeHealth

func (seen Health) silent(node Node) bool { return seen[node.ID].Silence > node.Timeout }

func (seen Health) stopping(id string) bool {
	return seen[id].Report != nil && seen[id].Report.Stopping
}

// Decide returns the changes that the leader should make now. It holds no state, so it
// may be called at any time, and a change that fails is simply decided again.
func Decide(t *Topology, seen Health) (changes []Change) {
	for _, shard := range t.SortedShards() {
		if change := t.decideShard(shard, seen); change != nil {
			changes = append(changes, change)
		}
	}
	for _, node := range t.SortedNodes() {
		switch down := seen.silent(node) || seen.stopping(node.ID); {
		case down && !node.Failed, !down && node.Failed && seen[node.ID].Report != nil:
			changes = append(changes, SetFailed{node.ID, down})
		case t.Sentinel && seen.silent(node) && t.Shards[node.Shard].Primary != node.ID && t.isReplaced(node):
			changes = append(changes, Forget{Node: node.ID})
		}
	}
	if change := t.decideLevel(seen); change != nil {
		changes = append(changes, change)
	}
	return changes
}

// isReplaced reports whether a node of the same kind has joined at a node's address. A member
// that has only moved there proves nothing, since addresses are handed out again.
func (t *Topology) isReplaced(node Node) bool {
	return slices.ContainsFunc(t.SortedNodes(), func(other Node) bool {
		return !other.Failed && !other.Moved && other.Address() == node.Address() && other.Shard == node.Shard
	})
}

func (t *Topology) decideShard(shard Shard, seen Health) Change {
	if shard.Successor != "" && (seen.silent(t.Nodes[shard.Successor]) || seen.stopping(shard.Successor)) {
		return Nominate{Shard: shard.ID}
	}
	if shard.Vacant {
		return t.elect(shard, seen)
	}
	report := seen[shard.Primary].Report
	if seen.silent(t.Nodes[shard.Primary]) || report != nil && (report.Boot != shard.Boot || report.Resigned == shard.Stream()) {
		vacate := Vacate{Term: shard.Term()}
		if report != nil && report.Held.Stream == shard.Stream() {
			vacate.Held = report.Held.Offset
		}
		return vacate
	}
	return nil
}
