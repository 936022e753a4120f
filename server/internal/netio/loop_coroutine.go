package netio

import (
	"iter"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/store"
)

// A need is why a coroutine has yielded.
type need uint8

const (
	needsNothing need = iota // it has ended
	needsInput
	needsSync
	needsLaterTurn
)

// A coroutine is the part of a LoopConn that runs the connection's code. Whoever resumes it owns it
// until it yields. Between resumptions a loop's lists own it, or nobody if it is suspended.
type coroutine struct {
	next    func() (need, bool)
	yield   func(need) bool
	awaited store.Seq     // with needsSync
	turn    atomic.Uint64 // the last that it had on its loop
}

// Start runs work as the connection's coroutine. It begins on a new goroutine, and joins the loop
// at its first AwaitInput. If c is nil, work stays a plain goroutine, and the methods below do nothing.
func (c *LoopConn) Start(work func()) {
	if c == nil {
		go work()
		return
	}
	// It is never stopped from outside: once the socket is closed, work ends by itself.
	c.next, _ = iter.Pull(func(yield func(need) bool) {
		c.yield = yield
		work()
	})
	c.resumeOffLoop()
}

// AwaitInput yields until a Read would not wait. Only the coroutine may call it.
func (c *LoopConn) AwaitInput() {
	if c != nil {
		c.yield(needsInput)
	}
}

// LetOthersRun yields until the loop has run the other requests that have arrived. Replies that go
// out together wake their client once, if it has many connections. Only the coroutine may call it.
func (c *LoopConn) LetOthersRun() {
	if c.onLoop() {
		c.yield(needsLaterTurn)
	}
}

func (c *LoopConn) onLoop() bool {
	if c == nil {
		return false
	}
	turn := c.turn.Load()
	return turn%2 == 1 && turn == c.loop.turn.Load()
}

// LoopSyncs reports whether the connection is on its loop, and that would sync the journal for it.
// A slow disk is left to the store's own goroutine.
func (c *LoopConn) LoopSyncs() bool { return c.onLoop() && c.loop.group.journal.SyncsQuickly() }

// OfferSync yields while the loop syncs the journal up to seq, if it would. The caller must still
// wait for seq afterwards. Only the coroutine may call it.
func (c *LoopConn) OfferSync(seq store.Seq) {
	if c.LoopSyncs() {
		c.awaited = seq
		c.yield(needsSync)
	}
}

// HandOff comes before the connection waits or runs long. It lets the loop go on without it, until
// its next AwaitInput. Any goroutine may call it.
func (c *LoopConn) HandOff() {
	if c != nil && c.loop.handOff(c.turn.Load()) {
		c.loop.group.handOffs.Add(1)
	}
}

// resumeOffLoop resumes the coroutine on a new goroutine.
func (c *LoopConn) resumeOffLoop() {
	c.loop.group.running.Go(func() {
		wants, _ := c.next()
		c.goOn(wants)
	})
}

// goOn follows a yield off the loop. It resumes the coroutine until that has ended or is suspended.
func (c *LoopConn) goOn(wants need) {
	for wants != needsNothing && (wants != needsInput || !c.suspend()) {
		wants, _ = c.next()
	}
}
