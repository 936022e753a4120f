package cluster

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// A doubt is settled in favour of the receiver's copy of a key. That is right only if no node
// writes a key of which another holds an older copy, and if the receiver deletes no key whose
// sender is still in doubt. Routing sees to that, but for clients that act on an old redirect and
// for keys on their way back to their owner. In those cases a node asks the others first.

// CheckOtherCopies fails if another shard may have one of a request's keys. It follows Route,
// with no lock held, since the other's MIGRATE may be waiting for this node's.
func (n *Node) CheckOtherCopies(req *Request, route *command.Route) error {
	v := n.view.Load()
	route.SoleCopy = false
	if !route.Bound || !route.Leased || !hasKey(v.Moves, route.Slot) || req.transfersKeys() {
		return nil
	}
	var others []string
	patience := SettleTime
	switch owner := v.Slots.Owner(route.Slot); {
	case owner != v.shard.ID:
		others = []string{owner}               // the ASK that brought the client may be from an earlier move
		patience = max(patience, n.timeout(v)) // the owner answers only after any MIGRATE that is under way
	case n.mayWriteReturnedKey(v, req, route.Slot):
		others = v.Moves[route.Slot].Strays()
	default:
		return nil
	}
	if slices.ContainsFunc(others, func(shard string) bool { return !n.lacksKeys(shard, route.Slot, req.Keys, patience) }) {
		return errScattered
	}
	route.SoleCopy = true
	return nil
}

// mayWriteReturnedKey reports whether a request at a slot's owner may change a key that an importer
// has sent back. One that is still in doubt would take a deletion for a key that never arrived.
func (n *Node) mayWriteReturnedKey(v *view, req *Request, s slot.Slot) bool {
	writes := req.Flags&(command.Write|command.MayReplicate) != 0
	return writes && v.Moves[s].Scattered() && n.moves.mayHaveReturned(s)
}

// checkNoneSentBack fails if an importer has yet to delete a key that it has sent back. It could
// not settle that doubt once the slot's keys move on again.
func (n *Node) checkNoneSentBack(tx *txn.Tx, s slot.Slot) error {
	v := n.view.Load()
	for keys := range slices.Chunk(tx.DB(0).KeysIn(s, math.MaxInt), settleBatch) {
		for _, shard := range v.Moves[s].Strays() {
			if !n.lacksKeys(shard, s, keys, SettleTime) {
				return fmt.Errorf("TRYAGAIN A MIGRATE of slot %d from %s may have been cut short", s, v.PrimaryOf(shard).Address())
			}
		}
	}
	return nil
}

// lacksKeys reports whether the primary of a shard says that it has none of some keys. It does
// not if this node has missed a change to the slot's move, and so may lack the floor that came with it.
func (n *Node) lacksKeys(shard string, s slot.Slot, keys []string, patience time.Duration) bool {
	g := n.group.Load()
	if g == nil {
		return false
	}
	ctx, cancel := context.WithTimeout(n.WaitContext(), patience)
	defer cancel()
	v, request := n.view.Load(), newSettleRequest(s, Ticket{}, keys)
	request.Version = v.Version
	held, err := settleMethod.Call(ctx, g.member(v.PrimaryOf(shard).ID), request)
	return err == nil && len(held) == 0
}
