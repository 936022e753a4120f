package replication

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/moonsett/moonsett/internal/resp"
)

// effectsGrace is how long scripts are still sent as effects after a real Redis was last heard of,
// so that it can resume after a broken connection.
const effectsGrace = 3 * time.Second

// A Peer is what a client has said with REPLCONF before it asks for the stream.
type Peer struct {
	IP   string
	Port int // zero unless it has announced itself as a replica
	// CapaEOF is set by "capa eof": it can take an RDB of unknown length. CapaPSync2 is set by "capa
	// psync2": it can take a new replication id as it resumes.
	CapaEOF, CapaPSync2 bool
	RDBOnly             bool
	// Dialect is what a Moonsett has said with its greeting.
	Dialect string
	// Member is its id, if it is in the node's group. It then wants no stream but Stream.
	Member, Stream string
}

// A Request is a SYNC, which is the zero value, or a PSYNC.
type Request struct {
	PSync  bool
	ID     string
	Offset int64 // of the first byte that is wanted, counting from one
}

// A replicaConn is a primary's connection to one replica, or to anyone else who asks for the
// stream.
type replicaConn struct {
	n    *Node
	nc   net.Conn
	peer Peer
	acks bool // it acknowledges what it gets
	ctx  context.Context
	end  context.CancelCauseFunc
	// loaded is closed at the first acknowledgement.
	loaded  chan struct{}
	writeBy deadline

	// Guarded by the node's mutex.
	state          string // as INFO shows it
	sent           int64  // the backlog keeps all that follows
	acked, fsynced int64
	syncs          bool  // it has a disk, and says what is on it
	holds          int64 // the offset that a group's member would keep in a crash; -1 until it says
	lastAck        time.Time
	overSoftSince  time.Time
}

// The states of a replicaConn.
const (
	preparing = "wait_bgsave"
	sending   = "send_bulk"
	online    = "online"
)

// needsEffects reports whether the reader needs a script's effects: a real Redis, a tool, or
// a release with another Lua.
func (rc *replicaConn) needsEffects() bool { return rc.peer.Dialect != Dialect && !rc.peer.RDBOnly }

func (rc *replicaConn) address() string {
	return net.JoinHostPort(rc.peer.IP, strconv.Itoa(rc.peer.Port))
}

// GreetingReply returns the node's answer to a Moonsett replica's greeting.
func (n *Node) GreetingReply() string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return fmt.Sprintf("%s %t", n.history.Origin, n.history.Seeded)
}

