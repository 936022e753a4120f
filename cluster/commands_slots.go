package cluster

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

func parseSlot(arg string) (slot.Slot, error) {
	s, err := command.ParseIntIn(arg, 0, slot.Count-1)
	if err != nil {
		return 0, topology.ErrSlot
	}
	return slot.Slot(s), nil
}

func parseSlotList(call *command.Call) (ranges []topology.Range, err error) {
	for _, arg := range call.Args[2:] {
		s, err := parseSlot(arg)
		if err != nil {
			return nil, err
		}
		ranges = append(ranges, topology.Range{First: s, Last: s})
	}
	return ranges, nil
}

func parseSlotRanges(call *command.Call) (ranges []topology.Range, err error) {
	if len(call.Args)%2 != 0 {
		return nil, call.Command.ArityError()
	}
	ends, err := parseSlotList(call)
	for pair := range slices.Chunk(ends, 2) {
		r := topology.Range{First: pair[0].First, Last: pair[1].First}
		if r.First > r.Last {
			return nil, fmt.Errorf("ERR start slot number %d is greater than end slot number %d", r.First, r.Last)
		}
		ranges = append(ranges, r)
	}
	return ranges, err
}

// withSlots makes a Handler of a function that takes sorted slots, none of them twice.
func withSlots(parse func(*command.Call) ([]topology.Range, error), run func(*command.Call, []slot.Slot) error) command.Handler {
	return func(call *command.Call) error {
		ranges, err := parse(call)
		if err != nil {
			return err
		}
		var given [slot.Count]bool
		var slots []slot.Slot
		for _, r := range ranges {
			for s := range r.All {
				if given[s] {
					return fmt.Errorf("ERR Slot %d specified multiple times", s)
				}
				given[s] = true
				slots = append(slots, s)
			}
		}
		slices.Sort(slots)
		return run(call, slots)
	}
}

func (n *Node) addSlots(call *command.Call, slots []slot.Slot) error {
	v := n.view.Load()
	if v.isMember() && !v.isPrimary() {
		return errors.New("ERR Only a primary can be given slots")
	}
	return n.proposeAndReply(call, topology.Assign{Shard: v.shard.ID, Slots: topology.Ranges(slots)})
}

func (n *Node) delSlots(call *command.Call, slots []slot.Slot) error {
	v, byOwner := n.freshView(), map[string][]slot.Slot{}
	for _, s := range slots {
		owner := v.Slots.Owner(s)
		if owner == "" {
			return fmt.Errorf("ERR Slot %d is already unassigned", s)
		}
		byOwner[owner] = append(byOwner[owner], s)
	}
	for owner, owned := range byOwner {
		if err := n.releaseFrom(call, owner, releaseRequest{Slots: topology.Ranges(owned)}); err != nil {
			return err
		}
	}
	return call.OK()
}

func (n *Node) flushSlots(call *command.Call) error {
	if n.host.HasKeys() {
		return errors.New("ERR DB must be empty to perform CLUSTER FLUSHSLOTS.")
	}
	if v := n.freshView(); v.isPrimary() && v.Slots.Of(v.shard.ID) != nil {
		return okUnless(call, n.release(call, releaseRequest{Slots: v.Slots.Of(v.shard.ID)}))
	}
	return call.OK()
}

func (n *Node) setSlot(call *command.Call) error {
	if !n.view.Load().isPrimary() && !n.freshView().isPrimary() {
		return errors.New("ERR Please use SETSLOT only with masters.")
	}
	s, err := parseSlot(call.Args[2])
	if err != nil {
		return err
	}
	action := command.Keyword(call.Args[3])
	if action == "STABLE" && len(call.Args) == 4 {
		n.moves.expect(s, "")
		return okUnless(call, n.stabilize(call, s))
	}
	if len(call.Args) != 5 || action != "IMPORTING" && action != "MIGRATING" && action != "NODE" {
		return errors.New("ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP")
	}
	id := call.Args[4]
	v := n.viewWith(id)
	other := v.ShardOf(id)
	switch {
	case !v.Has(id) && action == "NODE":
		return topology.UnknownNode(id)
	case !v.Has(id):
		return fmt.Errorf("ERR I don't know about node %s", command.Excerpt(id))
	case other.Primary != id && n.freshView().ShardOf(id).Primary != id:
		return errors.New("ERR Target node is not a master")
	case action == "IMPORTING":
		return okUnless(call, n.importSlot(call, s, other.ID))
	case action == "MIGRATING":
		return okUnless(call, n.migrate(call, s, other.ID))
	}
	return okUnless(call, n.assign(call, s, other.ID))
}

