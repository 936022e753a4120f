package server

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// A hold's time runs from its commit, but its client is told only once that is safe. So the
// connection waits for this before it goes on, with a claim that keeps the key from others.
// If half of the time has gone by then, it runs the request again.
//
// That wait would cost a pipeline a sync for each hold. A long hold does without it, unless its
// client has been blocked. Should it end before it is safe, the connection is closed.

// longHold is more than a disk or a replica that is merely slow ever takes.
const longHold = 5 * time.Second

// holds is what a connection keeps of those that it has yet to tell of.
type holds struct {
	// claim is the present request's, if it has one, and lag is how long its last run took to be safe.
	claim *txn.Claim
	lag   time.Duration
	// waitSafe leaves the long holds alone, whose replies may be sent much later.
	waitSafe func(store.Seq) error

	mu   sync.Mutex
	long []holdEnd // in the order of their commits
}

type holdEnd struct {
	seq store.Seq
	at  time.Time
}

var errHoldEnded = errors.New("a hold has ended before it was safe")

// confirmHold is for a client's call that has replied with a hold.
func (c *conn) confirmHold(call *command.Call) {
	hold := call.Hold
	if c.muted {
		return
	}
	if hold.TTL >= longHold {
		call.Tx.OnCommit(func(seq store.Seq) { c.holds.expect(holdEnd{seq, hold.Since.Add(hold.TTL)}) })
		return
	}
	claim := call.Tx.Claim(call.Session.DB, hold.Key)
	c.waiting = func() error { return c.awaitHold(hold, claim) }
}

// awaitHold takes the reply back unless the hold is safe in good time.
func (c *conn) awaitHold(hold *command.Hold, claim *txn.Claim) error {
	c.endClaim(func() {}) // that of the run before
	c.holds.claim = claim
	c.prepareToWait(c.tx.Seen())
	if c.holds.waitSafe(c.tx.Seen()) != nil {
		c.kill()
		return nil
	}
	lag, retry := time.Since(hold.Since).Truncate(time.Millisecond), &c.session.Retry
	if lag <= hold.TTL/2+retry.Slack {
		return nil
	}
	c.reply.Truncate(c.replyStart)
	if c.quitting {
		return nil
	}
	// One stall earns no slack. But where every commit takes that long, no run would do without.
	*retry = command.Retry{Claims: true, Slack: 2 * min(lag, c.holds.lag)}
	c.holds.lag = lag
	return errReadmit
}

// endClaim ends the request's claim, if it has one, and then calls tell before the next waiter's turn.
func (c *conn) endClaim(tell func()) {
	claim := c.holds.claim
	if claim == nil {
		return
	}
	c.holds.claim = nil
	claim.End()
	tell()
	claim.PassOn(c.tx.BeforeDelay)
}

// tellOfHold ends a request. The reply of one with a claim waits for no later request.
func (c *conn) tellOfHold() {
	c.session.Retry, c.holds.lag = command.Retry{}, 0
	c.endClaim(func() {
		c.PublishStatus()
		c.flush()
	})
}

func (h *holds) expect(end holdEnd) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.long = append(h.long, end)
}

// checking makes a wait for replies fail if a long hold among them has ended meanwhile.
func (h *holds) checking(waitSafe func(store.Seq) error) func(store.Seq) error {
	h.waitSafe = waitSafe
	return func(seq store.Seq) error {
		err := waitSafe(seq)
		h.mu.Lock()
		defer h.mu.Unlock()
		h.long = slices.DeleteFunc(h.long, func(end holdEnd) bool {
			if end.seq <= seq && time.Now().After(end.at) {
				err = errHoldEnded
			}
			return end.seq <= seq
		})
		return err
	}
}
