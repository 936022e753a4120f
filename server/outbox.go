package server

import (
	"math"
	"net"
	"slices"
	"sync"
	"sync/atomic"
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
//
// Long data is kept rather than copied: see [byteQueue.Write].
type outbox struct {
	nc net.Conn
	socket
	waitSafe func(store.Seq) error
	// allows is asked, with mu held, whether so much output may wait.
	allows  func(unsent int64, overSoftSince *time.Time) bool
	drainer sync.WaitGroup
	// unsent counts what is queued, held or being written. It changes under mu.
	unsent atomic.Int64
	// lastWrite is when the goroutine last got anywhere, in Unix nanoseconds.
	lastWrite atomic.Int64
	ignored   atomic.Int64 // what has been pushed since then

	mu            sync.Mutex
	queue         byteQueue
	after         store.Seq // what the queue depends on
	draining      bool      // the goroutine is running, or a courier has the parcel
	closed        bool
	overSoftSince time.Time
	// eased, if set, is closed when unsent has come down to easeAt.
	eased  chan struct{}
	easeAt int64

	// The parcel goes ahead of the queue. Its courier owns it while draining is set.
	parcel      []byte
	parcelAfter store.Seq

	// While the connection has replies in hand, pushes are held back. An
	// invalidation must not overtake the reply that it invalidates.
	holding   bool
	held      byteQueue
	heldAfter store.Seq
}

func (o *outbox) init(nc net.Conn, waitSafe func(store.Seq) error, allows func(int64, *time.Time) bool) {
	o.nc = nc
	o.waitSafe = waitSafe
	o.allows = allows
	o.socket.init(nc)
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

// maxParcel is the most that is left to a courier, and so to stay allocated.
const maxParcel = 1 << 10

// entrust is send, but leaves the wait to a courier if it can.
func (o *outbox) entrust(c *courier, data []byte, after store.Seq) {
	o.mu.Lock()
	fits := !o.draining && !o.closed && o.raw != nil && len(data) <= maxParcel
	if fits {
		o.draining = true
		o.parcel = append(o.parcel[:0], data...)
		o.parcelAfter = after
		o.drainer.Add(1)
	}
	o.mu.Unlock()
	if fits {
		c.add(o)
	} else {
		o.send(data, after)
	}
}

// deliver is the courier's part. What it cannot write at once, it leaves to the goroutine.
func (o *outbox) deliver() {
	defer o.drainer.Done()
	var rest []byte
	if o.waitSafe(o.parcelAfter) == nil {
		rest = o.parcel[o.tryWrite(o.parcel):]
	} else {
		o.fail()
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.draining = len(rest)+o.queue.Len() > 0; o.draining {
		o.drainer.Go(func() {
			if o.write(rest) != nil {
				o.fail()
			}
			o.drain()
		})
	}
}

// post is send without the wait.
func (o *outbox) post(data []byte, after store.Seq) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.enqueueLocked(data, after)
}

// push is post for other goroutines than the connection's. It returns how much had
// been pushed before, since the client last took anything.
func (o *outbox) push(data []byte, after store.Seq) (ignored int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.holding {
		o.enqueueLocked(data, after)
	} else if o.admitLocked(len(data)) {
		o.held.Write(data)
		o.heldAfter = max(o.heldAfter, after)
	}
	return min(o.ignored.Add(int64(len(data))), o.backlog()) - int64(len(data))
}

func (o *outbox) holdPushes() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.holding = true
}

func (o *outbox) holdsPushes() bool { return o.held.Len() > 0 }

func (o *outbox) releasePushes() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.holding = false
	for o.held.Len() > 0 {
		o.queueLocked(o.held.take(math.MaxInt), o.heldAfter)
	}
}

// backlog returns the bytes that wait.
func (o *outbox) backlog() int64 { return o.unsent.Load() }

// below returns a channel that is closed once no more than so many bytes wait. It
// takes the place of any earlier one.
func (o *outbox) below(bytes int64) <-chan struct{} {
	o.mu.Lock()
	defer o.mu.Unlock()
	eased := make(chan struct{})
	o.eased, o.easeAt = eased, bytes
	o.releaseLocked(0)
	return eased
}

// releaseLocked takes bytes off the backlog.
func (o *outbox) releaseLocked(bytes int64) {
	// What was being written when the outbox failed is off already.
	o.unsent.Store(max(o.backlog()-bytes, 0))
	if o.eased != nil && o.backlog() <= o.easeAt {
		close(o.eased)
		o.eased = nil
	}
}

// admitLocked adds bytes to the backlog, and reports whether they are to be kept.
// It fails the outbox if they are too many.
func (o *outbox) admitLocked(more int) bool {
	if more == 0 || o.closed {
		return false
	}
	if !o.allows(o.unsent.Add(int64(more)), &o.overSoftSince) {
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

func (o *outbox) enqueueLocked(data []byte, after store.Seq) {
	if o.admitLocked(len(data)) {
		o.queueLocked(data, after)
	}
}

func (o *outbox) queueLocked(data []byte, after store.Seq) {
	o.queue.Write(data)
	o.after = max(o.after, after)
	if !o.draining {
		o.draining = true
		o.drainer.Go(o.drain)
	}
}

func (o *outbox) drain() {
	// All that is queued at one moment waits for one commit. To ask afresh for
	// each chunk would be to wait for a new sync each time.
	var after store.Seq
	for written, covered := 0, 0; ; covered -= written {
		o.mu.Lock()
		o.releaseLocked(int64(written))
		if covered <= 0 {
			covered, after = o.queue.Len(), o.after
		}
		data := o.queue.take(covered)
		o.draining = len(data) > 0
		o.mu.Unlock()
		if written = len(data); written == 0 {
			return
		}
		if o.waitSafe(after) != nil || o.write(data) != nil {
			o.fail()
		}
	}
}

// write goes in pieces, so that a slow reader can be told from one that has stopped.
func (o *outbox) write(data []byte) error {
	const piece = 256 << 10
	for part := range slices.Chunk(data, piece) {
		if _, err := o.nc.Write(part); err != nil {
			return err
		}
		o.lastWrite.Store(time.Now().UnixNano())
		o.ignored.Store(0)
	}
	return nil
}

func (o *outbox) fail() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.failLocked()
}

func (o *outbox) failLocked() {
	// This also ends the connection's reads. To close TLS would be to wait for the client.
	_ = socketOf(o.nc).Close()
	o.closed = true
	o.queue.clear()
	o.held.clear()
	o.releaseLocked(o.backlog())
}
