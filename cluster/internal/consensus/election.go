package consensus

import (
	"context"
	"time"

	"github.com/hashicorp/raft"

	"github.com/moonsett/moonsett/cluster/internal/wakeup"
)

const (
	// maxDoublings keeps a new leader's heartbeats, which go at a tenth of its timeout,
	// within the shortest timeout of a follower.
	maxDoublings = 3
	// stableTime is how long a leader must last for the timeouts to be halved again.
	stableTime = time.Second
)

// PaceElections adapts Raft's timeouts to the speed of the voters' disks, until ctx is done.
func (r *Node) PaceElections(ctx context.Context) { paceElections(ctx, r.raft) }

// paceElections doubles Raft's timeouts for each term that passes without a leader. A vote
// takes six syncs. On a disk where those outlast the timeout, each election would be
// overtaken by the next, for ever.
func paceElections(ctx context.Context, r *raft.Raft) {
	base := r.ReloadableConfig()
	doublings := 0
	lastTerm := r.CurrentTerm()
	lastChange := time.Now()
	for failed := false; wakeup.Sleep(ctx, base.ElectionTimeout, nil); {
		term, was := r.CurrentTerm(), doublings
		switch _, leader := r.LeaderWithID(); {
		case leader == "" && term > lastTerm:
			// The first election is no sign of trouble, and a failover waits for it.
			if failed {
				doublings = min(doublings+1, maxDoublings)
			}
			failed, lastChange = true, time.Now()
		case leader != "" && time.Since(lastChange) > stableTime:
			failed = false
			doublings = max(doublings-1, 0)
			lastChange = time.Now()
		}
		lastTerm = term
		if doublings != was {
			paced := base
			paced.HeartbeatTimeout <<= doublings
			paced.ElectionTimeout <<= doublings
			_ = r.ReloadConfig(paced) // it is as valid as base
		}
	}
}
