package replication

import (
	"errors"
	"slices"
	"sort"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/store"
)

// The quorum implements replication-ack sync: a commit is safe only once every required replica
// holds it.
//
// Each batch of commits is noted with the offset at which it ends, in the same step as it
// joins the stream. One request for acknowledgements follows the batch, and the answers
// release all who wait for it. They wait as they do for the disk, with no lock held.
//
// Invariants:
//  1. A commit that is not pending has been held by every replica that was required
//     when it was made and still is, unless inDoubt has risen since it was made.
//  2. Commits are confirmed in order.
//
// Who is required is not decided here. A replica that stalls holds up all writes until
// the group has agreed that it may not be promoted.
type quorum struct {
	// oldest is the first pending Seq, or zero.
	oldest atomic.Uint64
	// last numbers the commits of a node that has no disk to do so.
	last    atomic.Uint64
	inDoubt atomic.Uint64
	// stalled is set from when waits are abandoned until those commits are no longer pending.
	stalled atomic.Bool

	// Guarded by the node's mutex.
	required  []string
	pending   []pendingBatch
	abandoned chan struct{} // closed, and replaced, to give up on those who wait
	// abandonedAt is where the pending commits ended when that last happened.
	abandonedAt int64
}

// A pendingBatch awaits the required replicas. It ends at offset end of the stream.
type pendingBatch struct {
	seq  store.Seq
	end  int64
	done chan struct{}
}

// maxStalled is how many batches may be pending during a stall. Later ones are merged into the
// last.
const maxStalled = 1 << 10

// ErrUnconfirmed means that a commit may or may not survive a failover.
var ErrUnconfirmed = errors.New("the replicas have not confirmed a write")

// Require says which members must hold a write before it is safe, from now on and for
// those that are pending, if the node is still the primary of that stream. It has no
// effect on later writes unless replication-ack is sync.
func (n *Node) Require(stream string, members []string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.IsReplica() || n.position.id != stream {
		return
	}
	n.quorum.required = members
	n.confirmLocked()
	n.settleAckWaitsLocked()
}

// Unconfirmed reports whether any write awaits the required replicas.
func (n *Node) Unconfirmed() bool { return n.quorum.oldest.Load() != 0 }

// Abandon fails the waits that are under way. Their writes stay pending.
func (n *Node) Abandon() {
	n.mu.Lock()
	defer n.mu.Unlock()
	q := &n.quorum
	if len(q.pending) > 0 {
		q.abandonedAt = q.pending[len(q.pending)-1].end
		q.stalled.Store(true)
	}
	close(q.abandoned)
	q.abandoned = make(chan struct{})
}

// InDoubtCount counts the times that the node has stopped being a primary with writes pending, which
// leaves those in doubt. They then no longer hold up anyone, so no reply that was begun before may
// be sent.
func (n *Node) InDoubtCount() uint64 { return n.quorum.inDoubt.Load() }

// addPendingLocked notes that the commit just made must be confirmed, and returns its Seq.
func (n *Node) addPendingLocked(seq store.Seq) store.Seq {
	q := &n.quorum
	if len(q.required) == 0 || !n.host.Settings().SyncAck() {
		return seq
	}
	if n.store == nil {
		seq = store.Seq(q.last.Add(1))
		defer n.requestAcksLocked()
	}
	switch last := len(q.pending) - 1; {
	case seq == 0: // it changed no data
	// Keys go on expiring for as long as a stall lasts, so that must not make the list grow.
	case last >= 0 && (q.pending[last].seq == seq || last >= maxStalled && q.stalled.Load()):
		q.pending[last].end = n.position.offset
	default:
		q.pending = append(q.pending, pendingBatch{seq, n.position.offset, make(chan struct{})})
		q.oldest.Store(uint64(q.pending[0].seq))
	}
	return seq
}

var ackRequest = encode("REPLCONF", "GETACK", "*")

// requestAcksAfterBatchLocked ends a batch that has pending commits with a request for acknowledgements.
func (n *Node) requestAcksAfterBatchLocked() {
	if pending := n.quorum.pending; len(pending) > 0 && pending[len(pending)-1].end > n.acksRequestedAt {
		n.extendLocked(ackRequest, false)
		n.acksRequestedAt = n.position.offset
	}
}

// confirmLocked releases the pending commits that every required replica holds.
func (n *Node) confirmLocked() {
	q := &n.quorum
	n.releaseLocked(sort.Search(len(q.pending), func(i int) bool {
		return slices.ContainsFunc(q.required, func(member string) bool {
			return !slices.ContainsFunc(n.replicas, func(rc *replicaConn) bool { return rc.peer.Member == member && rc.holds >= q.pending[i].end })
		})
	}))
}

// releaseInDoubtLocked releases all pending commits unconfirmed, and counts that. It is called when
// the node's role changes.
func (n *Node) releaseInDoubtLocked() {
	n.quorum.required = nil
	if len(n.quorum.pending) > 0 {
		n.quorum.inDoubt.Add(1)
		n.releaseLocked(len(n.quorum.pending))
	}
}

func (n *Node) releaseLocked(count int) {
	q := &n.quorum
	for _, u := range q.pending[:count] {
		close(u.done)
	}
	if q.pending = slices.Delete(q.pending, 0, count); len(q.pending) == 0 {
		q.oldest.Store(0)
	} else {
		q.oldest.Store(uint64(q.pending[0].seq))
	}
	if len(q.pending) == 0 || q.pending[0].end > q.abandonedAt && count > 0 {
		q.stalled.Store(false)
	}
}

// gate implements txn.Gate for a Node.
type gate Node

func (g *gate) Latest() store.Seq { return store.Seq(g.quorum.last.Load()) }

func (g *gate) Stalled() bool { return g.quorum.stalled.Load() }

func (g *gate) Passed(seq store.Seq) bool {
	oldest := store.Seq(g.quorum.oldest.Load())
	return oldest == 0 || seq < oldest
}

func (g *gate) Wait(seq store.Seq) error {
	n, q := (*Node)(g), &g.quorum
	if g.Passed(seq) {
		return nil
	}
	// Nothing is sent before it is synced, whatever appendfsync says.
	if n.store != nil {
		if err := n.store.WaitSynced(seq); err != nil {
			return err
		}
	}
	n.mu.Lock()
	var done chan struct{}
	if later := sort.Search(len(q.pending), func(i int) bool { return q.pending[i].seq > seq }); later > 0 {
		done = q.pending[later-1].done
	}
	abandoned := q.abandoned
	n.mu.Unlock()
	if done == nil {
		return nil
	}
	select {
	case <-done:
		return nil
	case <-abandoned:
	case <-n.aborted:
	}
	return ErrUnconfirmed
}
