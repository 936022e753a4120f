package replication

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/moonsett/moonsett/internal/rdb"
)

// A sharedSnapshot is the data for a full sync. Replicas that ask while it is being
// taken or sent get the same one.
type sharedSnapshot struct {
	// from is an offset that the snapshot is at, or beyond. Guarded by the node's
	// mutex, as is users.
	from  int64
	users int

	ready    chan struct{} // closed once the rest is set
	snapshot Snapshot
	at       position
	err      error
}

func (n *Node) shareSnapshotLocked(rc *replicaConn) *sharedSnapshot {
	// The replica may be told of a script before it has loaded its copy of the cache.
	clear(n.knownScripts)
	// An in-sync replica that has lost its data may be promoted with no more than the snapshot,
	// which must therefore have the last write.
	oldest := n.backlog.start
	if rc.needsEffects() {
		oldest = max(oldest, n.position.lastScriptEnd)
	} else if slices.Contains(n.quorum.required, rc.peer.Member) {
		oldest = max(oldest, n.lastWrite)
	}
	if s := n.snapshot; s != nil && s.from >= oldest {
		s.users++
		return s
	}
	if !n.IsReplica() {
		n.position.db = noDB
	}
	s := &sharedSnapshot{from: n.position.offset, users: 2, ready: make(chan struct{})}
	n.snapshot = s
	n.stats.Snapshots++
	n.workers.Go(func() {
		defer n.releaseSnapshot(s)
		defer close(s.ready)
		s.err = n.capture(s)
	})
	return s
}

func (n *Node) capture(s *sharedSnapshot) (err error) {
	select {
	case <-time.After(time.Duration(n.host.Settings().ReplSyncDelay) * time.Second):
	case <-n.running.Done():
		return n.running.Err()
	}
	s.snapshot, err = n.host.Capture(func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		s.at = n.position
	})
	if err == nil && s.snapshot.Rows() != nil {
		s.at, err = positionOf(s.snapshot.Rows())
	}
	return err
}

func (n *Node) releaseSnapshot(s *sharedSnapshot) {
	n.mu.Lock()
	s.users--
	last := s.users == 0
	if last && n.snapshot == s {
		n.snapshot = nil
	}
	n.mu.Unlock()
	if last && s.snapshot != nil {
		s.snapshot.Close()
	}
}

// sendSnapshot does a full sync, and leaves the connection at the snapshot's offset.
func (rc *replicaConn) sendSnapshot(s *sharedSnapshot, psync bool) error {
	n, start := rc.n, time.Now()
	if err := rc.keepAlive(s.ready); err != nil {
		return err
	}
	if s.err != nil {
		return fmt.Errorf("take a snapshot: %w", s.err)
	}
	n.mu.Lock()
	rc.state, rc.sent = sending, s.at.offset
	n.mu.Unlock()
	if psync {
		if err := rc.writeString(fmt.Sprintf("+FULLRESYNC %s %d\r\n", s.at.id, s.at.offset)); err != nil {
			return err
		}
	}

	write := func(w io.Writer) error {
		return s.snapshot.WriteRDB(w,
			rdb.Aux{Name: streamDBField, Value: strconv.Itoa(max(s.at.db, 0))},
			rdb.Aux{Name: "repl-id", Value: s.at.id},
			rdb.Aux{Name: "repl-offset", Value: strconv.FormatInt(s.at.offset, 10)})
	}
	send := rc.sendSized
	if rc.peer.CapaEOF {
		send = rc.sendMarked
	}
	if err := send(write); err != nil {
		return fmt.Errorf("send the snapshot: %w", err)
	}
	n.log.Info("sent a snapshot", "replica", rc.address(), "took", time.Since(start))
	n.mu.Lock()
	defer n.mu.Unlock()
	rc.state, rc.lastAck = online, time.Now()
	n.settleAckWaitsLocked()
	return nil
}

const streamDBField = "repl-stream-db"

// sendMarked sends an RDB as it is made, between two copies of a random mark.
func (rc *replicaConn) sendMarked(write func(io.Writer) error) error {
	mark := NewID()
	if err := rc.writeString("$EOF:" + mark + "\r\n"); err != nil {
		return err
	}
	if err := write(rc); err != nil {
		return err
	}
	if err := rc.writeString(mark); err != nil || rc.peer.RDBOnly {
		return err
	}
	// Redis looks for the mark at the end of what it has read, so nothing may
	// follow until it has answered.
	rc.n.mu.Lock()
	rc.state, rc.lastAck = online, time.Now()
	rc.n.mu.Unlock()
	select {
	case <-rc.loaded:
		return nil
	case <-rc.ctx.Done():
		return rc.ctx.Err()
	}
}

// sendSized sends an RDB after its length. It makes the RDB twice, the first time
// only to measure it, and so needs neither disk nor memory for it.
func (rc *replicaConn) sendSized(write func(io.Writer) error) error {
	m, measured := byteCounter{ctx: rc.ctx}, make(chan struct{})
	var measureErr error
	go func() {
		defer close(measured)
		measureErr = write(&m)
	}()
	err := rc.keepAlive(measured)
	if err != nil {
		rc.end(err)
	}
	<-measured
	if err != nil || measureErr != nil {
		return cmp.Or(err, measureErr)
	}
	if err := rc.writeString("$" + strconv.FormatInt(m.bytes, 10) + "\r\n"); err != nil {
		return err
	}
	return write(rc)
}

// A byteCounter counts what is written to it, until ctx is done.
type byteCounter struct {
	ctx   context.Context
	bytes int64
}

func (m *byteCounter) Write(p []byte) (int, error) {
	m.bytes += int64(len(p))
	return len(p), m.ctx.Err()
}

// keepAlive sends a newline every second, as Redis does, until ready is closed.
func (rc *replicaConn) keepAlive(ready <-chan struct{}) error {
	for {
		select {
		case <-ready:
			return nil
		case <-rc.ctx.Done():
			return rc.ctx.Err()
		case <-time.After(time.Second):
			if err := rc.writeString("\n"); err != nil {
				return err
			}
		}
	}
}
