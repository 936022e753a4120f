// Package connlimit counts and bounds connections, so that they cannot use up the descriptors.
package connlimit

import (
	"net"
	"slices"
	"sync"
	"time"
)

// grace is how long a connection is safe from being closed, so that in a flood each has
// the time to say what it wants.
const grace = 10 * time.Millisecond

// A Set holds open connections. When it is full an old one is closed for each that comes:
// to refuse the new one would let idle ones lock everybody out. It is safe for concurrent
// use, and the zero value has no bound.
type Set struct {
	Max int

	mu sync.Mutex
	// Each is in the order in which they became so.
	idle, busy []*Conn
}

// A Conn is in its set until it is closed.
type Conn struct {
	net.Conn
	set   *Set
	since time.Time // under the set's lock
}

// Add takes in a connection, as an idle one. It may wait a moment for room.
func (s *Set) Add(nc net.Conn) *Conn {
	c := &Conn{Conn: nc, set: s}
	for {
		oldest, age := s.tryAdd(c)
		switch {
		case oldest == nil:
			return c
		case age < grace:
			time.Sleep(grace - age)
		default:
			_ = oldest.Close() // its owner finds out when it reads or writes
		}
	}
}

// tryAdd returns the connection that should make way, if the set is full. That is an idle
// one unless most are busy, as those are whose peers stall in the middle of a request.
func (s *Set) tryAdd(c *Conn) (oldest *Conn, age time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.Max == 0 || len(s.idle)+len(s.busy) < s.Max:
		s.idle, c.since = append(s.idle, c), time.Now()
		return nil, 0
	case len(s.busy) > len(s.idle):
		oldest = s.busy[0]
	default:
		oldest = s.idle[0]
	}
	return oldest, time.Since(oldest.since)
}

// Len returns how many connections are open.
func (s *Set) Len() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.idle) + len(s.busy)
}

// removeLocked reports whether c was in the set.
func (s *Set) removeLocked(c *Conn) bool {
	for _, list := range []*[]*Conn{&s.idle, &s.busy} {
		if i := slices.Index(*list, c); i >= 0 {
			*list = slices.Delete(*list, i, i+1)
			return true
		}
	}
	return false
}

// SetBusy says whether a request is being served.
func (c *Conn) SetBusy(busy bool) {
	s := c.set
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.removeLocked(c) {
		return
	}
	c.since = time.Now()
	if busy {
		s.busy = append(s.busy, c)
	} else {
		s.idle = append(s.idle, c)
	}
}

// Close closes the connection, and frees its place.
func (c *Conn) Close() error {
	err := c.Conn.Close()
	c.set.mu.Lock()
	defer c.set.mu.Unlock()
	c.set.removeLocked(c)
	return err
}

// Listen returns a listener whose connections are each a *Conn of the set.
func (s *Set) Listen(l net.Listener) net.Listener { return listener{l, s} }

type listener struct {
	net.Listener
	set *Set
}

func (l listener) Accept() (net.Conn, error) {
	nc, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return l.set.Add(nc), nil
}
