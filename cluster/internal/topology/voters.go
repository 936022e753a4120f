package topology

import (
	"cmp"
	"slices"
)

const (
	maxVoters = 5
	// fewVoters is the least that survives the loss of one.
	fewVoters = 3
)

// A VoterState is what the choice of voters starts from.
type VoterState struct {
	Voters []string
	Leader string
	// Leaving is a node that is about to be forgotten, if any.
	Leaving string
}

// NextVoter returns one node to add to the voters, or else one to remove, on the way to
// the best set. That has an odd size, and prefers nodes that are up, then sentinels,
// then hosts with the fewest voters, and then those that vote already. Only a node that
// the leader has reached is added.
func NextVoter(t *Topology, seen Health, b VoterState) (add, remove string) {
	nodes := slices.DeleteFunc(t.SortedNodes(), func(n Node) bool { return n.ID == b.Leaving })
	wanted := maxVoters
	if t.Sentinel {
		wanted = min(max(len(t.Sentinels()), fewVoters), maxVoters)
	}
	// Once no sentinel monitors anything, they may all be stopped, so the servers vote if they can.
	isIdle := func(n Node) bool { return n.Shard == "" && len(t.Sentinels()) == 0 }
	if servers := slices.DeleteFunc(slices.Clone(nodes), isIdle); len(servers) == 1 && !servers[0].Failed {
		wanted = 1
	}
	nodes = slices.DeleteFunc(nodes, func(n Node) bool {
		s := seen[n.ID]
		return !slices.Contains(b.Voters, n.ID) && (n.Failed || s.Suspect || s.Report == nil || !s.Reached)
	})
	up := func(id string) bool { return t.Has(id) && !t.Nodes[id].Failed && !seen[id].Unreachable }
	wanted = min(wanted, len(nodes))
	wanted -= 1 - wanted%2

	var best []string
	for hosts, shards := map[string]int{}, map[string]int{}; len(best) < wanted; {
		next := slices.MinFunc(nodes, func(x, y Node) int {
			return cmp.Or(
				trueFirst(up(x.ID), up(y.ID)),
				trueFirst(x.Watches, y.Watches),
				trueFirst(!isIdle(x), !isIdle(y)),
				cmp.Compare(hosts[x.Host], hosts[y.Host]),
				trueFirst(x.ID == b.Leader, y.ID == b.Leader),
				trueFirst(slices.Contains(b.Voters, x.ID), slices.Contains(b.Voters, y.ID)),
				cmp.Compare(shards[x.Shard], shards[y.Shard]))
		})
		best, nodes = append(best, next.ID), slices.DeleteFunc(nodes, func(n Node) bool { return n.ID == next.ID })
		hosts[next.Host]++
		shards[next.Shard]++
	}
	for _, id := range best {
		if !slices.Contains(b.Voters, id) {
			return id, ""
		}
	}
	surplus := slices.DeleteFunc(slices.Clone(b.Voters), func(id string) bool { return slices.Contains(best, id) })
	if len(best) == 0 || len(surplus) == 0 {
		return "", ""
	}
	return "", slices.MinFunc(surplus, func(x, y string) int {
		return cmp.Or(trueFirst(!up(x), !up(y)), trueFirst(x == b.Leaving, y == b.Leaving))
	})
}

// trueFirst compares two booleans so that true sorts first.
func trueFirst(x, y bool) int {
	switch {
	case x == y:
		return 0
	case x:
		return -1
	}
	return 1
}
