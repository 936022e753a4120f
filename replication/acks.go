package replication

import (
	"context"
	"slices"
	"time"
)

// An AckWait waits for replicas to acknowledge what had been written when it began.
type AckWait struct {
	n      *Node
	has    func(*feed) bool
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
	return n.awaitLocked(replicas, func(f *feed) bool {
		if synced {
			return f.hasLoaded() && f.fsynced >= offset && f.syncs
		}
		return f.hasLoaded() && f.acked >= offset
	})
}

// AwaitHolders reports whether so many members come to hold all writes so far, before ctx is
// done. It first adds to the stream, so that one which has stalled with nothing to do is found out.
func (n *Node) AwaitHolders(ctx context.Context, members int) bool {
	n.mu.Lock()
	if len(n.feeds) > 0 && !n.IsReplica() {
		n.signalLocked(encode("PING"))
	}
	offset := n.position.offset
	wait := n.awaitLocked(members, func(f *feed) bool { return f.peer.Member != "" && f.holds >= offset })
	n.mu.Unlock()
	select {
	case <-wait.Done():
	case <-ctx.Done():
	}
	return wait.Cancel() >= members
}

func (f *feed) hasLoaded() bool {
	select {
	case <-f.loaded:
		return f.acks
	default:
		return false
	}
}

func (n *Node) awaitLocked(replicas int, has func(*feed) bool) *AckWait {
	w := &AckWait{n: n, has: has, wanted: replicas, done: make(chan struct{})}
	if w.metLocked() {
		close(w.done)
		return w
	}
	n.ackWaits = append(n.ackWaits, w)
	n.askLocked()
	return w
}

// askLocked has the replicas acknowledge the stream so far, unless that has been asked.
func (n *Node) askLocked() {
	if len(n.feeds) > 0 && !n.IsReplica() && n.askedAcks < n.position.offset {
		n.signalLocked(ackRequest)
		n.askedAcks = n.position.offset
	}
}

func (w *AckWait) metLocked() bool {
	if w.wanted == allReplicas {
		return w.n.countLocked(func(f *feed) bool { return f.acks && !w.has(f) }) == 0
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
	return n.countLocked(func(f *feed) bool { return f.acks && f.lag() <= maxLag })
}

func (f *feed) lag() int { return int(time.Since(f.lastAck).Seconds()) }