// Serve takes over nc, unless it fails, and sends it the stream in the background. In the
// end it closes nc and calls done.
func (n *Node) Serve(nc net.Conn, peer Peer, req Request, done func()) error {
	if !n.IsReplica() && !n.txns.Streaming() {
		if err := n.exclusively(n.startStream); err != nil {
			return err
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case n.running.Err() != nil:
		return errors.New("ERR The server is shutting down")
	case n.failover != nil:
		return errors.New("NOMASTERLINK Can't SYNC while failing over")
	case peer.Stream != "" && (peer.Stream != n.position.id || n.IsReplica()):
		return errors.New("NOMASTERLINK This is not the primary that the group has chosen, or not yet")
	case n.IsStale() || n.backlog == nil:
		return errors.New("NOMASTERLINK Can't SYNC while not connected with my master")
	}
	rc := &replicaConn{n: n, nc: nc, peer: peer, acks: req.PSync, holds: -1, loaded: make(chan struct{}), lastAck: time.Now()}
	rc.ctx, rc.end = context.WithCancelCause(n.running)
	begin := n.planLocked(rc, req)
	if len(n.replicas) == 0 {
		n.lastPing = time.Now()
	}
	n.replicas = append(n.replicas, rc)
	if l := n.link.Load(); l != nil && rc.needsEffects() {
		l.requestAck()
	}
	n.workers.Go(func() {
		defer done()
		rc.serve(begin)
	})
	return nil
}

// planLocked chooses between a partial and a full sync, and returns the function that begins it.
func (n *Node) planLocked(rc *replicaConn, req Request) (begin func() error) {
	has := req.Offset - 1
	if req.PSync && n.canResumeLocked(req.ID, has) && (!rc.needsEffects() || has >= n.position.lastScriptEnd) {
		n.log.Info("a replica resumes", "replica", rc.address(), "missing", n.position.offset-has)
		n.stats.PartialSyncs++
		rc.state, rc.sent = online, has
		reply := "+CONTINUE\r\n"
		if rc.peer.CapaPSync2 {
			reply = "+CONTINUE " + n.position.id + "\r\n"
		}
		return func() error { return rc.writeString(reply) }
	}
	if req.PSync && req.ID != "?" {
		n.stats.RefusedPartialSyncs++
	}
	n.log.Info("a replica needs a full sync", "replica", rc.address())
	n.stats.FullSyncs++
	snapshot := n.shareSnapshotLocked(rc)
	rc.state, rc.sent = preparing, snapshot.from
	return func() error {
		defer n.releaseSnapshot(snapshot)
		return rc.sendSnapshot(snapshot, req.PSync)
	}
}

var errSent = errors.New("it asked for the RDB only")

func (rc *replicaConn) serve(begin func() error) {
	n := rc.n
	stop := context.AfterFunc(rc.ctx, func() {
		_ = rc.nc.Close() // nothing more is owed to it
		n.mu.Lock()
		defer n.mu.Unlock()
		n.progress.Broadcast()
	})
	listening := make(chan struct{})
	go func() {
		defer close(listening)
		rc.end(rc.readAcks())
	}()

	err := begin()
	if err == nil && rc.peer.RDBOnly {
		err = errSent
	}
	for err == nil {
		err = rc.sendSome()
	}
	rc.end(err)
	stop()
	_ = rc.nc.Close()
	<-listening

	n.log.Info("a replica has gone", "replica", rc.address(), "reason", context.Cause(rc.ctx))
	n.mu.Lock()
	defer n.mu.Unlock()
	n.removeReplicaLocked(rc)
}

// sendSome waits until more of the stream is synced, and sends it.
func (rc *replicaConn) sendSome() error {
	n := rc.n
	n.mu.Lock()
	for rc.ctx.Err() == nil && rc.sent >= n.synced {
		n.progress.Wait()
	}
	err := rc.ctx.Err()
	if err == nil && rc.needsEffects() && rc.sent < n.position.lastScriptEnd {
		err = errors.New("the stream holds a whole script, which only Moonsett can replay")
	}
	var data []byte
	if err == nil {
		data = n.backlog.from(rc.sent, n.synced)
		rc.sent += int64(len(data))
	}
	n.mu.Unlock()
	if err == nil {
		_, err = rc.Write(data)
	}
	return err
}

// Write gives up on a replica that takes nothing for repl-timeout.
func (rc *replicaConn) Write(p []byte) (written int, err error) {
	for part := range slices.Chunk(p, blockSize) {
		if err := rc.writeBy.renew(rc.n.timeout(), rc.nc.SetWriteDeadline); err != nil {
			return written, err
		}
		n, err := rc.nc.Write(part)
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

func (rc *replicaConn) writeString(s string) error {
	_, err := io.WriteString(rc, s)
	return err
}

func (n *Node) timeout() time.Duration {
	return time.Duration(n.host.Settings().ReplTimeout) * time.Second
}

// Read reads from the replica, and counts any input as a sign of life. A Redis that is loading
// sends newlines.
func (rc *replicaConn) Read(p []byte) (int, error) {
	read, err := rc.nc.Read(p)
	rc.n.mu.Lock()
	defer rc.n.mu.Unlock()
	rc.lastAck = time.Now()
	return read, err
}

// readAcks reads what the replica says, until that fails. Nothing is answered,
// since the connection carries the stream.
func (rc *replicaConn) readAcks() error {
	requests := resp.NewReader(rc)
	for {
		args, err := requests.Next(resp.Limits{Bulk: 1 << 10, Request: 4 << 10})
		if err != nil {
			return err
		}
		if strings.EqualFold(args[0], "REPLCONF") {
			rc.handleReplconf(args[1:])
		}
	}
}

func (rc *replicaConn) handleReplconf(options []string) {
	n := rc.n
	n.mu.Lock()
	defer n.mu.Unlock()
	for ; len(options) >= 2; options = options[2:] {
		value, _ := resp.ParseInt(options[1])
		switch strings.ToUpper(options[0]) {
		case "ACK":
			rc.acked = max(rc.acked, value)
			select {
			case <-rc.loaded:
			default:
				close(rc.loaded)
			}
		case "FACK":
			rc.fsynced, rc.syncs = max(rc.fsynced, value), true
		case holdsOption:
			rc.holds = max(rc.holds, value)
			n.confirmLocked()
		case wantEffects:
			wanted := n.wantsEffectsLocked()
			n.effectsUntil = time.Now().Add(effectsGrace)
			if l := n.link.Load(); l != nil && !wanted {
				l.requestAck() // which passes it on
			}
		}
	}
	n.settleAckWaitsLocked()
}

// enforceLimitsLocked ends the replicas' connections that have fallen silent or too far behind,
// and trims the backlog to what the others and repl-backlog-size need.
func (n *Node) enforceLimitsLocked() {
	if n.backlog == nil {
		return
	}
	cfg := n.host.Settings()
	limit := cfg.OutputLimit("replica")
	if limit.Hard > 0 {
		// A replica that has just resumed may be a whole backlog behind.
		limit.Hard = max(limit.Hard, cfg.ReplBacklogSize+2*blockSize)
	}
	keep := min(n.position.offset-cfg.ReplBacklogSize, n.synced)
	for _, rc := range slices.Clone(n.replicas) {
		var why error
		if !limit.Allows(n.position.offset-rc.sent, &rc.overSoftSince) {
			why = errors.New("it passed client-output-buffer-limit")
		} else if rc.acks && rc.state == online && time.Since(rc.lastAck) > n.timeout() {
			why = errors.New("it was silent for repl-timeout")
		}
		if why != nil {
			rc.end(why)
			n.removeReplicaLocked(rc)
			continue
		}
		keep = min(keep, rc.sent)
	}
	n.backlog.trim(keep)
}

func (n *Node) removeReplicaLocked(rc *replicaConn) {
	if i := slices.Index(n.replicas, rc); i >= 0 {
		n.replicas = slices.Delete(n.replicas, i, i+1)
		n.lastReplica = time.Now()
		if rc.needsEffects() {
			n.effectsUntil = time.Now().Add(effectsGrace)
		}
		n.settleAckWaitsLocked()
	}
}

func (n *Node) dropReplicasLocked() {
	for _, rc := range slices.Clone(n.replicas) {
		rc.end(cmp.Or(n.running.Err(), errors.New("the stream has a new id")))
		n.removeReplicaLocked(rc)
	}
	n.snapshot = nil
}

// countLocked counts the replicas that are online and pass a test.
func (n *Node) countLocked(test func(*replicaConn) bool) (count int) {
	for _, rc := range n.replicas {
		if rc.state == online && test(rc) {
			count++
		}
	}
	return count
}
