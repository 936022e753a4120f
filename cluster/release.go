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

const releaseMethod rpc.Method[releaseRequest, uint64] = "release"

// A releaseRequest asks the primary that owns some slots to give them up. The result is the
// Version of a topology in which it has.
type releaseRequest struct {
	Slots []topology.Range
	// To is the shard that gets them, if any. It gets them only if no keys are left behind.
	To string
}

// releaseFrom has the primary of the shard owner give up slots, be that this node or another.
func (n *Node) releaseFrom(call *command.Call, owner string, r releaseRequest) error {
	v, g := n.view.Load(), n.group.Load()
	if owner == v.shard.ID && v.isPrimary() {
		return n.release(call, r)
	}
	ctx, cancel := context.WithTimeout(g.ctx, 2*proposalTimeout)
	defer cancel()
	primary := v.PrimaryOf(owner)
	version, err := releaseMethod.Call(ctx, g.member(primary.ID), r)
	if err != nil {
		// This node may have missed a failover.
		if heir := n.freshView().PrimaryOf(owner); heir.ID != primary.ID && heir.ID != "" && heir.ID != g.self {
			primary = heir
			version, err = releaseMethod.Call(ctx, g.member(primary.ID), r)
		}
	}
	if err != nil && !rpc.IsRefusal(err) {
		return fmt.Errorf("TRYAGAIN Only its owner can give up a slot, and %s does not answer. "+
			"If that is lost for good, use CLUSTER FORGET", primary.Address())
	}
	n.CatchUp(version)
	return err
}

func (n *Node) answerRelease(_ context.Context, r releaseRequest) (uint64, error) {
	err := n.release(nil, r)
	return n.view.Load().Version, err
}

func (n *Node) release(call *command.Call, r releaseRequest) error {
	var slots []slot.Slot
	for _, each := range r.Slots {
		slots = slices.AppendSeq(slots, each.All)
	}
	return n.freezeAndPropose(call, slots, func(t *primaryTerm, tx *txn.Tx, withKeys []slot.Slot) (topology.Change, error) {
		if r.To != "" && len(withKeys) > 0 {
			return nil, fmt.Errorf("ERR Can't assign hashslot %d to a different node while I still hold keys for this hash slot.", withKeys[0])
		}
		return topology.Release{Term: t.Term, Slots: r.Slots, To: r.To, Left: withKeys, Floor: tx.SequenceFloor()}, nil
	})
}

// A changeBuilder returns the change by which a primary gives up slots, or its import of them.
// withKeys is those of the slots in which it has keys.
type changeBuilder func(t *primaryTerm, tx *txn.Tx, withKeys []slot.Slot) (topology.Change, error)

// freezeAndPropose makes a change that is valid only while the keys of some slots stay as they are.
// Requests for the slots wait until the outcome is known, which may be after it has returned.
func (n *Node) freezeAndPropose(call *command.Call, slots []slot.Slot, build changeBuilder) error {
	if usesKeysAround(call, slots) {
		return errors.New("ERR A slot cannot change hands in a transaction that writes, or that uses its keys")
	}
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
		if change, err = build(t, tx, withKeys); err != nil {
			return txn.Keep(err)
		}
		thaw, err = n.moves.freeze(slots)
		return err
	}
	var seen store.Seq
	if call != nil && call.Tx.HoldsAll() {
		// The change would outlast a settlement that is undone with the transaction.
		if slices.ContainsFunc(slots, func(s slot.Slot) bool { return n.moves.doubtIn(s) != nil }) {
			return errors.New("TRYAGAIN A MIGRATE of the slot has yet to be settled")
		}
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
		if errors.Is(err, errNoLeader) && t.workers.Start(func() { t.proposeUntilDecided(change, thaw) }) {
			return err
		}
	}
	if thaw != nil {
		thaw()
	}
	return err
}

// usesKeysAround reports whether a call is in a transaction with other commands on the slots. The
// change would outlast deletions that are undone, and later writes have been routed already.
func usesKeysAround(call *command.Call, slots []slot.Slot) bool {
	if call == nil || call.Source == command.FromClient {
		return false
	}
	route := call.Session.Route
	return call.Tx.Changed(txn.Step{}) || route.Bound && slices.Contains(slots, route.Slot)
}

// proposeUntilDecided proposes a change until it is made or refused, and then calls done.
func (t *primaryTerm) proposeUntilDecided(change topology.Change, done func()) {
	defer done()
	for errors.Is(t.n.propose(t.ctx, change), errNoLeader) && wakeup.Sleep(t.ctx, retryPause, nil) {
		continue
	}
}

// awaitTerm returns the node's term as a primary, and waits for one that is about to begin.
func (n *Node) awaitTerm() (*primaryTerm, error) {
	ctx, cancel := context.WithTimeout(n.running, SettleTime)
	defer cancel()
	for {
		v := n.view.Load()
		if t := n.term.Load(); t != nil && t.serves() {
			return t, nil
		}
		if d := n.notServingError(v); !v.isPrimary() || d.Settled == nil || !wakeup.Sleep(ctx, SettleTime, d.Settled) {
			return nil, errors.New(d.reply)
		}
	}
}
