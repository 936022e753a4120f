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

// A link is a replica's tie to one primary, through any number of connections.
// Its goroutine owns the fields that are not atomic. That of a node which stands by
// has no address, and no goroutine.
type link struct {
	n       *Node
	address string
	ctx     context.Context
	cancel  context.CancelFunc
	tx      *txn.Tx
	ack     chan struct{} // an acknowledgement is wanted now

	// These are set if a group has chosen the primary: see FollowMember.
	member, stream string
	prove          func(context.Context, net.Conn) (bool, error)
	// ordered is set until the first sync, if an operator has named this primary.
	// Only then does the replica give up its data for nothing.
	ordered bool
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

func newLink(n *Node, address string, ordered bool) *link {
	l := &link{n: n, address: address, ordered: ordered, tx: n.txns.NewTx(), ack: make(chan struct{}, 1)}
	l.ctx, l.cancel = context.WithCancel(n.running)
	l.tx.Replay(l)
	return l
}

// Append makes a link the txn.Stream of its own transactions: their effects are
// the bytes that came from the primary.
func (l *link) Append(rows *store.Changes, _ []txn.Effect) (seq store.Seq, behind bool) {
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

func (l *link) run() {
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

func (l *link) reportTakeover(err error) {
	if l.takeover != nil {
		l.takeover <- err
		l.takeover = nil
	}
}

// An uplink is one connection to the primary.
type uplink struct {
	*link
	nc       net.Conn
	in       *bufio.Reader
	readBy   deadline
	moonsett bool   // the primary is one
	birth    string // if so, from its history, like seeded
	seeded   bool
}

// connect follows the primary for as long as one connection lasts.
func (l *link) connect() error {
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

	u := &uplink{link: l, nc: nc}
	u.in = bufio.NewReaderSize(u, blockSize)
	l.state.Store(int32(handshaking))
	if err := u.greet(port); err != nil {
		return err
	}
	if err := u.synchronize(); err != nil {
		return err
	}
	l.ordered, l.diverged = false, false
	l.refusal.Store(nil)
	follower := l.n.host.Follow(nc, l.tx)
	defer follower.Close()
	l.state.Store(int32(connected))

	var acker sync.WaitGroup
	ctx, cancel := context.WithCancel(l.ctx)
	acker.Go(func() {
		u.acknowledge(ctx)
		hangUp()
	})
	defer acker.Wait()
	defer hangUp()
	defer cancel()
	return u.follow(follower)
}

// Read gives up on a primary that is silent for repl-timeout.
func (u *uplink) Read(p []byte) (int, error) {
	if err := u.readBy.renew(u.n.timeout(), u.nc.SetReadDeadline); err != nil {
		return 0, err
	}
	n, err := u.nc.Read(p)
	u.lastIO.Store(time.Now().UnixNano())
	return n, err
}

func (u *uplink) send(args ...string) error {
	if err := u.nc.SetWriteDeadline(time.Now().Add(u.n.timeout())); err != nil {
		return err
	}
	if _, err := u.nc.Write(encode(args...)); err != nil {
		return fmt.Errorf("send %s: %w", args[0], err)
	}
	return nil
}

func (l *link) requestAck() {
	select {
	case l.ack <- struct{}{}:
	default:
	}
}
