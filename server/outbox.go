package server

import (
	"net"
	"sync"
	"syscall"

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
	drainer  sync.WaitGroup

	mu       sync.Mutex
	queue    []byte
	after    store.Seq // what the queue depends on
	draining bool      // the goroutine is running
	closed   bool
}

func (o *outbox) init(nc net.Conn, waitSafe func(store.Seq) error) {
	o.nc, o.waitSafe = nc, waitSafe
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
	if len(data) == 0 || o.closed {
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
		o.queue, o.draining = nil, len(data) > 0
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
	_ = o.nc.Close() // which also ends the connection's reads
	o.mu.Lock()
	defer o.mu.Unlock()
	o.queue, o.closed = nil, true
}
