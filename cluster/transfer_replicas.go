package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
)

// With replication-ack async, a failover loses the last writes. On the target of a MIGRATE, an old
// key that has just arrived is one of those. So the sender deletes a key only once the target's
// replicas hold it.

// A replicaWait asks a primary to wait until a number of its replicas hold all that it has.
type replicaWait struct {
	// Term is the one in which it was sent keys, or is going to be.
	topology.Term
	Replicas int
	Timeout  time.Duration
	// Sync asks for its own disk too, which the client of a MIGRATE may have no right to do.
	Sync bool `json:",omitempty"`
}

const replicaWaitMethod rpc.Method[replicaWait, rpc.None] = "copies"

// replicaWaitFor returns how many of a shard's replicas must hold the keys that this node sends it: as
// many as are up on both sides, and at least one if it has any. That is none with replication-ack
// sync, since no replica is then promoted without them.
func (v *view) replicaWaitFor(receiver string) replicaWait {
	request := replicaWait{Term: v.Shards[receiver].Term()}
	if len(v.Replicas(receiver)) > 0 && !v.PrimaryOf(receiver).SyncAck {
		request.Replicas = max(min(v.liveReplicas(v.shard.ID), v.liveReplicas(receiver)), 1)
	}
	return request
}

func (v *view) liveReplicas(shard string) int {
	return len(slices.DeleteFunc(v.Replicas(shard), func(n topology.Node) bool { return n.Failed }))
}

// A Wait sends WAIT to the target of a MIGRATE, and returns its reply, or zero if there is none. It is
// used if the target is of an older release, which lacks replicaWaitMethod.
type Wait func(ctx context.Context, replicas int, timeout time.Duration) int

// awaitTargetReplicas returns nil once the replicas of a MIGRATE's target have caught up. wait may be nil.
func (t *primaryTerm) awaitTargetReplicas(request replicaWait, timeout time.Duration, wait Wait) error {
	if request.Replicas == 0 && !request.Sync {
		return nil
	}
	g, receiver := t.n.group.Load(), t.n.view.Load().PrimaryOf(request.Shard)
	if g == nil {
		return errNoLeader
	}
	ctx, cancel := context.WithTimeout(t.waitContext(), timeout+time.Second)
	defer cancel()
	request.Timeout = timeout
	_, err := replicaWaitMethod.Call(ctx, g.member(receiver.ID), request)
	switch {
	case err == nil:
		return nil
	case !rpc.IsRefusal(err):
		return fmt.Errorf("IOERR The target, %s, does not answer", receiver.Address())
	case !strings.HasPrefix(err.Error(), "ERR unknown method"):
		return err
	case wait != nil && wait(ctx, request.Replicas, timeout) < request.Replicas:
		return tooFewReplicas(receiver, request.Replicas)
	}
	return nil
}

func tooFewReplicas(target topology.Node, replicas int) error {
	return fmt.Errorf("NOREPLICAS The target, %s, needs %d of its replicas to keep up before keys may move there. "+
		"If one is lost for good, use CLUSTER FORGET", target.Address(), replicas)
}

func (n *Node) answerReplicaWait(ctx context.Context, request replicaWait) (rpc.None, error) {
	t := n.term.Load()
	if t == nil || t.Term != request.Term {
		return rpc.None{}, errors.New("TRYAGAIN The target is failing over")
	}
	if request.Sync {
		if err := n.host.Sync(); err != nil {
			return rpc.None{}, fmt.Errorf("IOERR The target cannot sync its disk: %w", err)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, request.Timeout)
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()
	if !n.replication.AwaitMembers(ctx, request.Replicas) || !t.serves() {
		return rpc.None{}, tooFewReplicas(n.view.Load().self, request.Replicas)
	}
	return rpc.None{}, nil
}
