package server

import (
	"errors"
	"time"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

var errDemoted = errors.New("UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)")

// A blockedCall is a call that waits for keys. Whoever serves it writes the reply
// here, because the connection's goroutine may still be using its own buffer.
type blockedCall struct {
	waiter  *txn.Waiter
	timeout time.Duration
	reply   resp.Buffer
	route   *blockedRoute // nil outside a group
	// hold and claim are set if the reply tells of a hold.
	hold  *command.Hold
	claim *txn.Claim
}

// block makes a call whose handler has blocked wait, from its commit on.
func (c *conn) block(call *command.Call) {
	b := &blockedCall{timeout: call.Wait.Timeout, route: c.blockedRoute()}
	b.reply.SetProtocol(c.reply.Protocol())
	resumed := *call
	session := *call.Session
	name := c.name
	resumed.Reply, resumed.Session = &b.reply, &session
	b.waiter = txn.NewWaiter(session.DB, call.Wait.Keys, func(tx *txn.Tx, key string) bool {
		if c.killed.Load() {
			return false // what it took would be lost
		}
		if c.heldBy(&resumed) != nil {
			tx.Abort(errReadmit)
			return false
		}
		start := time.Now()
		resumed.Tx, b.hold = tx, nil
		served, err := false, errDemoted
		if denial := c.login.Check(&resumed); denial != nil {
			err = denial
		} else if !resumed.Command.Is(command.Write) || !c.srv.replication.IsReplica() || !tx.Replaying() && !c.srv.isReadOnly() {
			err = c.srv.resumeRouted(b.route, &resumed, func() (err error) {
				served, err = b.resume(c.srv, &resumed, key)
				return err
			})
		}
		if err != nil && tx.Aborted() == nil {
			b.reply.Reset()
			b.reply.Error(err.Error())
			c.srv.counters.CountFailure(resumed.Command, dispatcher{c.srv}.logPanic(resumed.Command, err))
		}
		if served && err == nil && resumed.Hold != nil {
			b.hold, b.claim = resumed.Hold, tx.Claim(session.DB, resumed.Hold.Key)
		}
		if served {
			tx.OnCommit(func(store.Seq) { c.out.HoldPushes() }) // the reply comes first
			c.srv.slowLog.Consider(&resumed, c.srv.config.Load(), name, time.Since(start))
		}
		if !served && err == nil {
			return false
		}
		tx.OnCommit(func(store.Seq) { c.answered.Store(true) })
		return true
	})
	b.waiter.Custom, b.waiter.Want = call.Wait.Custom, call.Wait.Want
	call.Tx.Await(b.waiter)
	c.waiting = func() error { return c.awaitKeys(b) }
}

// resume gives the call its turn, and undoes it if the reply does not fit. A plugin's turn
// may come with no write that was admitted, so it is undone too if writes are refused.
func (b *blockedCall) resume(s *Server, call *command.Call, key string) (served bool, err error) {
	b.reply.Reset()
	err = call.Tx.Try(func() (err error) {
		served, err = call.Resume(key)
		if b.reply.Overflowed() {
			return errReplyTooLarge
		}
		if err == nil && call.Wait.Custom && call.Tx.Changed(txn.Step{}) && !s.replication.IsReplica() {
			return s.checkReplicas(s.config.Load())
		}
		return err
	})
	return served, err
}

// awaitKeys waits until the call that has blocked is served, or gives up.
func (c *conn) awaitKeys(b *blockedCall) (err error) {
	deadline := deadlineAfter(b.timeout)
	c.endClaim(func() {})
	c.setWaiter(b.waiter)
	defer c.setWaiter(nil)
	defer c.answered.Store(false)
	defer c.srv.clients.blocked.track(c, b.route)()
	for served, wake := false, b.waiter.Woken(); !served && err == nil; {
		var woken bool
		if woken, err = c.parkInterruptibly(wake, deadline); !woken {
			break
		}
		served, err = c.tx.Resume(b.waiter)
		wake = b.waiter.Woken()
		if p := c.heldBy(&c.call); p != nil {
			wake = p.Over() // its turn is kept until then
		}
	}
	switch {
	case c.tx.Leave(b.waiter):
		c.reply.Append(b.reply.Bytes())
		if b.hold != nil {
			return c.awaitHold(b.hold, b.claim)
		}
	case err != nil:
		return err
	case !c.quitting && b.waiter.Custom:
		c.reply.Null()
	case !c.quitting:
		c.reply.NullArray()
	}
	return nil
}

// deadlineAfter takes zero for never.
func deadlineAfter(timeout time.Duration) <-chan time.Time {
	if timeout == 0 {
		return nil
	}
	return time.After(timeout)
}

func (c *conn) setWaiter(w *txn.Waiter) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waiter = w
}

// An interruption ends a wait early, with an error or as its timeout would.
type interruption chan error

// parkInterruptibly sends the replies so far, and waits for wake, the deadline or unblock.
func (c *conn) parkInterruptibly(wake <-chan struct{}, deadline <-chan time.Time) (woken bool, err error) {
	interrupted := make(interruption, 1)
	c.mu.Lock()
	c.interruption = interrupted
	c.mu.Unlock()

	woken, err = c.parkOn(wake, deadline, interrupted)

	c.mu.Lock()
	defer c.mu.Unlock()
	c.interruption = nil
	if len(interrupted) > 0 {
		return false, <-interrupted
	}
	return woken, err
}

// unblock ends the client's wait with why, or as a timeout if that is nil, and
// reports whether there was one. Any goroutine may call it.
func (c *conn) unblock(why error) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.interruption == nil || c.waiter != nil && !c.waiter.Cancel() {
		return false
	}
	c.interruption <- why
	c.interruption, c.status.blocked = nil, false
	return true
}

// park sends the replies so far, and waits for wake or the deadline. If the
// client hangs up or the server stops first, it sets quitting.
func (c *conn) park(wake <-chan struct{}, deadline <-chan time.Time) {
	_, _ = c.parkOn(wake, deadline, nil) // only an interruption has an error
}

func (c *conn) parkOn(wake <-chan struct{}, deadline <-chan time.Time, interrupted interruption) (woken bool, err error) {
	c.blocked = true
	c.rest(c.flush)
	c.looped.HandOff()
	hungUp, stop := c.watchForHangUp()
	select {
	case <-wake:
		woken = true
	case <-deadline:
	case err = <-interrupted:
	case <-hungUp:
		c.quitting = true
	}
	stop()
	c.out.HoldPushes()
	c.blocked, c.replyStart = false, 0
	c.PublishStatus()
	return woken, err
}

// watchForHangUp reads ahead, which is the only way to learn that the client has
// gone. What it reads is kept for the parser.
func (c *conn) watchForHangUp() (hungUp <-chan struct{}, stop func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		buf := make([]byte, 512)
		for int64(c.readAhead.Len()) <= c.srv.config.Load().ClientQueryBufferLimit {
			n, err := c.nc.Read(buf)
			c.srv.counters.InputBytes.Add(int64(n))
			c.readAhead.Write(buf[:n])
			if err != nil {
				return
			}
		}
	}()
	return done, func() {
		// Errors only mean that the socket is closed.
		_ = c.nc.SetReadDeadline(time.Now())
		<-done
		_ = c.nc.SetReadDeadline(time.Time{})
		if c.srv.draining.Err() != nil {
			_ = c.nc.SetReadDeadline(time.Now())
		}
	}
}
