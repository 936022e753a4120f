package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

const releaseMethod rpc.Method[release, uint64] = "release"

// A release asks the primary that owns some slots to give them up. The result is the
// Version of a topology in which it has.
type release struct {
	Slots []topology.Range
	// To is the shard that gets them, if any. It gets them only if no keys are left behind.
	To string
}

// takeFrom has a shard give up slots, whichever node was asked for that.
func (n *Node) takeFrom(call *command.Call, owner string, r release) error {
	v, g := n.view.Load(), n.group.Load()
	if owner == v.shard.ID && v.isPrimary() {
		return n.release(call, r)
	}
	ctx, cancel := context.WithTimeout(g.ctx, 2*proposalTime)
	defer cancel()
	primary := v.PrimaryOf(owner)
	version, err := releaseMethod.Call(ctx, g.member(primary.ID), r)
	if err != nil && !rpc.IsRefusal(err) {
		return fmt.Errorf("TRYAGAIN Only its owner can give up a slot, and %s does not answer. "+
			"If that is lost for good, use CLUSTER FORGET", primary.Address())
	}
	n.CatchUp(version)
	return err
}

func (n *Node) releaseForPeer(_ context.Context, r release) (uint64, error) {
	err := n.release(nil, r)
	return n.view.Load().Version, err
}

func (n *Node) release(call *command.Call, r release) error {
	var slots []slot.Slot
	for _, each := range r.Slots {
		slots = slices.AppendSeq(slots, each.All)
	}
	return n.surrender(call, slots, func(t *term, tx *txn.Tx, withKeys []slot.Slot) (topology.Change, error) {
		if r.To != "" && len(withKeys) > 0 {
			return nil, fmt.Errorf("ERR Can't assign hashslot %d to a different node while I still hold keys for this hash slot.", withKeys[0])
		}
		return topology.Release{Term: t.Term, Slots: r.Slots, To: r.To, Left: withKeys, Floor: tx.SequenceFloor()}, nil
	})
}

// A surrenderPlan returns the change that ends a primary's claim to slots, given those of
// them in which it has keys.
type surrenderPlan func(t *term, tx *txn.Tx, withKeys []slot.Slot) (topology.Change, error)

// surrender makes a change that holds only while the keys of some slots stay as they are.
// It freezes the slots until the outcome is known, which may be after it has returned.
func (n *Node) surrender(call *command.Call, slots []slot.Slot, plan surrenderPlan) error {
	t, err := n.awaitTerm()
	if err != nil {
		return err
	}
	var change topology.Change
	var thaw func()
	prepare := func(tx *txn.Tx) (err error) {
		var withKeys []slot.Slot
		for _, s := range slots {
			if err := t.settle(tx, s); err != nil {
				return err
			}
			if len(tx.DB(0).KeysIn(s, 1)) > 0 {
				withKeys = append(withKeys, s)
			}
		}
		if change, err = plan(t, tx, withKeys); err != nil {
			return txn.Keep(err)
		}
		thaw, err = n.moves.freeze(slots)
		return err
	}
	var seen store.Seq
	if call != nil && call.Tx.HoldsAll() {
		// Within MULTI no other transaction could have the slots.
		if err = call.Tx.Try(func() error { return prepare(call.Tx) }); err == nil {
			err = t.awaitSafe(call.Tx)
		}
		seen = call.Tx.Seen()
	} else {
		err = t.transact(slots, func(tx *txn.Tx) error {
			tx.OnCommit(func(seq store.Seq) { seen = seq })
			return prepare(tx)
		})
	}
	// Keys that have moved away must not come back with a restart.
	if err == nil {
		err = n.txns.WaitSynced(seen)
	}
	if err == nil {
		err = n.propose(t.ctx, change)
		if errors.Is(err, errNoLeader) && t.workers.Start(func() { t.insist(change, thaw) }) {
			return err
		}
	}
	if thaw != nil {
		thaw()
	}
	return err
}

// insist proposes a change until it is made or refused, and then calls done.
func (t *term) insist(change topology.Change, done func()) {
	defer done()
	for errors.Is(t.n.propose(t.ctx, change), errNoLeader) && wakeup.Sleep(t.ctx, retryPause, nil) {
		continue
	}
}

// awaitTerm returns the node's term as a primary, and waits for one that is about to begin.
func (n *Node) awaitTerm() (*term, error) {
	ctx, cancel := context.WithTimeout(n.running, SettleTime)
	defer cancel()
	for {
		v := n.view.Load()
		if t := n.term.Load(); t != nil && t.serves() {
			return t, nil
		}
		if d := n.unserved(v); !v.isPrimary() || d.Settled == nil || !wakeup.Sleep(ctx, SettleTime, d.Settled) {
			return nil, errors.New(d.reply)
		}
	}
}
