package netio

import (
	"math"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/store"
)

// An Outbox is the only writer to a client's socket. It sends bytes in the order
// it was given them, each only once the commit that it depends on is safe.
//
// No caller ever waits for the client, which may well be busy writing the rest
// of its pipeline. What the socket does not take at once is left to a goroutine
// that lives until the queue is empty. If a write fails, or a commit can never
// be safe, the outbox closes the socket and drops everything.
//
// Long data is kept rather than copied: see [Queue.Write].
type Outbox struct {
	Socket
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
	queue         Queue
	after         store.Seq // what the queue depends on
	draining      bool      // the goroutine is running, or a flusher has the deferred reply
	closed        bool
	overSoftSince time.Time
	// eased, if set, is closed when unsent has come down to easeAt.
	eased  chan struct{}
	easeAt int64

	// A deferred reply goes ahead of the queue. Its flusher owns it while draining is set.
	deferred      []byte
	deferredAfter store.Seq

	// While the connection has replies in hand, pushes are held back. An
	// invalidation must not overtake the reply that it invalidates.
	holding   bool
	held      Queue
	heldAfter store.Seq
}

// Init must come first. waitSafe waits for a commit, and allows applies the client's limits.
func (o *Outbox) Init(nc net.Conn, waitSafe func(store.Seq) error, allows func(int64, *time.Time) bool) {
	o.attach(nc)
	o.waitSafe, o.allows = waitSafe, allows
}

// Send waits until after is safe, and then sends data.
func (o *Outbox) Send(data []byte, after store.Seq) {
	if len(data) == 0 {
		return
	}
	if err := o.waitSafe(after); err != nil {
		o.Fail()
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.draining && !o.closed {
		data = data[o.TryWrite(data):]
	}
	o.enqueueLocked(data, after)
}

// maxDeferred is the most that is left to a flusher. Its buffer stays allocated.
const maxDeferred = 1 << 10

// SendLater has f send data once after is safe. If data is long, or other output waits, it
// does nothing and reports false.
func (o *Outbox) SendLater(f *Flusher, data []byte, after store.Seq) bool {
	o.mu.Lock()
	fits := !o.draining && !o.closed && o.isPlain() && len(data) <= maxDeferred
	if fits {
		o.draining = true
		o.deferred = append(o.deferred[:0], data...)
		o.deferredAfter = after
		o.drainer.Add(1)
	}
	o.mu.Unlock()
	if fits {
		f.add(o)
	}
	return fits
}

// flush sends the deferred reply. What it cannot write at once, it leaves to the goroutine.
func (o *Outbox) flush() {
	defer o.drainer.Done()
	var rest []byte
	if o.waitSafe(o.deferredAfter) == nil {
		rest = o.deferred[o.TryWrite(o.deferred):]
	} else {
		o.Fail()
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.draining = len(rest)+o.queue.Len() > 0; o.draining {
		o.drainer.Go(func() {
			if o.write(rest) != nil {
				o.Fail()
			}
			o.drain()
		})
	}
}

// Enqueue returns at once, and has data sent once after is safe.
func (o *Outbox) Enqueue(data []byte, after store.Seq) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.enqueueLocked(data, after)
}

// Push queues data that answers no request. Any goroutine may call it. It returns how
// much had been pushed before, since the client last took anything.
func (o *Outbox) Push(data []byte, after store.Seq) (ignored int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.holding {
		o.enqueueLocked(data, after)
	} else if o.admitLocked(len(data)) {
		o.held.Write(data)
		o.heldAfter = max(o.heldAfter, after)
	}
	return min(o.ignored.Add(int64(len(data))), o.Backlog()) - int64(len(data))
}

// HoldPushes keeps pushes back until ReleasePushes.
func (o *Outbox) HoldPushes() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.holding = true
}

// HoldsPushes reports whether any have been kept back.
func (o *Outbox) HoldsPushes() bool { return o.held.Len() > 0 }

// ReleasePushes queues the pushes that were kept back, and lets later ones through.
func (o *Outbox) ReleasePushes() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.holding = false
	for o.held.Len() > 0 {
		o.queueLocked(o.held.Take(math.MaxInt), o.heldAfter)
	}
}

// Backlog returns the bytes that wait.
func (o *Outbox) Backlog() int64 { return o.unsent.Load() }

// LastWrite returns when the client last took any of a backlog, in Unix nanoseconds.
func (o *Outbox) LastWrite() int64 { return o.lastWrite.Load() }

// Below returns a channel that is closed once no more than so many bytes wait. It
// takes the place of any earlier one.
func (o *Outbox) Below(bytes int64) <-chan struct{} {
	o.mu.Lock()
	defer o.mu.Unlock()
	eased := make(chan struct{})
	o.eased, o.easeAt = eased, bytes
	o.releaseLocked(0)
	return eased
}

// releaseLocked takes bytes off the backlog.
func (o *Outbox) releaseLocked(bytes int64) {
	// What was being written when the outbox failed is off already.
	o.unsent.Store(max(o.Backlog()-bytes, 0))
	if o.eased != nil && o.Backlog() <= o.easeAt {
		close(o.eased)
		o.eased = nil
	}
}

// admitLocked adds bytes to the backlog, and reports whether they are to be kept.
// It fails the outbox if they are too many.
func (o *Outbox) admitLocked(more int) bool {
	if more == 0 || o.closed {
		return false
	}
	if !o.allows(o.unsent.Add(int64(more)), &o.overSoftSince) {
		o.failLocked()
	}
	return !o.closed
}

// Wait waits until the queue has been sent. Nothing may be added meanwhile.
func (o *Outbox) Wait() { o.drainer.Wait() }

// Close waits until the queue has been sent, and refuses anything further.
func (o *Outbox) Close() {
	o.mu.Lock()
	o.closed = true
	o.mu.Unlock()
	o.drainer.Wait()
}

func (o *Outbox) enqueueLocked(data []byte, after store.Seq) {
	if o.admitLocked(len(data)) {
		o.queueLocked(data, after)
	}
}

func (o *Outbox) queueLocked(data []byte, after store.Seq) {
	o.queue.Write(data)
	o.after = max(o.after, after)
	if !o.draining {
		o.draining = true
		o.drainer.Go(o.drain)
	}
}

func (o *Outbox) drain() {
	// All that is queued at one moment waits for one commit. To ask afresh for
	// each chunk would be to wait for a new sync each time.
	var after store.Seq
	for written, covered := 0, 0; ; covered -= written {
		o.mu.Lock()
		o.releaseLocked(int64(written))
		if covered <= 0 {
			covered, after = o.queue.Len(), o.after
		}
		data := o.queue.Take(covered)
		o.draining = len(data) > 0
		o.mu.Unlock()
		if written = len(data); written == 0 {
			return
		}
		if o.waitSafe(after) != nil || o.write(data) != nil {
			o.Fail()
		}
	}
}

// write goes in pieces, so that a slow reader can be told from one that has stopped.
func (o *Outbox) write(data []byte) error {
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

// Fail closes the socket, and drops all output. Any goroutine may call it.
func (o *Outbox) Fail() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.failLocked()
}

func (o *Outbox) failLocked() {
	// This also ends the connection's reads. To close TLS would be to wait for the client.
	_ = SocketOf(o.nc).Close()
	o.closed = true
	o.queue.clear()
	o.held.clear()
	o.releaseLocked(o.Backlog())
}
