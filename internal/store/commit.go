package store

import (
	"math"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

// A Seq numbers a batch of commits. Batches become durable in order, and the
// zero Seq always is.
type Seq uint64

// A Policy says how durable a commit must be before it is acknowledged.
type Policy int32

// The policies, named after the values of appendfsync.
const (
	Always   Policy = iota // synced
	EverySec               // no more than a second ahead of the disk
	No                     // only not too large a backlog
)

const (
	// maxLag is how far EverySec lets acknowledgements run ahead of the disk.
	maxLag = time.Second
	// idleDelay is how long a batch gathers commits that nobody waits for.
	idleDelay = 20 * time.Millisecond
	// bucketCommitDelay is how long a batch waits for more writers, if there are at least
	// minGroupCommit and a sync takes longer than that. Go's timers are no finer on an idle
	// process.
	bucketCommitDelay = time.Millisecond
	minGroupCommit    = 8
	// quickSync is the time up to which a sync is better made by those who wait for it.
	quickSync = 2 * time.Millisecond
)

type batch struct {
	seq       Seq
	changes   parts
	size      int64 // of the changes
	hookBytes int
	commits   int64
	waiters   int
	opened    time.Time     // when it got its first commit
	done      chan struct{} // closed once it is synced, or never will be
}

func (b *batch) add(changes []byte) {
	b.changes = b.changes.add(changes)
	b.size += int64(len(changes))
}

// A BatchHook adds rows to each batch. It is for state that must commit in step with everything
// else, but would be too costly to write with each commit.
type BatchHook interface {
	// BeforeSeal is called as a batch closes. It calls seal once, with rows to add. If it holds a
	// lock meanwhile that its Appends hold too, the rows describe exactly the commits so far.
	BeforeSeal(seal func(*Changes))
	// AfterSync is called once that batch is on disk.
	AfterSync()
}

// The committer does group commit: it turns many small commits into few synced writes.
//
// Writers add to the open batch while they still hold their key locks, so the
// journal's order agrees with the order of the locks. Then they unlock, and
// only their replies wait. A flush seals the open batch, writes it, and releases
// those replies, while the next batch fills. An event loop flushes for its own
// clients, and the committer's goroutine for everybody else.
//
// Invariants:
//  1. A commit lies within one batch, and a batch is stored whole or not at all.
//  2. synced >= n means that every batch up to n is on disk.
//  3. After a failure, synced never moves again. A failed sync may have lost
//     pages that a second sync would not report, so there is no retry.
//
// Waiting for the disk with the locks held would be simpler, but would limit a
// hot key to one write for each sync.
type committer struct {
	write      func(entry) error // which must not keep the changes
	buffers    *buffers
	policy     atomic.Int32
	hook       atomic.Pointer[BatchHook]
	synced     atomic.Uint64
	wake       chan struct{} // the goroutine is asleep, and the open batch is no longer empty
	syncWanted chan struct{} // someone waits for the open batch
	gathered   chan struct{} // as many wait for it as were expected
	idle       *time.Timer
	failed     chan struct{} // closed once err is set

	commits, waited atomic.Int64 // for Stats

	// flushing is held throughout a flush, and guards changes to these.
	flushing   sync.Mutex
	syncTime   atomic.Int64              // a running mean
	writeBegan atomic.Pointer[time.Time] // nil between writes

	mu      sync.Mutex
	open    *batch
	writing *batch // nil between writes
	err     error
	awake   bool // the goroutine needs no waking
	// released is how many waited for the last batch, and expected how many the open one waits for.
	released, expected int
}

func newCommitter(synced Seq, buffers *buffers, write func(entry) error) *committer {
	c := &committer{
		write:      write,
		buffers:    buffers,
		wake:       make(chan struct{}, 1),
		gathered:   make(chan struct{}, 1),
		syncWanted: make(chan struct{}, 1),
		idle:       time.NewTimer(idleDelay),
		failed:     make(chan struct{}),
		open:       &batch{seq: synced + 1, done: make(chan struct{})},
	}
	c.synced.Store(uint64(synced))
	return c
}

func (c *committer) append(changes []byte) (seq Seq, behind bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	b := c.open
	if c.err != nil {
		return b.seq, true
	}
	if b.size == 0 {
		b.opened = time.Now()
	}
	if !c.awake {
		c.awake = true
		signal(c.wake)
	}
	b.add(changes)
	b.commits++
	behind = b.size > c.buffers.batchSize() ||
		Policy(c.policy.Load()) == EverySec && c.writing != nil && time.Since(c.writing.opened) > maxLag
	return b.seq, behind
}

// latest returns the newest batch that holds a commit.
func (c *committer) latest() Seq {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.open.size == 0 && c.err == nil {
		return c.open.seq - 1
	}
	return c.open.seq
}

// unwritten returns the size of the commits that are not yet synced.
func (c *committer) unwritten() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	size := c.open.size
	if c.writing != nil {
		size += c.writing.size
	}
	return size
}

func (c *committer) waitSafe(seq Seq) error {
	if Policy(c.policy.Load()) == Always {
		return c.waitSynced(seq)
	}
	select {
	case <-c.failed:
		return c.waitSynced(seq)
	default:
		return nil
	}
}

