package replication

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
)

// The pause before a replica connects again grows from one to the other.
const (
	firstRetry   = 50 * time.Millisecond
	slowestRetry = time.Second
)

// A linkState is how far a replica has got with its primary.
type linkState int32

const (
	disconnected linkState = iota
	handshaking
	syncing
	connected
)

// A primaryLink is a replica's link to one primary, through any number of connections. Its
// goroutine owns the fields that are not atomic. That of a node which stands by has no address, and
// no goroutine.
type primaryLink struct {
	n       *Node
	address string
	ctx     context.Context
	cancel  context.CancelFunc
	tx      *txn.Tx
	ack     chan struct{} // an acknowledgement is wanted now

	// These are set if a group has chosen the primary: see FollowMember.
	member, stream string
	prove          func(context.Context, net.Conn) (bool, error)
	// byOperator is set until the first sync, if an operator has named this primary. Only then may
	// an empty primary replace the replica's data.
	byOperator bool
	// diverged is set if a command could not be applied, so that only a full
	// sync will do.
	diverged bool
	// takeover, if set, has the primary-to-be promoted, and gets the outcome.
	takeover chan error
	// atCommit is what the transaction under way does to the stream.
	atCommit func()

	state       atomic.Int32
	refusal     atomic.Pointer[error] // why the primary's data is not wanted
	lastIO      atomic.Int64          // in Unix nanoseconds
	downSince   atomic.Int64          // likewise; zero if it has never been up
	loadedBytes atomic.Int64
	totalBytes  atomic.Int64 // -1 if unknown
}

func newPrimaryLink(n *Node, address string, byOperator bool) *primaryLink {
	l := &primaryLink{n: n, address: address, byOperator: byOperator, tx: n.txns.NewTx(), ack: make(chan struct{}, 1)}
	l.ctx, l.cancel = context.WithCancel(n.running)
	l.tx.Replay(l)
	return l
}

// Append implements txn.Stream for the transactions that apply the primary's commands. Their
// effects are the bytes that came from the primary.
func (l *primaryLink) Append(rows *store.Changes, _ []txn.Effect) (seq store.Seq, behind bool) {
	n, atCommit := l.n, l.atCommit
	l.atCommit = nil
	if atCommit == nil && rows.Len() == 0 {
		return 0, false
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	// A command that holds no slot can outlive its link.
	if atCommit != nil && n.link.Load() == l {
		atCommit()
	}
	return n.commitLocked(rows)
}

func (l *primaryLink) maintain() {
	lastErr, began := "", time.Now()
	for pause := firstRetry; ; pause = min(2*pause, slowestRetry) {
		err := l.connect()
		reached := linkState(l.state.Swap(int32(disconnected)))
		if reached == connected {
			l.downSince.Store(time.Now().UnixNano())
			pause, lastErr = firstRetry, ""
		}
		l.reportTakeover(err)
		if l.ctx.Err() != nil {
			return
		}
		if err.Error() != lastErr {
			lastErr = err.Error()
			l.n.log.Warn("no link to the primary", "primary", l.address, "reason", err)
		}
		switch {
		case l.member == "" || reached >= syncing:
		case time.Since(began) < slowestRetry:
			pause = firstRetry / 4 // the primary is about to begin its term, and may need this replica for that
		default:
			pause = min(pause, slowestRetry/4) // these calls tell a primary that has lost its disk that it was one
		}
		retry := time.After(pause)
		if errors.Is(err, errEmptySnapshot) {
			retry = nil // it would cost the primary a snapshot each time
		}
		select {
		case <-retry:
		case <-l.ctx.Done():
			return
		}
	}
}

func (l *primaryLink) reportTakeover(err error) {
	if l.takeover != nil {
		l.takeover <- err
		l.takeover = nil
	}
}

// A primaryConn is one connection to the primary.
type primaryConn struct {
	*primaryLink
	nc       net.Conn
	in       *bufio.Reader
	readBy   deadline
	moonsett bool   // the primary is one
	origin   string // if so, from its history, like seeded
	seeded   bool
}

// connect follows the primary for as long as one connection lasts.
func (l *primaryLink) connect() error {
	port, err := l.n.host.Port(l.ctx)
	if err != nil {
		return err
	}
	dialing, stopDialing := context.WithTimeout(l.ctx, l.n.timeout())
	nc, err := l.n.host.Dial(dialing, l.address)
	stopDialing()
	if err != nil {
		return err
	}
	hangUp := func() { _ = nc.Close() } // the primary is owed nothing
	defer hangUp()
	defer context.AfterFunc(l.ctx, hangUp)()

	pc := &primaryConn{primaryLink: l, nc: nc}
	pc.in = bufio.NewReaderSize(pc, blockSize)
	l.state.Store(int32(handshaking))
	if err := pc.greet(port); err != nil {
		return err
	}
	if err := pc.synchronize(); err != nil {
		return err
	}
	l.byOperator, l.diverged = false, false
	l.refusal.Store(nil)
	follower := l.n.host.Follow(nc, l.tx)
	defer follower.Close()
	l.state.Store(int32(connected))

	var acker sync.WaitGroup
	ctx, cancel := context.WithCancel(l.ctx)
	acker.Go(func() {
		pc.acknowledge(ctx)
		hangUp()
	})
	defer acker.Wait()
	defer hangUp()
	defer cancel()
	return pc.follow(follower)
}

// Read gives up on a primary that is silent for repl-timeout.
func (pc *primaryConn) Read(p []byte) (int, error) {
	if err := pc.readBy.renew(pc.n.timeout(), pc.nc.SetReadDeadline); err != nil {
		return 0, err
	}
	n, err := pc.nc.Read(p)
	pc.lastIO.Store(time.Now().UnixNano())
	return n, err
}

func (pc *primaryConn) send(args ...string) error {
	if err := pc.nc.SetWriteDeadline(time.Now().Add(pc.n.timeout())); err != nil {
		return err
	}
	if _, err := pc.nc.Write(encode(args...)); err != nil {
		return fmt.Errorf("send %s: %w", args[0], err)
	}
	return nil
}

func (l *primaryLink) requestAck() {
	select {
	case l.ack <- struct{}{}:
	default:
	}
}
