package cluster

import (
	"context"
	"net"
	"sync"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/txn"
)

// A role is what the server's replication does. The zero value is to stand by.
type role struct {
	stream string
	// primary is the address of the one to follow, or "" to be it.
	primary string
}

// unknownRole differs from all that a view can give.
var unknownRole = role{primary: "unknown"}

func (r role) leads() bool { return r.stream != "" && r.primary == "" }

// roleIn returns the role that a view gives the node. A topology from disk gives none, since
// it may name a primary that has been deposed, and whose data would then replace better.
func (n *Node) roleIn(v *view) role {
	switch shard := v.shard; {
	case !v.confirmed || shard.ID == "" || shard.Vacant:
	case !v.isPrimary():
		return role{shard.Stream(), v.PrimaryOf(shard.ID).Address()}
	case shard.Boot == n.bootID && v.resigned != shard.Stream():
		return role{stream: shard.Stream()}
	}
	return role{}
}

// roleLoop has the server take each role that it is given.
func (n *Node) roleLoop() {
	if _, err := n.host.Port(n.running); err != nil {
		return
	}
	defer n.endTerm()
	// named is set from when sentinels give out this node's address until it follows another.
	named := n.memberCalls.last.Load() != nil
	current := unknownRole
	for n.running.Err() == nil {
		v := n.view.Load()
		named = named || v.Sentinel && v.isPrimary()
		if wanted := n.roleIn(v); wanted != current {
			dismiss := named && (current.leads() && !wanted.leads() || wanted.primary != "")
			n.endTerm()
			if !n.assumeRole(wanted, v, dismiss) {
				current = unknownRole
				continue
			}
			current = wanted
			named = named && wanted.primary == ""
			n.heartbeatSoon()
		}
		if current == (role{}) && v.standby != v.Version {
			n.editViewOf(v.Topology, func(next *view) { next.standby = v.Version })
			if v.standby < v.shard.Since {
				n.heartbeatSoon()
			}
		}
		wakeup.Sleep(n.running, time.Minute, v.changed)
	}
}

// heartbeatSoon asks for a heartbeat now, because the leader is waiting for it or has a lease to give.
func (n *Node) heartbeatSoon() {
	if g := n.group.Load(); g != nil {
		wakeup.Signal(g.heartbeatNow)
	}
}

// assumeRole has replication lead, follow or stand by, and closes clients' connections if dismiss is
// set. It reports false if a script was in the way.
func (n *Node) assumeRole(r role, v *view, dismiss bool) bool {
	leads := r.leads()
	err := n.exclusively(func(tx *txn.Tx) {
		switch {
		case leads:
			n.replication.Lead(tx, r.stream, v.shard.InSync)
		case r.stream != "":
			prove := func(ctx context.Context, nc net.Conn) (bool, error) { return n.proveReplica(ctx, nc, v.shard.Primary) }
			n.replication.FollowMember(tx, v.self.ID, r.primary, r.stream, prove)
		default:
			n.replication.StandBy(tx)
		}
		if dismiss {
			n.host.DisconnectClients()
		}
		n.editView(func(v *view) { v.demoted = r.primary != "" || v.demoted && !leads })
	})
	if err == nil && leads {
		n.beginTerm(v)
	}
	return err == nil
}

// exclusively runs fn while no transaction is under way. It interrupts those that are slow to end,
// since the whole shard may be waiting.
func (n *Node) exclusively(fn func(*txn.Tx)) error {
	locked := n.whileWaiting(func() {
		n.host.InterruptScripts()
		n.replication.Abandon()
	})
	defer locked()
	tx := n.txns.NewTx()
	tx.DeclareAll()
	err := tx.Run(func() error {
		locked()
		fn(tx)
		return nil
	})
	if err != nil {
		n.host.InterruptScripts() // it is overdue
		wakeup.Sleep(n.running, retryPause, nil)
	}
	return err
}

// whileWaiting calls interrupt at intervals, beginning after the first, until stop is called.
func (n *Node) whileWaiting(interrupt func()) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	interval := n.timeoutFraction(8, time.Second)
	if n.steppingDown.Load() {
		interval = min(interval, stopPatience)
	}
	var ticking sync.WaitGroup
	ticking.Go(func() {
		for wakeup.Sleep(ctx, interval, nil) {
			interrupt()
		}
	})
	return func() {
		cancel()
		ticking.Wait()
	}
}
