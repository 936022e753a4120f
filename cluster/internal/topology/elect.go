package topology

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// missedBeat is longer than a node that is up is ever silent.
const missedBeat = 1500 * time.Millisecond

// A candidate is a node that has stood by since its shard fell vacant.
type candidate struct {
	Node
	*Report
	// has is how much of the shard's stream it holds, or -1.
	has int64
	// inSync is set if it has had all that the shard acknowledged.
	inSync bool
}

// disqualification returns why a candidate may lack writes that another node has, or "". If strict,
// that is any acknowledged write. Otherwise it may lag, but only behind the last primary.
func (c candidate) disqualification(shard Shard, strict bool) string {
	switch {
	case c.has < 0:
		return "has come back empty"
	case c.Unfit, c.inSync && c.has < shard.Held:
		return "may have lost its last writes"
	case strict && !c.inSync:
		return "was not in sync"
	case !strict && c.ID != shard.Primary && shard.MissedAPrimary(c.Stream):
		return "has never replicated the last primary"
	}
	return ""
}

// elect fills a vacancy, says why it cannot, or returns nil to wait.
func (t *Topology) elect(shard Shard, seen Health) Change {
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
func (t *Topology) candidates(shard Shard, seen Health) (all []candidate, complete bool) {
	// A primary that has resigned is a candidate, and no replica can have more than that.
	report := seen[shard.Primary].Report
	resigned := report != nil && report.Resigned != "" && report.Resigned == shard.Stream() && !seen.silent(t.Nodes[shard.Primary])
	for _, node := range append(t.Replicas(shard.ID), t.Nodes[shard.Primary]) {
		health, primary := seen[node.ID], node.ID == shard.Primary
		c := candidate{Node: node, Report: health.Report, inSync: primary || slices.Contains(shard.InSync, node.ID)}
		switch {
		case seen.silent(node):
		case c.Report != nil && c.Standby >= shard.Since:
			// A disk holds all that its primary wrote, even if there was no stream to name it by.
			c.has = shard.Shared(c.Stream, c.Offset)
			if primary && (!c.Diskless || len(shard.Lineage) == 0) {
				c.has = max(c.has, 0)
			}
			all = append(all, c)
		case resigned && !primary && !shard.Forced && health.Silence > min(node.Timeout/4, missedBeat):
		case primary || node.ID == shard.Successor || !health.Suspect && !seen.stopping(node.ID):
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
	fit := slices.DeleteFunc(slices.Clone(all), func(c candidate) bool { return c.disqualification(shard, strict) != "" })
	complete := len(all) > len(t.Replicas(shard.ID))
	switch {
	case successor != nil && shard.Forced:
		return successor, ""
	case len(fit) > 0:
	case primary == nil:
		return nil, "the primary is down, and " + whyNoReplica(shard, all, strict)
	case !complete || slices.ContainsFunc(all, func(c candidate) bool { return c.has >= 0 && c.ID != primary.ID }):
		return nil, "the primary " + primary.disqualification(shard, strict) + ", and " + whyNoReplica(shard, all, strict)
	default:
		return primary, "" // nobody else has anything to lose
	}

	// One that holds as much as the best lacks nothing, even if it is otherwise disqualified.
	most := slices.MaxFunc(fit, func(a, b candidate) int { return cmp.Compare(a.has, b.has) }).has
	for _, c := range []*candidate{successor, primary} {
		if c != nil && c.has >= most {
			return c, ""
		}
	}
	fit = slices.DeleteFunc(fit, func(c candidate) bool { return c.Priority == 0 || c.ID == shard.Primary })
	if len(fit) == 0 {
		return nil, "the settings of the replicas that are up rule out their promotion"
	}
	return new(slices.MinFunc(fit, func(a, b candidate) int {
		return cmp.Or(trueFirst(!a.Stopping, !b.Stopping), cmp.Compare(a.Priority, b.Priority), cmp.Compare(b.has, a.has))
	})), ""
}

// whyNoReplica explains why none of a shard's replicas can be promoted.
func whyNoReplica(shard Shard, all []candidate, strict bool) string {
	for _, c := range all {
		if c.ID != shard.Primary && c.has >= 0 && (c.inSync || !strict) {
			return fmt.Sprint("the replica ", c.Address(), " ", c.disqualification(shard, strict))
		}
	}
	if strict {
		return "no replica that was in sync is up"
	}
	return "no replica that has its data is up"
}

func (t *Topology) liveSentinels(seen Health) (live int) {
	for _, node := range t.Sentinels() {
		if seen[node.ID].Report != nil && !seen.silent(node) {
			live++
		}
	}
	return live
}
