package cluster

import (
	"errors"
	"hash/fnv"
	"math"

	"github.com/moonsett/moonsett/internal/slot"
)

// A Ticket orders the transfers of a slot's keys, whichever node makes them.
type Ticket struct{ Version, Count uint64 }

func (t Ticket) before(other Ticket) bool {
	return t.Version < other.Version || t.Version == other.Version && t.Count < other.Count
}

// ticketFor returns the ticket of a MIGRATE.
func (m *moveGuard) ticketFor(v *view, s slot.Slot) Ticket {
	if !hasKey(v.Moves, s) {
		return v.exportTicket()
	}
	return m.issue(v)
}

// exportTicket goes with the keys of a slot that is not moving, which only another cluster may take.
// Versions mean nothing there, so it names this cluster instead, and has no Count.
func (v *view) exportTicket() Ticket {
	sum := fnv.New64a()
	sum.Write([]byte(v.ID))
	return Ticket{Version: sum.Sum64() & math.MaxInt}
}

// CheckTicket fails if a key comes with a transfer that its sender has since given up. The
// caller holds the key's lock.
func (n *Node) CheckTicket(key string, t Ticket) error {
	v, s := n.view.Load(), slot.Of(key)
	switch {
	case t == v.exportTicket():
		return errors.New("ERR The slot was not moving when this key was sent")
	case t.Count == 0:
		return nil
	// It may have been given up during an earlier term, whose fences were another node's. Outside
	// a move, the ticket may be that of another cluster of an older release.
	case n.moves.isFenced(s, t), hasKey(v.Moves, s) && t.Version < v.shard.Since:
		return errors.New("ERR The sender has given up this transfer")
	}
	return nil
}