// importSlot answers SETSLOT IMPORTING. Usually it only notes the slot in memory, since the source's
// MIGRATING is about to record both ends in Raft.
func (n *Node) importSlot(call *command.Call, s slot.Slot, from string) error {
	switch v := n.view.Load(); {
	case v.Slots.Owner(s) == v.shard.ID:
		return topology.AlreadyOwner(s)
	case hasKey(v.Moves, s) || call.DB().CountIn(s) > 0:
		return n.propose(n.running, topology.Import{Slot: s, Shard: v.shard.ID, From: from})
	}
	n.moves.expect(s, from)
	return nil
}

func (n *Node) migrate(call *command.Call, s slot.Slot, to string) error {
	t, err := n.awaitTerm()
	if err != nil {
		return err
	}
	// A doubt is settled with the target, so that must happen before the target changes.
	target := n.view.Load().Moves[s].Target
	if target != "" && target != to {
		if err := n.stabilize(call, s); err != nil {
			return err
		}
	}
	floor := call.Tx.SequenceFloor()
	change := topology.Migrate{Term: t.Term, Slot: s, To: to, Floor: floor}
	if v := n.view.Load(); target != to && v.Slots.Owner(s) == t.Shard && v.Moves[s].Scattered() {
		err = n.freezeAndPropose(call, []slot.Slot{s}, func(_ *primaryTerm, tx *txn.Tx, _ []slot.Slot) (topology.Change, error) {
			return change, n.checkNoneSentBack(tx, s)
		})
	} else {
		err = n.propose(t.ctx, change)
	}
	if err == nil && target != to {
		n.moves.forgetReturns(s)
	}
	if err == nil && target != to && n.view.Load().Shards[to].Floor >= floor {
		t.floors.raise(to, floor) // the target hears of it together with the move
	}
	return err
}

func (n *Node) stabilize(call *command.Call, s slot.Slot) error {
	return n.freezeAndPropose(call, []slot.Slot{s}, func(t *primaryTerm, tx *txn.Tx, withKeys []slot.Slot) (topology.Change, error) {
		return topology.Stabilize{Term: t.Term, Slot: s, HasKeys: len(withKeys) > 0, Floor: tx.SequenceFloor()}, nil
	})
}

// assign makes a shard the owner of a slot. redis-cli asks that of the new owner first, and then of
// every other primary, which only has to refresh its view.
func (n *Node) assign(call *command.Call, s slot.Slot, to string) error {
	n.moves.expect(s, "")
	v := n.view.Load()
	if owner := v.Slots.Owner(s); owner != to && (owner == "" || to != v.shard.ID) {
		v = n.freshView()
	}
	slots := []topology.Range{{First: s, Last: s}}
	switch owner := v.Slots.Owner(s); owner {
	case to:
		return nil
	case "":
		return n.propose(n.running, topology.Assign{Shard: to, Slots: slots})
	default:
		return n.releaseFrom(call, owner, releaseRequest{Slots: slots, To: to})
	}
}

func keySlot(call *command.Call) error { return call.Int(int(slot.Of(call.Args[2]))) }

func countKeysInSlot(call *command.Call) error {
	if _, err := command.ParseInt(call.Args[2]); err != nil {
		return err
	}
	s, err := parseSlot(call.Args[2])
	if err != nil {
		return errors.New("ERR Invalid slot")
	}
	return call.Int(call.DB().CountIn(s))
}

func getKeysInSlot(call *command.Call) error {
	for _, arg := range call.Args[2:] {
		if _, err := command.ParseInt(arg); err != nil {
			return err
		}
	}
	s, err1 := parseSlot(call.Args[2])
	count, err2 := command.ParseIntIn(call.Args[3], 0, math.MaxInt)
	if err1 != nil || err2 != nil {
		return errors.New("ERR Invalid slot or number of keys")
	}
	return call.Strings(call.DB().KeysIn(s, count))
}
