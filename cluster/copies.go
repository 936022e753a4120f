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

// With async, a failover loses the last writes, and to its target an old key that has just
// moved is one of those. So the sender deletes a key only once the receiver's replicas hold it.

// A copyRequest asks a primary to wait until so many of its replicas hold all that it has.
type copyRequest struct {
	// Term is the one in which it was sent keys, or is going to be.
	topology.Term
	Replicas int
	Timeout  time.Duration
}

const copiesMethod rpc.Method[copyRequest, rpc.None] = "copies"

// copiesFor returns what a shard must do for keys that come from this node's: have them on as
// many replicas as they are on here, if it has so many that are up, and on one if it has any.
// With sync, no replica is promoted without them.
func (v *view) copiesFor(receiver string) copyRequest {
	request := copyRequest{Term: v.Shards[receiver].Term()}
	if len(v.Replicas(receiver)) > 0 && !v.PrimaryOf(receiver).SyncAck {
		request.Replicas = max(min(v.liveReplicas(v.shard.ID), v.liveReplicas(receiver)), 1)
	}
	return request
}

func (v *view) liveReplicas(shard string) int {
	return len(slices.DeleteFunc(v.Replicas(shard), func(n topology.Node) bool { return n.Failed }))
}

// A Wait sends WAIT to the target of a MIGRATE, and returns its reply, or zero if there is none.
// It is for a receiver of an older release, which lacks copiesMethod.
type Wait func(ctx context.Context, replicas int, timeout time.Duration) int

// awaitCopies makes a request, unless it is for no replicas. wait may be nil.
func (t *term) awaitCopies(request copyRequest, timeout time.Duration, wait Wait) error {
	if request.Replicas == 0 {
		return nil
	}
	g, receiver := t.n.group.Load(), t.n.view.Load().PrimaryOf(request.Shard)
	if g == nil {
		return errNoLeader
	}
	ctx, cancel := context.WithTimeout(t.ctx, timeout+time.Second)
	defer cancel()
	request.Timeout = timeout
	_, err := copiesMethod.Call(ctx, g.member(receiver.ID), request)
	switch {
	case err == nil:
		return nil
	case !rpc.IsRefusal(err):
		return fmt.Errorf("IOERR The target, %s, does not answer", receiver.Address())
	case !strings.HasPrefix(err.Error(), "ERR unknown method"):
		return err
	case wait != nil && wait(ctx, request.Replicas, timeout) < request.Replicas:
		return tooFewCopies(receiver, request.Replicas)
	}
	return nil
}

func tooFewCopies(target topology.Node, replicas int) error {
	return fmt.Errorf("NOREPLICAS The target, %s, needs %d of its replicas to keep up before keys may move there. "+
		"If one is lost for good, use CLUSTER FORGET", target.Address(), replicas)
}

func (n *Node) answerCopies(ctx context.Context, request copyRequest) (rpc.None, error) {
	t := n.term.Load()
	if t == nil || t.Term != request.Term {
		return rpc.None{}, errors.New("TRYAGAIN The target is failing over")
	}
	ctx, cancel := context.WithTimeout(ctx, request.Timeout)
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()
	if !n.replication.AwaitHolders(ctx, request.Replicas) || !t.serves() {
		return rpc.None{}, tooFewCopies(n.view.Load().self, request.Replicas)
	}
	return rpc.None{}, nil
}
