package migrate

import (
	"bufio"
	"context"
	"errors"
	"io"
	"maps"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// targetIdleTime is how long a connection to a target of MIGRATE is kept for the next.
	targetIdleTime = 10 * time.Second
	maxTargets     = 64
)

// A pool holds those connections, by address.
type pool struct {
	mu   sync.Mutex
	idle map[string]*target
}

type target struct {
	net.Conn
	in   *bufio.Reader
	used time.Time
}

// Connections counts those that are kept open.
func (mg *Migrator) Connections() int { return mg.pool.len() }

// CloseIdle closes those that have not been used for a while.
func (mg *Migrator) CloseIdle() { mg.pool.closeIdle(targetIdleTime) }

// CloseAll closes those that are not in use.
func (mg *Migrator) CloseAll() { mg.pool.closeIdle(0) }

// take returns nil if there is none.
func (p *pool) take(address string) *target {
	p.mu.Lock()
	defer p.mu.Unlock()
	t := p.idle[address]
	delete(p.idle, address)
	return t
}

func (p *pool) keep(address string, t *target) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.idle[address] != nil || len(p.idle) == maxTargets {
		t.Close()
		return
	}
	if p.idle == nil {
		p.idle = map[string]*target{}
	}
	p.idle[address], t.used = t, time.Now()
}

func (p *pool) len() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.idle)
}

func (p *pool) closeIdle(limit time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	maps.DeleteFunc(p.idle, func(_ string, t *target) bool {
		if time.Since(t.used) < limit {
			return false
		}
		t.Close()
		return true
	})
}

var (
	errTargetConnect = errors.New("IOERR error or timeout connecting to the client")
	errTargetWrite   = errors.New("IOERR error or timeout writing to target instance")
	errTargetRead    = errors.New("IOERR error or timeout reading to target instance")
)

// sendToTarget returns the first line of each reply that came. It calls sending before any
// byte leaves. If a kept connection turns out to be closed, the request is repeated.
func (mg *Migrator) sendToTarget(
	ctx context.Context, address string, timeout time.Duration, r *targetRequest, sending func(),
) (replies []string, repeated bool, err error) {
	if t := mg.pool.take(address); t != nil {
		sending()
		replies, closed, err := mg.converse(ctx, t, address, timeout, r)
		if !closed || len(replies) > 0 {
			return replies, false, err
		}
		repeated = true
	}
	dialing, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	nc, err := mg.host.DialTarget(dialing, address)
	if err != nil {
		return nil, repeated, errTargetConnect
	}
	sending()
	replies, _, err = mg.converse(ctx, &target{Conn: nc, in: bufio.NewReader(nc)}, address, timeout, r)
	return replies, repeated, err
}

// converse allows the timeout for each step, so a large key may take longer.
func (mg *Migrator) converse(
	ctx context.Context, t *target, address string, timeout time.Duration, r *targetRequest,
) (replies []string, closed bool, err error) {
	const step = 64 << 10
	stop := context.AfterFunc(ctx, func() { t.Close() })
	fail := func(cause, reply error) ([]string, bool, error) {
		stop()
		t.Close()
		return replies, !errors.Is(cause, os.ErrDeadlineExceeded) && ctx.Err() == nil, reply
	}
	for part := range slices.Chunk(r.Bytes(), step) {
		_ = t.SetDeadline(time.Now().Add(timeout)) // if the socket is closed, the write says so
		if _, err := t.Write(part); err != nil {
			return fail(err, errTargetWrite)
		}
	}
	for len(replies) < r.commands {
		_ = t.SetDeadline(time.Now().Add(timeout))
		reply, err := t.readReply(r.waits)
		if err != nil {
			return fail(err, errTargetRead)
		}
		replies = append(replies, reply)
	}
	if stop() {
		mg.pool.keep(address, t)
	}
	return replies, false, nil
}

// waitAOFReply is the first line of the reply to a WAITAOF that was not refused.
const waitAOFReply = "*2"

// readReply takes a line, or WAITAOF's pair of numbers. With counts, it takes WAIT's number too.
func (t *target) readReply(counts bool) (string, error) {
	line, err := t.in.ReadSlice('\n')
	reply := strings.TrimSpace(string(line))
	for i := 0; reply == waitAOFReply && i < 2 && err == nil; i++ {
		_, err = t.in.ReadSlice('\n')
	}
	if err == nil && reply != "+OK" && reply != waitAOFReply && !strings.HasPrefix(reply, "-") && (!counts || !strings.HasPrefix(reply, ":")) {
		err = io.ErrUnexpectedEOF // whatever that is, it has not stored a key
	}
	return reply, err
}
