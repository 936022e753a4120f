package cluster

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/txn/command"
)

// Each shard has a sequence of its own, and yet the numbers that are drawn for a key must rise
// wherever the key goes.
//
// Invariant: no number is given out unless whoever may next draw for its key is bound to pass it.
//
//  1. A primary that gives up keys or a slot sends a floor with them. The leader raises that of a slot
//     to the Ceiling, in case it has come late.
//  2. A primary may be lost without a word. So it draws only below the topology's Ceiling,
//     which it raises first if need be. Every new term begins above that, and once a shard
//     has been forgotten, every other passes it.
//  3. A key of a migrating slot goes to the target by being deleted, with no message at all.
//     So the source draws for such a slot only below a floor that the target has passed.
//
// At level 0 there is no Ceiling, and floorOfLost stands in for it.

// floorOfLost returns a number above all that a lost node can have drawn without raising the Ceiling.
// Its sequence began at the clock or at a floor, and jumped ahead by some seconds with each term.
func floorOfLost(t *topology.Topology) int64 {
	return max(time.Now().UnixMicro(), t.HighestFloor()) + time.Hour.Microseconds()
}

// targetFloors holds the floor that each shard is known to have passed for this term's sake.
type targetFloors struct {
	mu      sync.Mutex
	byShard map[string]int64
}

func (f *targetFloors) of(shard string) int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.byShard[shard]
}

func (f *targetFloors) raise(shard string, floor int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.byShard == nil {
		f.byShard = map[string]int64{}
	}
	f.byShard[shard] = max(f.byShard[shard], floor)
}

var (
	errNoCeiling = &Redirect{reply: "TRYAGAIN The sequence cannot go on until a majority of the voters answers"}
	errNoFloor   = &Redirect{reply: "TRYAGAIN The sequence cannot go on in this slot until its move is over, or the target has caught up"}
)

// ReserveSequence makes sure that a sequence number which a call has drawn may be given out, or returns why not.
// It seldom has to ask another node, so it does that with the call's locks held.
func (n *Node) ReserveSequence(call *command.Call, number int64) error {
	t := n.term.Load()
	if t == nil {
		return nil // it is in no group, or is about to be fenced
	}
	if v := n.view.Load(); number >= v.Ceiling && v.Allows(topology.Reserve{}) == nil && t.reserve(call.Tx.SequenceFloor()) != nil {
		return errNoCeiling
	}
	v, route := n.view.Load(), call.Session.Route
	if route.Bound && !call.AnySlot {
		return t.keepTargetAhead(call, v, route.Slot, number)
	}
	for s := range v.Moves {
		if err := t.keepTargetAhead(call, v, s, number); err != nil {
			return err
		}
	}
	return nil
}

func (t *primaryTerm) reserve(ceiling int64) error {
	ctx, cancel := context.WithTimeout(t.waitContext(), SettleTime)
	defer cancel()
	return t.n.propose(ctx, topology.Reserve{Ceiling: ceiling})
}

func (t *primaryTerm) keepTargetAhead(call *command.Call, v *view, s slot.Slot, number int64) error {
	target, g := v.Moves[s].Target, t.n.group.Load()
	if target == "" || v.Slots.Owner(s) != t.Shard || number < t.floors.of(target) {
		return nil
	}
	// The Ceiling covers the floor, in case the target fails over and loses it.
	floor := call.Tx.SequenceFloor()
	if g == nil || v.Allows(topology.Reserve{}) == nil && t.reserve(floor) != nil {
		return errNoCeiling
	}
	ctx, cancel := context.WithTimeout(t.waitContext(), SettleTime)
	defer cancel()
	if _, err := floorMethod.Call(ctx, g.member(v.PrimaryOf(target).ID), floor); err != nil {
		return errNoFloor
	}
	t.floors.raise(target, floor)
	return nil
}

// floorMethod has a primary raise its sequence above a floor.
const floorMethod rpc.Method[int64, rpc.None] = "pass"

func (n *Node) answerFloor(_ context.Context, floor int64) (rpc.None, error) {
	t := n.term.Load()
	if t == nil || !t.serves() {
		return rpc.None{}, errDown
	}
	tx := n.txns.NewTx()
	tx.AdvanceSequence(floor)
	return rpc.None{}, errors.Join(t.awaitSafe(tx), n.txns.WaitSynced(tx.Seen()))
}
