package cluster

import (
	"maps"
	"slices"
	"time"
)

// An inSyncSet is a primary's reasoning about which replicas may be promoted. It has no
// clock and no I/O.
//
// The list in Raft says who may be promoted, and the primary's own says whom writes wait
// for. The promise of replication-ack sync is that the second always covers the first.
//
// Invariants:
//  1. A replica is waited for before it is proposed, and is proposed only when it holds
//     all that was written before the waiting began.
//  2. It is waited for until a later list, without it, is known to be in Raft. A proposal
//     that timed out may yet take effect.
//  3. A new primary serves only when all listed replicas hold its stream, or else a read
//     could show a write that the next failover takes back.
//
// With async nobody is waited for, and the list is only kept ready for a change to sync.
type inSyncSet struct {
	// tail is where the stream ended when the term began.
	tail     int64
	ready    bool
	replicas map[string]*progress
}

// progress tracks one replica. It must reach each target offset within the timeout, and is then given
// the end of the stream as the next.
type progress struct {
	target int64
	since  time.Time
	// prompt is set if it reached the last target with time to spare.
	prompt bool
	stage  joinStage
}

// A joinStage is how far a replica that is not listed has got with joining.
type joinStage int

const (
	notJoining joinStage = iota
	awaited              // it is waited for from this step on
	catchingUp           // its target covers all that came before that
	caughtUp
)

// syncFacts are the inputs of a step.
type syncFacts struct {
	now         time.Time
	timeout     time.Duration
	sync        bool
	minReplicas int // min-replicas-to-write
	// replicas are all the shard's. The topology has those in listed as in sync, and those in failed as down.
	replicas, listed, failed []string
	written                  int64
	held                     map[string]int64 // the offset of each replica that is attached
	unconfirmed              bool
}

// A syncStep is what the primary should do after a step.
type syncStep struct {
	required []string
	// If propose is set, list should replace the one in Raft.
	propose bool
	list    []string
	// stuck is set if writes wait for a replica that min-replicas-to-write keeps listed.
	ready, stuck bool
	keepingUp    int
}

func (s *inSyncSet) step(f syncFacts) (step syncStep) {
	s.track(f)
	s.ready = s.ready || !f.sync || !slices.ContainsFunc(f.listed, func(id string) bool { return !f.holds(id, s.tail) })
	var stalled []string
	for _, id := range f.replicas {
		p, listed := s.replicas[id], slices.Contains(f.listed, id)
		if !listed && p.stage == notJoining {
			continue
		}
		step.required = append(step.required, id)
		gone := slices.Contains(f.failed, id) && !hasKey(f.held, id)
		switch late := gone || f.now.Sub(p.since) > f.timeout; {
		case late && listed:
			stalled = append(stalled, id)
		case late:
			step.propose = true // an earlier proposal may still list it
		case listed:
			step.list = append(step.list, id)
			step.keepingUp++
		case p.stage == caughtUp:
			step.list, step.propose = append(step.list, id), true
		}
	}
	// One that holds up nobody stays, since it may come back just when it is needed.
	for _, id := range stalled {
		if s.ready && (!f.unconfirmed || len(step.list) < f.minReplicas) {
			step.list, step.stuck = append(step.list, id), f.unconfirmed
		} else {
			step.propose = true
		}
	}
	step.ready = s.ready
	return step
}

func (f syncFacts) holds(id string, offset int64) bool {
	held, attached := f.held[id]
	return attached && held >= offset
}

// heldByAll returns the offset that all the replicas have reached. It is zero if there are none, or
// one is not attached.
func (f syncFacts) heldByAll(replicas []string) int64 {
	if len(replicas) == 0 {
		return 0
	}
	least := f.written
	for _, id := range replicas {
		least = min(least, f.held[id])
	}
	return least
}

func (s *inSyncSet) track(f syncFacts) {
	if s.replicas == nil {
		s.replicas = map[string]*progress{}
	}
	maps.DeleteFunc(s.replicas, func(id string, _ *progress) bool { return !slices.Contains(f.replicas, id) })
	for _, id := range f.replicas {
		if s.replicas[id] == nil {
			s.replicas[id] = &progress{target: f.written, since: f.now}
		}
		p := s.replicas[id]
		if p.stage == awaited {
			p.target, p.stage = f.written, catchingUp
		}
		reached := f.holds(id, p.target)
		if reached {
			p.prompt = f.now.Sub(p.since) < f.timeout/2
			p.target = f.written
			p.since = f.now
		}
		switch {
		case slices.Contains(f.listed, id):
			p.stage = notJoining
		case reached && p.stage == catchingUp:
			p.stage = caughtUp
		case reached && p.stage == notJoining && (p.prompt || !f.sync):
			p.stage = awaited
		}
	}
}

// committed notes that the last step's proposal is in Raft. No earlier one can be any more, so
// the replicas that it left out start afresh.
func (s *inSyncSet) committed() {
	for _, p := range s.replicas {
		p.stage = notJoining
	}
}
