package topology

import (
	"errors"
	"fmt"
	"slices"

	"github.com/moonsett/moonsett/internal/slot"
)

// Assign gives a shard slots that nobody owns.
type Assign struct {
	Shard string
	Slots []Range
}

func (c Assign) apply(t *Topology) error { return t.assign(c.Shard, c.Slots) }

func (t *Topology) assign(shard string, ranges []Range) error {
	if len(ranges) == 0 {
		return nil
	}
	if err := t.checkOwner("", ranges, "ERR Slot %d is already busy"); err != nil {
		return err
	}
	return t.setOwner(shard, ranges, t.Floor)
}

// checkOwner fails unless a shard owns all the ranges. The error is made from format and the first
// slot that it does not own.
func (t *Topology) checkOwner(shard string, ranges []Range, format string) error {
	for _, r := range ranges {
		if !r.valid() {
			return ErrSlot
		}
		for s := range r.All {
			if t.Slots.Owner(s) != shard {
				return fmt.Errorf(format, s)
			}
		}
	}
	return nil
}

// ErrSlot is the reply to a number that is no slot.
var ErrSlot = errors.New("ERR Invalid or out of range slot")

// setOwner makes a shard the owner of slots, or nobody if it is "".
func (t *Topology) setOwner(to string, ranges []Range, floor int64) error {
	t.Slots = t.Slots.with(to, ranges)
	for s, move := range t.Moves {
		if slices.ContainsFunc(ranges, func(r Range) bool { return r.First <= s && s <= r.Last }) {
			move.Target = ""
			t.setMove(s, move.without(to))
		}
	}
	return t.raiseFloor(to, floor)
}

// raiseFloor raises a shard's floor, or if id is "", that of whichever shard is next given an
// unassigned slot.
func (t *Topology) raiseFloor(id string, floor int64) error {
	if id == "" {
		t.Floor = max(t.Floor, floor)
		return nil
	}
	shard, ok := t.Shards[id]
	if !ok {
		return errStale
	}
	shard.Floor = max(shard.Floor, floor)
	t.Shards[id] = shard
	return nil
}

// Release takes slots from their owner. Only its primary asks for that, and only once
// it has stopped serving them, so no slot is ever served by two.
type Release struct {
	Term
	Slots []Range
	// To is the new owner, if there is one.
	To string `json:",omitempty"`
	// Left is the slots of which the old owner still has keys.
	Left []slot.Slot `json:",omitempty"`
	// Floor is above all that it has drawn from its sequence.
	Floor int64 `json:",omitempty"`
}

func (c Release) apply(t *Topology) error {
	const format = "ERR I'm not the owner of hash slot %d"
	if t.checkOwner(c.To, c.Slots, format) == nil {
		return errNoChange
	}
	if _, err := t.shardInTerm(c.Term); err != nil {
		return err
	}
	if err := t.checkOwner(c.Shard, c.Slots, format); err != nil {
		return err
	}
	for _, s := range c.Left {
		t.setMove(s, t.Moves[s].with(Importer{Shard: c.Shard}))
	}
	if shard, ok := t.Shards[c.To]; ok && (shard.Epoch < t.Epoch || shard.Epoch == 0) {
		t.bump(&shard)
		t.Shards[c.To] = shard
	}
	return t.setOwner(c.To, c.Slots, c.Floor)
}

// Import says that a shard has keys of a slot which it does not own, or is its target.
type Import struct {
	Slot        slot.Slot
	Shard, From string
}

func (c Import) apply(t *Topology) error {
	move := t.Moves[c.Slot]
	old, _ := move.Importer(c.Shard)
	importer := Importer{c.Shard, c.From}
	switch _, ok := t.Shards[c.Shard]; {
	case !ok:
		return errStale
	case t.Slots.Owner(c.Slot) == c.Shard:
		return AlreadyOwner(c.Slot)
	case importer == old:
		return errNoChange
	}
	t.setMove(c.Slot, move.with(importer))
	return nil
}

// AlreadyOwner is the reply to a shard that would import its own slot.
func AlreadyOwner(s slot.Slot) error {
	return fmt.Errorf("ERR I'm already the owner of hash slot %d", s)
}

// Migrate has a slot's owner send clients to another shard for keys that it lacks. That
// shard is an importer from then on.
type Migrate struct {
	Term
	Slot slot.Slot
	To   string
	// Floor is above all that the owner has drawn from its sequence, with room for more.
	Floor int64 `json:",omitempty"`
}

func (c Migrate) apply(t *Topology) error {
	move := t.Moves[c.Slot]
	switch _, err := t.shardInTerm(c.Term); {
	case err != nil:
		return err
	case t.Slots.Owner(c.Slot) != c.Shard:
		return fmt.Errorf("ERR I'm not the owner of hash slot %d", c.Slot)
	case c.To == c.Shard:
		return errors.New("ERR Can't migrate a slot to myself")
	case move.Target == c.To:
		return errNoChange
	}
	move.Target = c.To
	t.setMove(c.Slot, move.with(Importer{c.To, c.Shard}))
	return t.raiseFloor(c.To, c.Floor)
}

// Stabilize clears a shard's MIGRATING or IMPORTING state for a slot. An importer that has keys of it
// stays one, or else nothing would lead to them.
type Stabilize struct {
	Term
	Slot    slot.Slot
	HasKeys bool `json:",omitempty"`
	// Floor is above all that the shard has drawn from its sequence, as it served the slot.
	Floor int64 `json:",omitempty"`
}

func (c Stabilize) apply(t *Topology) error {
	if _, err := t.shardInTerm(c.Term); err != nil {
		return err
	}
	move := t.Moves[c.Slot]
	switch _, imports := move.Importer(c.Shard); {
	case t.Slots.Owner(c.Slot) == c.Shard && move.Target != "":
		move.Target = ""
	case imports && !c.HasKeys:
		move = move.without(c.Shard)
		if err := t.raiseFloor(t.Slots.Owner(c.Slot), c.Floor); err != nil {
			return err
		}
	default:
		return errNoChange
	}
	t.setMove(c.Slot, move)
	return nil
}

func (t *Topology) setMove(s slot.Slot, move Move) {
	t.Moves[s] = move
	if move.Target == "" && len(move.Importers) == 0 {
		delete(t.Moves, s)
	}
}

// ConcernSameSlot reports whether two changes name a slot in common, for its owner or its move.
func ConcernSameSlot(a, b Change) bool {
	others := SlotsOf(b)
	return slices.ContainsFunc(SlotsOf(a), func(r Range) bool {
		return slices.ContainsFunc(others, func(other Range) bool { return r.First <= other.Last && other.First <= r.Last })
	})
}

// SlotsOf returns the slots whose owner or move a change names.
func SlotsOf(c Change) []Range {
	switch c := c.(type) {
	case Assign:
		return c.Slots
	case Release:
		return c.Slots
	case Import:
		return []Range{{c.Slot, c.Slot}}
	case Migrate:
		return []Range{{c.Slot, c.Slot}}
	case Stabilize:
		return []Range{{c.Slot, c.Slot}}
	}
	return nil
}
