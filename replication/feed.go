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

// effectsGrace is how long the stream stays fit for a real Redis after the last
// word of one, so that it can resume over a broken link.
const effectsGrace = 3 * time.Second

// A Peer is what a client has said with REPLCONF before it asks for the stream.
type Peer struct {
	IP   string
	Port int // zero unless it has announced itself as a replica
	// Streams is set if it can take an RDB of unknown length, and Renames if it
	// can take a new id as it resumes.
	Streams, Renames bool
	RDBOnly          bool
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

// A feed sends the stream to one replica, or to anyone else who asks for it.
type feed struct {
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
	holds          int64 // as a member says; -1 until it does
	lastAck        time.Time
	overSoftSince  time.Time
}

// The states of a feed.
const (
	preparing = "wait_bgsave"
	sending   = "send_bulk"
	online    = "online"
)

// foreign reports whether the reader needs a script's effects: a real Redis, a tool, or
// a release with another Lua.
func (f *feed) foreign() bool { return f.peer.Dialect != Dialect && !f.peer.RDBOnly }

func (f *feed) address() string { return net.JoinHostPort(f.peer.IP, strconv.Itoa(f.peer.Port)) }

// Introduce returns the node's answer to a Moonsett replica's greeting.
func (n *Node) Introduce() string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return fmt.Sprintf("%s %t", n.history.Birth, n.history.Seeded)
}

// Serve takes over nc, unless it fails, and feeds it in the background. In the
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
	f := &feed{n: n, nc: nc, peer: peer, acks: req.PSync, holds: -1, loaded: make(chan struct{}), lastAck: time.Now()}
	f.ctx, f.end = context.WithCancelCause(n.running)
	begin := n.planLocked(f, req)
	if len(n.feeds) == 0 {
		n.lastPing = time.Now()
	}
	n.feeds = append(n.feeds, f)
	if l := n.link.Load(); l != nil && f.foreign() {
		l.requestAck()
	}
	n.workers.Go(func() {
		defer done()
		f.run(begin)
	})
	return nil
}

// planLocked decides how a feed begins.
func (n *Node) planLocked(f *feed, req Request) (begin func() error) {
	has := req.Offset - 1
	if req.PSync && n.canResumeLocked(req.ID, has) && (!f.foreign() || has >= n.position.lastWhole) {
		n.log.Info("a replica resumes", "replica", f.address(), "missing", n.position.offset-has)
		n.stats.PartialSyncs++
		f.state, f.sent = online, has
		reply := "+CONTINUE\r\n"
		if f.peer.Renames {
			reply = "+CONTINUE " + n.position.id + "\r\n"
		}
		return func() error { return f.writeString(reply) }
	}
	if req.PSync && req.ID != "?" {
		n.stats.RefusedPartialSyncs++
	}
	n.log.Info("a replica needs a full sync", "replica", f.address())
	n.stats.FullSyncs++
	snapshot := n.shareSnapshotLocked(f)
	f.state, f.sent = preparing, snapshot.from
	return func() error {
		defer n.releaseSnapshot(snapshot)
		return f.sendSnapshot(snapshot, req.PSync)
	}
}

var errSent = errors.New("it asked for the RDB only")

func (f *feed) run(begin func() error) {
	n := f.n
	stop := context.AfterFunc(f.ctx, func() {
		_ = f.nc.Close() // nothing more is owed to it
		n.mu.Lock()
		defer n.mu.Unlock()
		n.progress.Broadcast()
	})
	listening := make(chan struct{})
	go func() {
		defer close(listening)
		f.end(f.listen())
	}()

	err := begin()
	if err == nil && f.peer.RDBOnly {
		err = errSent
	}
	for err == nil {
		err = f.sendSome()
	}
	f.end(err)
	stop()
	_ = f.nc.Close()
	<-listening

	n.log.Info("a replica has gone", "replica", f.address(), "reason", context.Cause(f.ctx))
	n.mu.Lock()
	defer n.mu.Unlock()
	n.removeFeedLocked(f)
}

