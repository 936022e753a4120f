package netio

import (
	"cmp"
	"errors"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
)

// Loops are a server's event loops. They are safe for concurrent use.
type Loops struct {
	all      []*loop
	journal  Journal
	watchdog watchdog
	running  sync.WaitGroup // the watchdog, and all goroutines that resume connections

	handOffs, stalls atomic.Int64

	mu     sync.Mutex
	closed bool
}

// StartLoops starts so many loops, or none where the system has no epoll. The journal is nil if
// there is no disk. Close must follow, unless there is an error.
func StartLoops(count int, journal Journal) (*Loops, error) {
	g := &Loops{journal: journal}
	g.watchdog.init()
	for range count {
		p, err := newPoller()
		if errors.Is(err, errors.ErrUnsupported) {
			break
		}
		if err != nil {
			g.Close()
			return nil, err
		}
		l := &loop{group: g, poller: p, conns: map[int]*LoopConn{}}
		g.all = append(g.all, l)
		g.running.Go(l.drive)
	}
	g.running.Go(func() { g.watchdog.run(g.all) })
	return g, nil
}

// LoopStats says how many loops there are, and how often they have had to go on without a turn.
type LoopStats struct {
	Loops int
	// HandOffs counts the turns that said they would take long, and Stalls those that did not.
	HandOffs, Stalls int64
}

// Stats returns the counts since the start.
func (g *Loops) Stats() LoopStats {
	return LoopStats{Loops: len(g.all), HandOffs: g.handOffs.Load(), Stalls: g.stalls.Load()}
}

// Descriptors returns how many files the loops keep open.
func (g *Loops) Descriptors() int { return len(g.all) * pollerDescriptors }

// IsPlain reports whether nobody but the caller of Accept has a use for the listener's connections,
// so that a loop may adopt them.
func IsPlain(l net.Listener) bool {
	switch l.(type) {
	case *net.TCPListener, *net.UnixListener:
		return true
	}
	return false
}

// Adopt takes a connection of a plain listener out of Go's poller, and gives it to the loop that
// has the fewest. It returns the *LoopConn that replaces it, or else nc, unchanged.
func (g *Loops) Adopt(nc net.Conn) net.Conn {
	socket, ok := nc.(syscall.Conn)
	g.mu.Lock()
	defer g.mu.Unlock()
	if !ok || g.closed || len(g.all) == 0 {
		return nc
	}
	fd, err := duplicate(socket)
	if err != nil {
		return nc // a goroutine needs no spare descriptor
	}
	l := slices.MinFunc(g.all, func(a, b *loop) int { return cmp.Compare(a.len(), b.len()) })
	c := newLoopConn(l, fd, nc)
	l.add(c)
	_ = nc.Close() // the duplicate keeps the socket open
	return c
}

// Close closes the connections that are left, and waits until their coroutines and the loops have ended.
func (g *Loops) Close() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.closed = true
	for _, l := range g.all {
		l.mu.Lock()
		left := slices.Collect(maps.Values(l.conns))
		l.mu.Unlock()
		for _, c := range left {
			_ = c.Close() // it may be closed already
		}
		l.poller.interrupt()
	}
	close(g.watchdog.stop)
	g.running.Wait()
	for _, l := range g.all {
		l.poller.close()
	}
}
