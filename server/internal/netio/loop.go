package netio

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/store"
)

const (
	// gatherPolls is how often a loop looks for more requests before it syncs.
	gatherPolls = 3
	// spinTime is how long a busy loop polls before it sleeps. To be woken costs about as much,
	// and half of that falls on the client.
	spinTime = 30 * time.Microsecond
	// napTime is how long a loop sleeps on its own thread, before it parks.
	napTime = time.Millisecond
)

// A Journal is what loops sync. *store.Store is one, and documents the methods.
type Journal interface {
	SyncsQuickly() bool
	SyncNow(store.Seq)
}

// A loop is an event loop. It runs its connections as coroutines, and syncs the journal for them,
// so that a request wakes no other thread.
//
// The goroutine that runs a loop is its driver. It goes round these steps:
//  1. Resume each connection that has input. It reads once, runs its requests, and yields, either
//     for more input or because its replies wait for a sync.
//  2. Poll again, up to gatherPolls times, so that one sync serves more clients.
//  3. Sync the journal, and resume those that waited for it. They send their replies.
//
// Each resumption, and each sync, is a turn. Any turn can be handed off: a new driver goes on with
// the loop, and the old one stays with that turn, and ends after it. A connection hands off before
// it waits or runs long, and the watchdog does so for a turn that takes long unannounced.
//
// Invariants:
//  1. A turn is ended once, by its driver or by a hand-off, so there is one driver at a time.
//  2. The driver touches what it owns only between turns, and waits there only for input.
//  3. A connection behaves the same off the loop as on it. So a hand-off is never wrong, and one
//     that is missing costs only time.
//
// A goroutine for each connection would be simpler, but spends more on waking threads than on requests.
type loop struct {
	group  *Loops
	poller *poller
	// turn counts the beginnings and ends of turns, so it is odd during one.
	turn atomic.Uint64
	// bypassed is set by the watchdog while connections are to get no turns.
	bypassed atomic.Bool

	// The driver owns these.
	ready     []*LoopConn
	resumed   int // how many of ready
	unsynced  []*LoopConn
	polls     int  // since the first of unsynced
	busy      bool // its last wait for input was short
	scheduler scheduler

	mu    sync.Mutex
	conns map[int]*LoopConn // by descriptor
}

// drive runs the loop until it is closed, or is handed off.
func (l *loop) drive() {
	for driving := true; driving; {
		switch {
		case l.resumed < len(l.ready):
			l.resumed++
			driving = l.resume(l.ready[l.resumed-1])
		case len(l.unsynced) == 0:
			driving = l.awaitInput()
		case l.polls < gatherPolls && l.poll(0):
			l.polls++
		default:
			driving = l.sync()
		}
	}
}

// resume gives a connection a turn, and reports whether the caller is still the driver.
func (l *loop) resume(c *LoopConn) bool {
	if l.bypassed.Load() {
		c.resumeOffLoop()
		return true
	}
	turn := l.beginTurn()
	c.turn.Store(turn)
	wants, _ := c.next()
	if !l.endTurn(turn) {
		c.goOn(wants)
		return false
	}
	switch {
	case wants == needsSync:
		l.unsynced = append(l.unsynced, c)
	case wants == needsLaterTurn, wants == needsInput && !c.suspend():
		l.ready = append(l.ready, c)
	}
	return true
}

// sync takes a turn for the journal, and reports whether the caller is still the driver.
func (l *loop) sync() bool {
	l.clearReady()
	waiting := l.unsynced
	l.unsynced, l.polls = nil, 0
	var latest store.Seq
	for _, c := range waiting {
		latest = max(latest, c.awaited)
	}
	turn := l.beginTurn()
	l.group.journal.SyncNow(latest)
	if !l.endTurn(turn) {
		for _, c := range waiting {
			c.resumeOffLoop()
		}
		return false
	}
	l.ready, l.unsynced = waiting, l.ready
	return true
}

func (l *loop) beginTurn() uint64 {
	turn := l.turn.Add(1)
	l.group.watchdog.rouse()
	return turn
}

// endTurn reports false if the turn has been ended already.
func (l *loop) endTurn(turn uint64) bool { return l.turn.CompareAndSwap(turn, turn+1) }

// handOff starts a new driver, unless the turn is over. Any goroutine may call it.
func (l *loop) handOff(turn uint64) bool {
	taken := turn%2 == 1 && l.endTurn(turn)
	if taken {
		l.group.running.Go(l.drive)
	}
	return taken
}

// awaitInput reports false once the loop is closed.
//
// Waiting on its own thread is the quickest way to the next request, but keeps a processor from
// other goroutines. So the driver does that only briefly, and only while there is one to spare.
func (l *loop) awaitInput() bool {
	if l.poll(0) {
		return true
	}
	start := time.Now()
	found := l.scheduler.hasSpareProcessor() && (l.busy && l.spin(start) || l.poll(napTime))
	l.busy = found && time.Since(start) < 2*spinTime
	return found || l.poller.park() == nil
}

func (l *loop) spin(start time.Time) (found bool) {
	for !found && time.Since(start) < spinTime {
		found = l.poll(0)
	}
	return found
}

// poll fills ready, and wakes the goroutines whose sockets are ready. It reports whether anything happened.
func (l *loop) poll(timeout time.Duration) bool {
	l.clearReady()
	events := l.poller.wait(timeout)
	for _, e := range events {
		if c := l.find(e.fd()); c != nil && c.notify(e.readiness()) {
			l.ready = append(l.ready, c)
		}
	}
	return len(events) > 0
}

func (l *loop) clearReady() {
	clear(l.ready)
	l.ready, l.resumed = l.ready[:0], 0
}

// find may return a newer connection than the one that an event was for. That one only reads in vain.
func (l *loop) find(fd int) *LoopConn {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.conns[fd]
}

func (l *loop) add(c *LoopConn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.conns[c.fd] = c
}

func (l *loop) remove(c *LoopConn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.conns, c.fd)
}

func (l *loop) len() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.conns)
}
