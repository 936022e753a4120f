package server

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

// migrateTargets holds those connections, by address.
type migrateTargets struct {
	mu   sync.Mutex
	idle map[string]*migrateTarget
}

type migrateTarget struct {
	net.Conn
	in   *bufio.Reader
	used time.Time
}

// take returns nil if there is none.
func (l *migrateTargets) take(address string) *migrateTarget {
	l.mu.Lock()
	defer l.mu.Unlock()
	t := l.idle[address]
	delete(l.idle, address)
	return t
}

func (l *migrateTargets) keep(address string, t *migrateTarget) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.idle[address] != nil || len(l.idle) == maxTargets {
		t.Close()
		return
	}
	if l.idle == nil {
		l.idle = map[string]*migrateTarget{}
	}
	l.idle[address], t.used = t, time.Now()
}

func (l *migrateTargets) len() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.idle)
}

func (l *migrateTargets) closeIdle(limit time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.idle, func(_ string, t *migrateTarget) bool {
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
func (s *Server) sendToTarget(
	ctx context.Context, address string, timeout time.Duration, r *targetRequest, sending func(),
) (replies []string, repeated bool, err error) {
	if t := s.group.targets.take(address); t != nil {
		sending()
		replies, closed, err := s.converse(ctx, t, address, timeout, r)
		if !closed || len(replies) > 0 {
			return replies, false, err
		}
		repeated = true
	}
	dialing, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	nc, err := s.dial(dialing, address, s.config.Load().TLSCluster)
	if err != nil {
		return nil, repeated, errTargetConnect
	}
	sending()
	replies, _, err = s.converse(ctx, &migrateTarget{Conn: nc, in: bufio.NewReader(nc)}, address, timeout, r)
	return replies, repeated, err
}

// converse allows the timeout for each step, so a large key may take longer.
func (s *Server) converse(
	ctx context.Context, t *migrateTarget, address string, timeout time.Duration, r *targetRequest,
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
		s.group.targets.keep(address, t)
	}
	return replies, false, nil
}

// readReply takes a line, or WAITAOF's pair of numbers. With counts, it takes WAIT's number too.
func (t *migrateTarget) readReply(counts bool) (string, error) {
	line, err := t.in.ReadSlice('\n')
	reply := strings.TrimSpace(string(line))
	for i := 0; reply == "*2" && i < 2 && err == nil; i++ {
		_, err = t.in.ReadSlice('\n')
	}
	if err == nil && reply != "+OK" && reply != "*2" && !strings.HasPrefix(reply, "-") && (!counts || !strings.HasPrefix(reply, ":")) {
		err = io.ErrUnexpectedEOF // whatever that is, it has not stored a key
	}
	return reply, err
}
