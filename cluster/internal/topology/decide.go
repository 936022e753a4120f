package topology

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// A Sighting is what the leader knows of a node.
type Sighting struct {
	// Silence is the time since the leader last heard from it; or, if it has not, since
	// it became the leader. So a primary that has been silent for its timeout has no
	// lease, from this leader or from any before.
	Silence time.Duration
	// Suspect is set if gossip says that it is down.
	Suspect bool
	// Report is the last that it sent, or nil.
	Report *Report
}

// A Report is what a node says in a heartbeat.
type Report struct {
	// Boot names the run of its process.
	Boot  string
	Level Level `json:",omitempty"`
	// Standby is the Version at which it stopped serving and replicating, or zero if it
	// does either. While it stands by, Stream and Offset do not change.
	Standby  uint64 `json:",omitempty"`
	Stream   string
	Offset   int64
	Diskless bool `json:",omitempty"`
	// Resigned is the stream of a term that it has given up.
	Resigned string `json:",omitempty"`
}

// Sightings holds one for each node, by id.
type Sightings map[string]Sighting

func (seen Sightings) silent(node Node) bool { return seen[node.ID].Silence > node.Timeout }

// Decide returns the changes that the leader should make now. It holds no state, so it
// may be called at any time, and a change that fails is simply decided again.
func Decide(t *Topology, seen Sightings) (changes []Change) {
	for _, shard := range t.SortedShards() {
		if change := t.decideShard(shard, seen); change != nil {
			changes = append(changes, change)
		}
	}
	for _, node := range t.SortedNodes() {
		switch silent := seen.silent(node); {
		case silent && !node.Failed, !silent && node.Failed && seen[node.ID].Report != nil:
			changes = append(changes, SetFailed{node.ID, silent})
		case t.Sentinel && node.Failed && t.Shards[node.Shard].Primary != node.ID && t.isReplaced(node):
			changes = append(changes, Forget{Node: node.ID})
		}
	}
	if change := t.decideLevel(seen); change != nil {
		changes = append(changes, change)
	}
	return changes
}

// isReplaced reports whether another node now lives at a node's address.
func (t *Topology) isReplaced(node Node) bool {
	return slices.ContainsFunc(t.SortedNodes(), func(other Node) bool { return !other.Failed && other.Address() == node.Address() })
}

func (t *Topology) decideShard(shard Shard, seen Sightings) Change {
	if shard.Successor != "" && seen.silent(t.Nodes[shard.Successor]) {
		return Nominate{Shard: shard.ID}
	}
	if shard.Vacant {
		return t.elect(shard, seen)
	}
	report := seen[shard.Primary].Report
	if seen.silent(t.Nodes[shard.Primary]) || report != nil && (report.Boot != shard.Boot || report.Resigned == shard.Stream()) {
		return Vacate{shard.Term()}
	}
	return nil
}

// A candidate is a node that has stood by since its shard fell vacant.
type candidate struct {
	Node
	*Report
	// has is how much of the shard's stream it holds, or -1.
	has int64
	// inSync is set if it has had all that the shard acknowledged.
	inSync bool
}

// elect fills a vacancy, says why it cannot, or returns nil to wait.
func (t *Topology) elect(shard Shard, seen Sightings) Change {
	candidates, complete := t.candidates(shard, seen)
	if !complete {
		return nil
	}
	chosen, reason := t.choose(shard, candidates)
	if chosen != nil && t.Sentinel && chosen.ID != shard.Successor && (chosen.ID != shard.Primary || len(shard.Lineage) == 0) {
		quorum := shard.Watch.Quorum
		if len(shard.Lineage) == 0 {
			quorum = max(quorum, 2) // a primary alone may have lost its disk, and with it a group that lives on
		}
		if live := t.liveSentinels(seen); live < quorum {
			chosen, reason = nil, fmt.Sprintf("the quorum is %d sentinels, and there are %d", quorum, live)
		}
	}
	switch {
	case chosen == nil && reason == shard.Stuck:
		return nil
	case chosen == nil:
		return SetStuck{shard.ID, shard.Since, reason}
	}
	promote := Promote{Shard: shard.ID, Since: shard.Since, Node: chosen.ID, Boot: chosen.Boot, Stream: chosen.Stream, Offset: chosen.Offset}
	for _, c := range candidates {
		if c.inSync && c.has >= 0 && c.ID != chosen.ID {
			promote.InSync = append(promote.InSync, c.ID)
		}
	}
	return promote
}

// candidates reports false while a node is yet to be heard from that must be: the old
// primary, whose lease may last until it is silent, or one that may be the best.
func (t *Topology) candidates(shard Shard, seen Sightings) (all []candidate, complete bool) {
	for _, node := range append(t.Replicas(shard.ID), t.Nodes[shard.Primary]) {
		sighting, primary := seen[node.ID], node.ID == shard.Primary
		c := candidate{Node: node, Report: sighting.Report, inSync: primary || slices.Contains(shard.InSync, node.ID)}
		switch {
		case seen.silent(node):
		case c.Report != nil && c.Standby >= shard.Since:
			// A disk holds all that its primary wrote, even if there was no stream to name it by.
			if c.has = shard.Shared(c.Stream, c.Offset); primary && (!c.Diskless || len(shard.Lineage) == 0) {
				c.has = max(c.has, 0)
			}
			all = append(all, c)
		case primary || node.ID == shard.Successor || !sighting.Suspect:
			return nil, false
		}
	}
	return all, true
}

// choose returns the candidate to promote, or else why there is none.
func (t *Topology) choose(shard Shard, all []candidate) (chosen *candidate, reason string) {
	find := func(id string) *candidate {
		if i := slices.IndexFunc(all, func(c candidate) bool { return c.ID == id }); i >= 0 {
			return &all[i]
		}
		return nil
	}
	successor, primary := find(shard.Successor), find(shard.Primary)
	strict := t.Nodes[shard.Primary].SyncAck
	fit := slices.DeleteFunc(slices.Clone(all), func(c candidate) bool { return strict && !c.inSync || c.has < 0 })
	lacking := "no replica that has its data is up"
	if strict {
		lacking = "no replica that was in sync is up"
	}
	switch {
	case successor != nil && shard.Forced:
		return successor, ""
	case len(fit) > 0:
	case primary == nil:
		return nil, "the primary is down, and " + lacking
	case len(all) <= len(t.Replicas(shard.ID)) || slices.ContainsFunc(all, func(c candidate) bool { return c.has >= 0 }):
		return nil, "the primary has come back empty, and " + lacking
	default:
		return primary, "" // nobody has anything to lose
	}

	most := slices.MaxFunc(fit, func(a, b candidate) int { return cmp.Compare(a.has, b.has) }).has
	for _, c := range []*candidate{successor, primary} {
		if c != nil && c.has >= most {
			return c, ""
		}
	}
	if fit = slices.DeleteFunc(fit, func(c candidate) bool { return c.Priority == 0 || c.ID == shard.Primary }); len(fit) == 0 {
		return nil, "the settings of the replicas that are up rule out their promotion"
	}
	return new(slices.MinFunc(fit, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(a.Priority, b.Priority), cmp.Compare(b.has, a.has))
	})), ""
}

func (t *Topology) liveSentinels(seen Sightings) (live int) {
	for _, node := range t.Sentinels() {
		if seen[node.ID].Report != nil && !seen.silent(node) {
			live++
		}
	}
	return live
}