func (c *committer) waitSynced(seq Seq) error {
	for Seq(c.synced.Load()) < seq {
		b, err := c.join(seq)
		if err != nil {
			return err
		}
		if b != nil {
			<-b.done
		}
	}
	return nil
}

// join counts one more waiter for seq, and returns its batch unless that is done.
func (c *committer) join(seq Seq) (*batch, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	b := c.open
	if seq < b.seq {
		return c.writing, c.err
	}
	b.waiters++
	switch b.waiters {
	case 1:
		signal(c.syncWanted)
	case c.expected:
		signal(c.gathered)
	}
	return b, c.err
}

// loop writes batches until stop is closed, and then writes the last one.
func (c *committer) loop(stop <-chan struct{}) {
	for {
		select {
		case <-c.wake:
			before := Seq(c.synced.Load())
			c.gather(stop)
			c.flush(everything)
			c.stayAwakeAfter(before)
		case <-stop:
			c.flush(everything)
			return
		case <-c.failed:
			return
		}
	}
}

// stayAwakeAfter lets the goroutine sleep only if nothing has been committed after seq. Otherwise
// each batch of an event loop would wake it in vain.
func (c *committer) stayAwakeAfter(seq Seq) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.awake = c.open.size > 0 || c.open.seq > seq+1
	if c.awake {
		signal(c.wake)
	}
}

// quick reports whether a flush is likely to end within quickSync.
func (c *committer) quick() bool {
	began := c.writeBegan.Load()
	return time.Duration(c.syncTime.Load()) < quickSync && (began == nil || time.Since(*began) < quickSync)
}

// gather lets commits join the open batch until someone waits for it.
func (c *committer) gather(stop <-chan struct{}) {
	select {
	case <-c.syncWanted:
	default:
		c.idle.Reset(idleDelay)
		defer c.idle.Stop()
		select {
		case <-c.syncWanted:
		case <-c.idle.C:
		case <-stop:
		}
	}
	c.awaitWriters()
	// Let the writers that are ready to run go first. A lone client loses nothing
	// by this.
	runtime.Gosched()
}

// awaitWriters gives the clients of the last batch a moment to come back with their next writes.
// They would otherwise split into halves that take turns, and each would wait for the other's sync.
// On a fast disk that is the better way, since one half works meanwhile.
func (c *committer) awaitWriters() {
	if time.Duration(c.syncTime.Load()) < bucketCommitDelay {
		return
	}
	c.mu.Lock()
	writers := c.released + c.open.waiters
	c.expected = writers - writers/8
	due := writers >= minGroupCommit && c.open.waiters < c.expected
	select {
	case <-c.gathered: // it was meant for the last batch
	default:
	}
	c.mu.Unlock()
	if due {
		c.idle.Reset(bucketCommitDelay)
		defer c.idle.Stop()
		select {
		case <-c.gathered:
		case <-c.idle.C:
		}
	}
}

const everything Seq = math.MaxUint64

// flush seals the open batch and writes it, unless the commits up to seq are synced without that.
func (c *committer) flush(seq Seq) {
	c.flushing.Lock()
	defer c.flushing.Unlock()
	if min(seq, c.latest()) <= Seq(c.synced.Load()) {
		return
	}
	var b *batch
	hook := c.hook.Load()
	if hook != nil {
		(*hook).BeforeSeal(func(more *Changes) { b = c.seal(more.lend()) })
	} else {
		b = c.seal(nil)
	}
	if b == nil {
		return
	}
	start := time.Now()
	c.writeBegan.Store(&start)
	if err := c.write(entry{seq: b.seq, changes: b.changes, hookBytes: b.hookBytes}); err != nil {
		c.fail(err)
	}
	c.writeBegan.Store(nil)
	// One stall must not pass for a slow disk.
	took := min(time.Since(start), 2*quickSync)
	c.syncTime.Add((int64(took) - c.syncTime.Load()) / 8)
	if c.release(b) && hook != nil {
		(*hook).AfterSync()
	}
}

// seal adds some last changes to the open batch, and opens the next. After a
// failure it returns nil.
func (c *committer) seal(last []byte) *batch {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return nil
	}
	b := c.open
	b.add(last)
	b.hookBytes = len(last)
	c.writing = b
	c.open = &batch{seq: b.seq + 1, done: make(chan struct{})}
	select {
	case <-c.syncWanted: // it was meant for b
	default:
	}
	return b
}

// release wakes those who wait for b, and reports whether it counts as synced.
func (c *committer) release(b *batch) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil {
		c.commits.Add(b.commits)
		c.waited.Add(int64(time.Since(b.opened)))
		c.synced.Store(uint64(b.seq))
	}
	c.writing, c.released = nil, b.waiters
	b.changes.recycle()
	b.changes = nil
	close(b.done)
	return c.err == nil
}

// fail stops all further acknowledgements. The first error stands.
func (c *committer) fail(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil {
		c.err = err
		close(c.failed)
		close(c.open.done)
	}
}

func (c *committer) failure() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

// signal leaves a token in ch, unless one is there already.
func signal(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}
