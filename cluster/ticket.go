package cluster

import (
	"errors"

	"github.com/moonsett/moonsett/internal/slot"
)

// A Ticket orders the transfers of a slot's keys, whichever node makes them. It has the version of the
// sender's topology, and so means something only within its cluster.
//
// A key may arrive at any time after it was sent. It is taken only while its slot is moving, and only if
// since its ticket's version
//
//  1. the slot has had the same owner and the same target,
//  2. the receiver has been in the same term, and
//  3. no later ticket has come to settle a doubt.
type Ticket struct{ Version, Count uint64 }

func (t Ticket) before(other Ticket) bool {
	return t.Version < other.Version || t.Version == other.Version && t.Count < other.Count
}

// isForeign reports whether keys come from another cluster. A sender of level 0 does not name its own.
func (v *view) isForeign(source string) bool {
	return source != v.ID && (source != "" || v.Level > 0)
}

// ExpectTicket comes before the keys that a node of the cluster source sends, with no lock held.
func (n *Node) ExpectTicket(source string, t Ticket) {
	if !n.view.Load().isForeign(source) {
		n.CatchUp(t.Version)
	}
}

// CheckTicket fails if a key comes with a transfer that its sender has since given up. The
// caller holds the key's lock.
func (n *Node) CheckTicket(key, source string, t Ticket) error {
	v, s := n.view.Load(), slot.Of(key)
	switch moving := hasKey(v.Moves, s); {
	case v.isForeign(source):
		return nil
	case !moving && source == v.ID:
		return errors.New("ERR The slot of this key is not moving")
	// It may have been given up during an earlier term, whose fences were another node's.
	case n.moves.isFenced(s, t), moving && t.Version < v.shard.Since:
		return errors.New("ERR The sender has given up this transfer")
	}
	return nil
}