// sendSome waits until more of the stream is synced, and sends it.
func (f *feed) sendSome() error {
	n := f.n
	n.mu.Lock()
	for f.ctx.Err() == nil && f.sent >= n.synced {
		n.progress.Wait()
	}
	err := f.ctx.Err()
	if err == nil && f.foreign() && f.sent < n.position.lastWhole {
		err = errors.New("the stream holds a whole script, which only Moonsett can replay")
	}
	var data []byte
	if err == nil {
		data = n.backlog.from(f.sent, n.synced)
		f.sent += int64(len(data))
	}
	n.mu.Unlock()
	if err == nil {
		_, err = f.Write(data)
	}
	return err
}

// Write gives up on a replica that takes nothing for repl-timeout.
func (f *feed) Write(p []byte) (written int, err error) {
	for part := range slices.Chunk(p, blockSize) {
		if err := f.writeBy.renew(f.n.timeout(), f.nc.SetWriteDeadline); err != nil {
			return written, err
		}
		n, err := f.nc.Write(part)
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

func (f *feed) writeString(s string) error {
	_, err := io.WriteString(f, s)
	return err
}

func (n *Node) timeout() time.Duration {
	return time.Duration(n.host.Settings().ReplTimeout) * time.Second
}

// Read takes any input for a sign of life. A Redis that is loading sends newlines.
func (f *feed) Read(p []byte) (int, error) {
	read, err := f.nc.Read(p)
	f.n.mu.Lock()
	defer f.n.mu.Unlock()
	f.lastAck = time.Now()
	return read, err
}

// listen reads what the replica says, until that fails. Nothing is answered,
// since the connection carries the stream.
func (f *feed) listen() error {
	requests := resp.NewReader(f)
	for {
		args, err := requests.Next(resp.Limits{Bulk: 1 << 10, Request: 4 << 10})
		if err != nil {
			return err
		}
		if strings.EqualFold(args[0], "REPLCONF") {
			f.hear(args[1:])
		}
	}
}

func (f *feed) hear(options []string) {
	n := f.n
	n.mu.Lock()
	defer n.mu.Unlock()
	for ; len(options) >= 2; options = options[2:] {
		value, _ := resp.ParseInt(options[1])
		switch strings.ToUpper(options[0]) {
		case "ACK":
			f.acked = max(f.acked, value)
			select {
			case <-f.loaded:
			default:
				close(f.loaded)
			}
		case "FACK":
			f.fsynced, f.syncs = max(f.fsynced, value), true
		case holdsOption:
			f.holds = max(f.holds, value)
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

// enforceLimitsLocked ends the feeds that have fallen silent or too far behind,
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
	for _, f := range slices.Clone(n.feeds) {
		var why error
		if !limit.Allows(n.position.offset-f.sent, &f.overSoftSince) {
			why = errors.New("it passed client-output-buffer-limit")
		} else if f.acks && f.state == online && time.Since(f.lastAck) > n.timeout() {
			why = errors.New("it was silent for repl-timeout")
		}
		if why != nil {
			f.end(why)
			n.removeFeedLocked(f)
			continue
		}
		keep = min(keep, f.sent)
	}
	n.backlog.trim(keep)
}

func (n *Node) removeFeedLocked(f *feed) {
	if i := slices.Index(n.feeds, f); i >= 0 {
		n.feeds = slices.Delete(n.feeds, i, i+1)
		n.lastFeed = time.Now()
		if f.foreign() {
			n.effectsUntil = time.Now().Add(effectsGrace)
		}
		n.settleAckWaitsLocked()
	}
}

func (n *Node) dropFeedsLocked() {
	for _, f := range slices.Clone(n.feeds) {
		f.end(cmp.Or(n.running.Err(), errors.New("the stream has a new id")))
		n.removeFeedLocked(f)
	}
	n.snapshot = nil
}

// countLocked counts the feeds that are online and pass a test.
func (n *Node) countLocked(test func(*feed) bool) (count int) {
	for _, f := range n.feeds {
		if f.state == online && test(f) {
			count++
		}
	}
	return count
}
