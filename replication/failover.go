package replication

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/moonsett/moonsett/txn"
)

// A Handover is the arguments of FAILOVER.
type Handover struct {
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
func (n *Node) StartFailover(h Handover) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	target := slices.IndexFunc(n.feeds, func(f *feed) bool { return f.address() == h.To })
	switch {
	case n.failover != nil:
		return errors.New("ERR FAILOVER already in progress.")
	case n.IsReplica():
		return errors.New("ERR FAILOVER is not valid when server is a replica.")
	case len(n.feeds) == 0 || n.running.Err() != nil:
		return errors.New("ERR FAILOVER requires connected replicas.")
	case h.Force && (h.Timeout == 0 || h.To == ""):
		return errors.New("ERR FAILOVER with force option requires both a timeout and target HOST and IP.")
	case h.To != "" && target < 0:
		return errors.New("ERR FAILOVER target HOST and PORT is not a replica.")
	case h.To != "" && n.feeds[target].state != online:
		return errors.New("ERR FAILOVER target replica is not online.")
	}
	ctx, abort := context.WithCancel(n.running)
	n.failover = &failover{state: "waiting-for-sync", abort: abort}
	n.host.HoldWrites(true)
	n.workers.Go(func() {
		defer abort()
		if err := n.handOver(ctx, h); err != nil {
			n.log.Warn("FAILOVER was given up", "reason", err)
		}
		n.mu.Lock()
		defer n.mu.Unlock()
		n.failover = nil
		n.host.HoldWrites(false)
	})
	return nil
}

// AbortFailover has a failover given up.
func (n *Node) AbortFailover() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.failover == nil {
		return errors.New("ERR No failover in progress.")
	}
	n.failover.abort()
	return nil
}

// FailingOver reports whether a failover is under way.
func (n *Node) FailingOver() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.failover != nil
}

func (n *Node) handOver(ctx context.Context, h Handover) error {
	// The transaction that began the failover may have writes yet to commit.
	if err := n.exclusively(func(*txn.Tx) {}); err != nil {
		return err
	}
	target, err := n.awaitSuccessor(ctx, h)
	if err != nil {
		return err
	}
	outcome := make(chan error, 1)
	err = n.exclusively(func(tx *txn.Tx) {
		l := newLink(n, target, true)
		l.takeover = outcome
		n.mu.Lock()
		n.failover.state = "failover-in-progress"
		n.followLocked(l)
		n.mu.Unlock()
		n.host.RoleChanged(tx)
	})
	if err != nil {
		return err
	}
	select {
	case err = <-outcome:
	case <-ctx.Done():
		err = ctx.Err()
	}
	for err != nil && n.running.Err() == nil && n.exclusively(func(tx *txn.Tx) { n.SetPrimary(tx, "") }) != nil {
		time.Sleep(firstRetry) // a script that only reads is overdue
	}
	return err
}

// awaitSuccessor returns the address of a replica that has the whole stream.
func (n *Node) awaitSuccessor(ctx context.Context, h Handover) (address string, err error) {
	n.mu.Lock()
	wait := n.awaitLocked(1, func(f *feed) bool {
		ready := f.hasLoaded() && f.acked >= n.position.offset && f.peer.Port != 0 && cmp.Or(h.To, f.address()) == f.address()
		if ready {
			address = f.address()
		}
		return ready
	})
	n.mu.Unlock()
	var timeout <-chan time.Time
	if h.Timeout > 0 {
		timeout = time.After(h.Timeout)
	}
	select {
	case <-wait.Done():
	case <-timeout:
		if !h.Force {
			err = errors.New("no replica caught up before the timeout")
		}
	case <-ctx.Done():
		err = ctx.Err()
	}
	wait.Cancel()
	return cmp.Or(h.To, address), err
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
