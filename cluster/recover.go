package cluster

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/txn/command"
)

const topologyMethod rpc.Method[rpc.None, *topology.Topology] = "topology"

func (g *group) topology(context.Context, rpc.None) (*topology.Topology, error) {
	return g.view().Topology, nil
}

// recoveryCallTimeout is how long a recovery waits for a member's answer.
const recoveryCallTimeout = 2 * time.Second

// pollAll returns the status of each member that is up.
func (g *group) pollAll() map[string]status {
	ctx, cancel := context.WithTimeout(g.ctx, recoveryCallTimeout)
	defer cancel()
	return maps.Collect(callAll(ctx, g, statusMethod, slices.Collect(maps.Keys(g.view().Nodes))))
}

// lostMajority reports whether too few of some voters are left to elect a leader.
func (g *group) lostMajority(voters []string, survivors map[string]status) bool {
	left := slices.DeleteFunc(slices.Clone(voters), func(id string) bool {
		return !hasKey(survivors, id) || !survivors[id].canVote(g.origin.Generation)
	})
	return len(voters) > 0 && 2*len(left) <= len(voters)
}

// recoverGroup founds the next generation of a group that has lost most of its voters, from
// the latest topology that any survivor has. The others find it as they look for a leader.
func (n *Node) recoverGroup(call *command.Call) error {
	n.joining.Lock()
	defer n.joining.Unlock()
	g, v := n.group.Load(), n.view.Load()
	if g == nil || !v.isMember() {
		return errors.New("ERR Only a member can recover its group")
	}
	survivors, latest := g.pollAll(), v.Topology
	for id := range survivors {
		ctx, cancel := context.WithTimeout(g.ctx, recoveryCallTimeout)
		if t, err := topologyMethod.Call(ctx, g.member(id), rpc.None{}); err == nil && t.Version > latest.Version && t.Has(g.self) {
			latest = t
		}
		cancel()
	}
	// Voters that have lost their logs can elect a leader which knows less than this node, and is of no use.
	disowned := !g.acceptsLeaderOf(v.Generation)
	for _, s := range survivors {
		stale := s.Level > 0 && s.Version < v.Version
		if s.Generation > v.Generation || s.Leads && !stale && g.acceptsLeaderOf(s.Generation) {
			return errors.New("ERR There is a leader, so there is nothing to recover from")
		}
		disowned = disowned || s.Leads
	}
	// Raft may have voters that no leader has been able to record.
	unrecorded := slices.Contains(latest.Voters, g.self) && g.lostMajority(g.raft.Voters(), survivors)
	if !disowned && !unrecorded && !g.lostMajority(latest.Voters, survivors) {
		return errors.New("ERR Most of the voters are up, so they will elect a leader by themselves")
	}
	if err := g.lockRecovery(survivors); err != nil {
		return err
	}
	n.log.Warn("recovering, as the only voter", "survivors", len(survivors), "nodes", len(latest.Nodes))
	next := latest.Recovered(g.self)
	next.Floor = floorOfLost(latest) // floors may be among the changes that are lost
	if err := n.switchGroup(g.self, next, false); err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	return call.OK()
}

// recoveryLockMethod asks a survivor to let one node recover the group, and for a while no other.
const recoveryLockMethod rpc.Method[string, rpc.None] = "claim"

// recoveryLockExpiry is longer than a recovery takes.
const recoveryLockExpiry = 15 * time.Second

var errRecoveryLocked = rpc.Refusal("ERR Another node is recovering the group already")

// A recoveryLock names the node that a survivor last allowed to recover the group.
type recoveryLock struct {
	by string
	at time.Time
}

func (g *group) grantRecoveryLock(_ context.Context, by string) (rpc.None, error) {
	g.recoveryMu.Lock()
	defer g.recoveryMu.Unlock()
	if g.recoveryLock.by != by && time.Since(g.recoveryLock.at) < recoveryLockExpiry {
		return rpc.None{}, errRecoveryLocked
	}
	g.recoveryLock = recoveryLock{by, time.Now()}
	return rpc.None{}, nil
}

// lockRecovery takes the recovery lock of every survivor. It goes in the order of their ids, so that
// of two nodes that try at once, one wins.
func (g *group) lockRecovery(survivors map[string]status) error {
	for _, id := range slices.Sorted(maps.Keys(survivors)) {
		if survivors[id].Level == 0 {
			continue
		}
		ctx, cancel := context.WithTimeout(g.ctx, recoveryCallTimeout)
		_, err := recoveryLockMethod.Call(ctx, g.member(id), g.self)
		cancel()
		if rpc.IsRefusal(err) {
			return err
		} else if err != nil {
			return fmt.Errorf("TRYAGAIN A survivor has stopped answering: %w", err)
		}
	}
	return nil
}

// followRecovery moves the node on to a generation that another has founded.
func (n *Node) followRecovery(t *topology.Topology) {
	n.joining.Lock()
	defer n.joining.Unlock()
	if v := n.view.Load(); v.ID == t.ID && v.Generation < t.Generation {
		n.log.Warn("another node has recovered the group")
		n.logFailure("follow a recovery", n.switchGroup(v.self.ID, t, false))
	}
}
