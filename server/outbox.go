package server

import (
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/moonsett/moonsett/internal/store"
)

// An outbox is the only writer to a client's socket. It sends bytes in the order
// it was given them, each only once the commit that it depends on is safe.
//
// No caller ever waits for the client, which may well be busy writing the rest
// of its pipeline. What the socket does not take at once is left to a goroutine
// that lives until the queue is empty. If a write fails, or a commit can never
// be safe, the outbox closes the socket and drops everything.
type outbox struct {
	nc       net.Conn
	raw      syscall.RawConn // nil unless nc is a plain socket
	waitSafe func(store.Seq) error
	// allows is asked, with mu held, whether so much output may wait.
	allows  func(unsent int64, overSoftSince *time.Time) bool
	hasHeld atomic.Bool
	drainer sync.WaitGroup

	mu            sync.Mutex
	queue         []byte
	after         store.Seq // what the queue depends on
	draining      bool      // the goroutine is running
	closed        bool
	writing       int // what the goroutine has taken, and yet to write
	overSoftSince time.Time

	// While the connection has replies in hand, pushes are held back. An
	// invalidation must not overtake the reply that it invalidates.
	holding   bool
	held      []byte
	heldAfter store.Seq
}

func (o *outbox) init(nc net.Conn, waitSafe func(store.Seq) error, allows func(int64, *time.Time) bool) {
	o.nc, o.waitSafe, o.allows = nc, waitSafe, allows
	// Not any syscall.Conn: a wrapper that embeds one expects its Write to be used.
	switch socket := nc.(type) {
	case *net.TCPConn:
		o.raw, _ = socket.SyscallConn()
	case *net.UnixConn:
		o.raw, _ = socket.SyscallConn()
	}
}

// send waits until after is safe, and then sends data.
func (o *outbox) send(data []byte, after store.Seq) {
	if len(data) == 0 {
		return
	}
	if err := o.waitSafe(after); err != nil {
		o.fail()
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.draining && !o.closed {
		data = data[o.tryWrite(data):]
	}
	o.enqueueLocked(data, after)
}

// post is send without the wait.
func (o *outbox) post(data []byte, after store.Seq) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.enqueueLocked(data, after)
}

// push is post for other goroutines than the connection's.
func (o *outbox) push(data []byte, after store.Seq) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.holding {
		o.enqueueLocked(data, after)
	} else if len(data) > 0 && o.admitLocked(len(data)) {
		o.held, o.heldAfter = append(o.held, data...), max(o.heldAfter, after)
		o.hasHeld.Store(true)
	}
}

func (o *outbox) holdPushes() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.holding = true
}

func (o *outbox) holdsPushes() bool { return o.hasHeld.Load() }

func (o *outbox) releasePushes() {
	o.mu.Lock()
	defer o.mu.Unlock()
	held := o.held
	if o.holding, o.held = false, nil; held != nil {
		o.hasHeld.Store(false)
		o.enqueueLocked(held, o.heldAfter)
	}
}

// backlog returns the bytes that wait.
func (o *outbox) backlog() int64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.backlogLocked()
}

func (o *outbox) backlogLocked() int64 { return int64(len(o.queue) + o.writing + len(o.held)) }

// fd returns the socket's file descriptor, or -1.
func (o *outbox) fd() int {
	n := -1
	if o.raw != nil {
		_ = o.raw.Control(func(fd uintptr) { n = int(fd) }) // it fails once closed
	}
	return n
}

// admitLocked reports whether more bytes may wait, and fails the outbox if they
// are too many.
func (o *outbox) admitLocked(more int) bool {
	if !o.closed && !o.allows(o.backlogLocked()+int64(more), &o.overSoftSince) {
		o.failLocked()
	}
	return !o.closed
}

// wait waits until the queue has been sent. Nothing may be added meanwhile.
func (o *outbox) wait() { o.drainer.Wait() }

// close waits until the queue has been sent, and refuses anything further.
func (o *outbox) close() {
	o.mu.Lock()
	o.closed = true
	o.mu.Unlock()
	o.drainer.Wait()
}

// tryWrite writes as much as the socket takes without waiting. It leaves errors
// for the write of the remainder to find.
func (o *outbox) tryWrite(data []byte) (n int) {
	if o.raw != nil {
		_ = o.raw.Write(func(fd uintptr) bool {
			n, _ = syscall.Write(int(fd), data)
			return true
		})
	}
	return max(n, 0)
}

func (o *outbox) enqueueLocked(data []byte, after store.Seq) {
	if len(data) == 0 || !o.admitLocked(len(data)) {
		return
	}
	o.queue, o.after = append(o.queue, data...), max(o.after, after)
	if !o.draining {
		o.draining = true
		o.drainer.Go(o.drain)
	}
}

func (o *outbox) drain() {
	for {
		o.mu.Lock()
		data, after := o.queue, o.after
		o.queue, o.writing, o.draining = nil, len(data), len(data) > 0
		o.mu.Unlock()
		if len(data) == 0 {
			return
		}
		err := o.waitSafe(after)
		if err == nil {
			_, err = o.nc.Write(data)
		}
		if err != nil {
			o.fail()
		}
	}
}

func (o *outbox) fail() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.failLocked()
}

func (o *outbox) failLocked() {
	_ = o.nc.Close() // which also ends the connection's reads
	o.queue, o.held, o.closed = nil, nil, true
}
