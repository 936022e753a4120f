package replication

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
)

// A FailoverOptions holds the arguments of FAILOVER.
type FailoverOptions struct {
	To      string        // a replica's address, or "" for the first to catch up
	Timeout time.Duration // zero for none
	Force   bool          // go ahead at the timeout
}

// A failover is a primary trading places with a replica.
type failover struct {
	state string // guarded by the node's mutex
	abort context.CancelFunc
}

// StartFailover holds back writes, and hands the role of primary to a replica
// once that has them all. The caller must hold every slot.
func (n *Node) StartFailover(h FailoverOptions) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	target := slices.IndexFunc(n.replicas, func(rc *replicaConn) bool { return rc.address() == h.To })
	switch {
	case n.failover != nil:
		return errors.New("ERR FAILOVER already in progress.")
	case n.IsReplica():
		return errors.New("ERR FAILOVER is not valid when server is a replica.")
	case len(n.replicas) == 0 || n.running.Err() != nil:
		return errors.New("ERR FAILOVER requires connected replicas.")
	case h.Force && (h.Timeout == 0 || h.To == ""):
		return errors.New("ERR FAILOVER with force option requires both a timeout and target HOST and IP.")
	case h.To != "" && target < 0:
		return errors.New("ERR FAILOVER target HOST and PORT is not a replica.")
	case h.To != "" && n.replicas[target].state != online:
		return errors.New("ERR FAILOVER target replica is not online.")
	}
	ctx, abort := context.WithCancel(n.running)
	f := &failover{state: "waiting-for-sync", abort: abort}
	n.failover = f
	n.host.HoldWrites(true)
	n.workers.Go(func() {
		err := n.handOver(ctx, h)
		for err != nil && n.IsReplica() && ctx.Err() == nil && n.exclusively(func(tx *txn.Tx) { n.undoFailover(tx, f, err) }) != nil {
			time.Sleep(firstRetry) // a script that only reads is overdue
		}
		n.endFailover(f, err)
	})
	return nil
}

// AbortFailover gives up a failover at the commit of tx, which must hold every slot.
func (n *Node) AbortFailover(tx *txn.Tx) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	f := n.failover
	if f == nil {
		return errors.New("ERR No failover in progress.")
	}
	tx.OnCommit(func(store.Seq) { n.undoFailover(tx, f, errors.New("FAILOVER ABORT")) })
	return nil
}

// undoFailover makes the node a primary again, unless f is over.
func (n *Node) undoFailover(tx *txn.Tx, f *failover, why error) {
	n.mu.Lock()
	current := n.failover == f
	n.mu.Unlock()
	if current {
		n.SetPrimary(tx, "")
		n.endFailover(f, why)
	}
}

// endFailover lets writers go on, unless f is over already.
func (n *Node) endFailover(f *failover, why error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.failover != f {
		return
	}
	if why != nil {
		n.log.Warn("FAILOVER was given up", "reason", why)
	}
	f.abort()
	n.failover = nil
	n.host.HoldWrites(false)
}

// FailingOver reports whether a failover is under way.
func (n *Node) FailingOver() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.failover != nil
}

func (n *Node) handOver(ctx context.Context, h FailoverOptions) error {
	var timeout <-chan time.Time
	if h.Timeout > 0 {
		timeout = time.After(h.Timeout)
	}
	outcome := make(chan error, 1)
	// The stream may grow while writes are held: by SCRIPT LOAD, or by the transaction
	// that began the failover. So the successor is chosen in the same step as the
	// node steps down.
	for steppedDown, forced := false, false; !steppedDown; {
		n.mu.Lock()
		wait := n.awaitLocked(1, h.canTakeOver)
		n.mu.Unlock()
		select {
		case <-wait.Done():
		case <-timeout:
			forced = true
		case <-ctx.Done():
		}
		wait.Cancel()
		if forced && !h.Force {
			return errors.New("no replica caught up before the timeout")
		}
		err := n.exclusively(func(tx *txn.Tx) {
			if steppedDown = ctx.Err() == nil && n.stepDown(h, forced, outcome); steppedDown {
				n.host.RoleChanged(tx)
			}
		})
		if err != nil || ctx.Err() != nil {
			return cmp.Or(err, ctx.Err())
		}
	}
	select {
	case err := <-outcome:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// canTakeOver reports whether a replica may take over, and has the whole stream. The
// node's mutex must be held.
func (h FailoverOptions) canTakeOver(rc *replicaConn) bool {
	return rc.hasLoaded() && rc.acked >= rc.n.position.offset && rc.peer.Port != 0 && cmp.Or(h.To, rc.address()) == rc.address()
}

// stepDown makes the node a replica of its successor, and reports false if there is none.
func (n *Node) stepDown(h FailoverOptions, forced bool, outcome chan error) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	target := h.To
	if i := slices.IndexFunc(n.replicas, h.canTakeOver); i >= 0 {
		target = n.replicas[i].address()
	} else if !forced {
		return false
	}
	l := newPrimaryLink(n, target, true)
	l.takeover = outcome
	n.failover.state = "failover-in-progress"
	n.followLocked(l)
	return true
}

// TakeOver promotes a replica whose primary asks for that, naming its stream.
func (n *Node) TakeOver(id string) error {
	var refusal error
	err := n.exclusively(func(tx *txn.Tx) {
		n.mu.Lock()
		known := id == n.position.id
		n.mu.Unlock()
		switch {
		case !n.IsReplica():
			refusal = errors.New("ERR PSYNC FAILOVER can't be sent to a master.")
		case !known:
			refusal = errors.New("ERR PSYNC FAILOVER replid must match my replid.")
		default:
			n.SetPrimary(tx, "")
		}
	})
	return cmp.Or(err, refusal)
}
