package replication

import (
	"cmp"
	"context"
	"errors"
	"net"
	"slices"

	"github.com/moonsett/moonsett/txn"
)

// In a cluster or Sentinel group a node is told its role, and the id of the stream that
// goes with it. A replica takes no stream but that one, so whatever else answers at its
// primary's address cannot touch its data.

// A member's options of REPLCONF.
const (
	// MemberOption gives the replica's id in the group, and StreamOption the stream that it wants.
	MemberOption = "MOONSETT-MEMBER"
	StreamOption = "MOONSETT-STREAM"
	// holdsOption gives the offset that the replica has synced to disk, or applied if it has no
	// disk.
	holdsOption = "HOLDS"
)

// StandBy makes the node neither write nor replicate, so that its position stays as it is. tx must
// hold every slot, here and in Lead and FollowMember.
func (n *Node) StandBy(tx *txn.Tx) {
	n.mu.Lock()
	n.standByLocked()
	n.mu.Unlock()
	n.host.RoleChanged(tx)
}

func (n *Node) standByLocked() {
	n.managed = true
	n.replaceLinkLocked(newPrimaryLink(n, "", true))
	n.txns.SetStreaming(false)
}

// Lead makes the node a primary whose stream has the given id, and whose writes need the
// given replicas: see Require.
func (n *Node) Lead(tx *txn.Tx, stream string, required []string) {
	n.mu.Lock()
	n.managed = true
	if n.IsReplica() || n.position.id != stream {
		n.log.Info("now a primary")
		n.leadLocked(stream)
	}
	n.quorum.required = required
	n.mu.Unlock()
	n.host.RoleChanged(tx)
}

// FollowMember makes the node, whose id in its group is self, a replica of the primary
// at address for as long as that has the given stream. prove is given each new connection,
// and reports whether it has logged in.
func (n *Node) FollowMember(tx *txn.Tx, self, address, stream string, prove func(context.Context, net.Conn) (bool, error)) {
	l := newPrimaryLink(n, address, true)
	l.member = self
	l.stream = stream
	l.prove = prove
	n.mu.Lock()
	n.managed = true
	n.followLocked(l)
	n.mu.Unlock()
	n.host.RoleChanged(tx)
}

// DropMembers ends the connections of replicas that are members no longer.
func (n *Node) DropMembers(ids []string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, rc := range n.replicas {
		if slices.Contains(ids, rc.peer.Member) {
			rc.end(errors.New("it has been forgotten"))
		}
	}
}

// Yield waits until a member has the whole stream and every write is confirmed, and then
// stands by. The caller holds back writes meanwhile.
func (n *Node) Yield(ctx context.Context, member string) error {
	suits := func(rc *replicaConn) bool {
		return rc.peer.Member == member && rc.hasLoaded() && rc.acked >= n.position.offset && len(n.quorum.pending) == 0
	}
	// A member that has frozen since the last write would seem to have it all.
	n.mu.Lock()
	if len(n.replicas) > 0 && !n.IsReplica() {
		n.appendControlLocked(encode("PING"))
	}
	n.mu.Unlock()
	for yielded := false; !yielded; {
		n.mu.Lock()
		wait := n.awaitLocked(1, suits)
		n.mu.Unlock()
		select {
		case <-wait.Done():
		case <-ctx.Done():
		}
		wait.Cancel()
		// The stream may have grown since, so it is looked at again in the step itself.
		err := n.exclusively(func(tx *txn.Tx) {
			n.mu.Lock()
			if yielded = ctx.Err() == nil && slices.ContainsFunc(n.replicas, suits); yielded {
				n.standByLocked()
			}
			n.mu.Unlock()
			if yielded {
				n.host.RoleChanged(tx)
			}
		})
		if err = cmp.Or(err, ctx.Err()); err != nil && !yielded {
			return err
		}
	}
	return nil
}

// Position returns the id of the node's stream, and how much of it the node has.
func (n *Node) Position() (stream string, offset int64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.position.id, n.position.offset
}

// NonMemberReplicas returns the addresses of the replicas that are not members of the node's group.
func (n *Node) NonMemberReplicas() (addresses []string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, rc := range n.replicas {
		if rc.peer.Member == "" && rc.peer.Port != 0 {
			addresses = append(addresses, rc.address())
		}
	}
	return addresses
}

// MemberOffsets returns where the last write ends in the stream, and how much of the stream
// each member that is attached holds. Those that lag are asked to say so again.
func (n *Node) MemberOffsets() (written int64, held map[string]int64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	held = map[string]int64{}
	for _, rc := range n.replicas {
		if rc.peer.Member != "" && rc.holds >= 0 {
			held[rc.peer.Member] = max(held[rc.peer.Member], rc.holds)
			if rc.holds < n.lastWrite && n.acksRequestedAt < n.lastWrite {
				n.requestAcksLocked()
			}
		}
	}
	return n.lastWrite, held
}
