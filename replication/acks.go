package replication

import (
	"context"
	"slices"
	"time"
)

// An AckWait waits for replicas to acknowledge what had been written when it began.
type AckWait struct {
	n      *Node
	has    func(*replicaConn) bool
	wanted int // or allReplicas
	done   chan struct{}
}

// allReplicas stands for as many as are online at each moment.
const allReplicas = -1

// AwaitAcks starts to wait until so many replicas have applied all writes so far,
// or have synced them to disk. The wait must be cancelled in the end.
func (n *Node) AwaitAcks(replicas int, synced bool) *AckWait {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.awaitWritesLocked(max(replicas, 0), synced)
}

func (n *Node) awaitWritesLocked(replicas int, synced bool) *AckWait {
	offset := n.lastWrite
	return n.awaitLocked(replicas, func(rc *replicaConn) bool {
		if synced {
			return rc.hasLoaded() && rc.fsynced >= offset && rc.syncs
		}
		return rc.hasLoaded() && rc.acked >= offset
	})
}

// AwaitMembers reports whether so many members come to hold all writes so far, before ctx is
// done. It first adds to the stream, so that one which has stalled with nothing to do is found out.
func (n *Node) AwaitMembers(ctx context.Context, members int) bool {
	n.mu.Lock()
	if len(n.replicas) > 0 && !n.IsReplica() {
		n.appendControlLocked(encode("PING"))
	}
	offset := n.position.offset
	wait := n.awaitLocked(members, func(rc *replicaConn) bool { return rc.peer.Member != "" && rc.holds >= offset })
	n.mu.Unlock()
	select {
	case <-wait.Done():
	case <-ctx.Done():
	}
	return wait.Cancel() >= members
}

func (rc *replicaConn) hasLoaded() bool {
	select {
	case <-rc.loaded:
		return rc.acks
	default:
		return false
	}
}

func (n *Node) awaitLocked(replicas int, has func(*replicaConn) bool) *AckWait {
	w := &AckWait{n: n, has: has, wanted: replicas, done: make(chan struct{})}
	if w.metLocked() {
		close(w.done)
		return w
	}
	n.ackWaits = append(n.ackWaits, w)
	n.requestAcksLocked()
	return w
}

// requestAcksLocked sends REPLCONF GETACK, unless that has been sent since the stream last grew.
func (n *Node) requestAcksLocked() {
	if len(n.replicas) > 0 && !n.IsReplica() && n.acksRequestedAt < n.position.offset {
		n.appendControlLocked(ackRequest)
		n.acksRequestedAt = n.position.offset
	}
}

func (w *AckWait) metLocked() bool {
	if w.wanted == allReplicas {
		return w.n.countLocked(func(rc *replicaConn) bool { return rc.acks && !w.has(rc) }) == 0
	}
	return w.n.countLocked(w.has) >= w.wanted
}

// Done is closed once enough replicas have acknowledged.
func (w *AckWait) Done() <-chan struct{} { return w.done }

// Cancel ends the wait, and returns how many replicas have acknowledged.
func (w *AckWait) Cancel() int {
	n := w.n
	n.mu.Lock()
	defer n.mu.Unlock()
	n.ackWaits = slices.DeleteFunc(n.ackWaits, func(other *AckWait) bool { return other == w })
	return n.countLocked(w.has)
}

func (n *Node) settleAckWaitsLocked() {
	n.ackWaits = slices.DeleteFunc(n.ackWaits, func(w *AckWait) bool {
		enough := w.metLocked()
		if enough {
			close(w.done)
		}
		return enough
	})
}

// GoodReplicas counts the replicas that have been heard from within maxLag seconds.
func (n *Node) GoodReplicas(maxLag int) int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.countLocked(func(rc *replicaConn) bool { return rc.acks && rc.lag() <= maxLag })
}

func (rc *replicaConn) lag() int { return int(time.Since(rc.lastAck).Seconds()) }
