package netio

import (
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

// A readiness is a set of the ways in which a socket can be ready.
type readiness uint8

const (
	readable readiness = 1 << iota
	writable
)

// A LoopConn is a net.Conn whose socket a loop polls, in place of Go's poller. One goroutine at a
// time may read, and one may write.
type LoopConn struct {
	// These never change.
	loop          *loop
	fd            int
	local, remote net.Addr

	coroutine

	// mu is held during each system call, so none can meet a descriptor that has been reused.
	mu        sync.Mutex
	closed    bool
	suspended bool // the coroutine awaits input
	in, out   direction
	// polled is what the loop polls for. It is cut back only at an event that nobody waits for.
	polled readiness
}

// A direction is the reading or the writing side of a LoopConn.
type direction struct {
	readiness
	waiting bool          // a goroutine waits on woken
	woken   chan struct{} // gets a token when it should look again
	expired bool          // the deadline has passed
	timer   *time.Timer   // for one that is still to come
}

func newLoopConn(l *loop, fd int, original net.Conn) *LoopConn {
	return &LoopConn{
		loop: l, fd: fd, local: original.LocalAddr(), remote: original.RemoteAddr(),
		in:  direction{readiness: readable, woken: make(chan struct{}, 1)},
		out: direction{readiness: writable, woken: make(chan struct{}, 1)},
	}
}

// Read implements net.Conn.
func (c *LoopConn) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	n, err := c.transfer(&c.in, readNow, p)
	if n == 0 && err == nil {
		return 0, io.EOF
	}
	return n, err
}

// Write implements net.Conn.
func (c *LoopConn) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		var n int
		n, err = c.transfer(&c.out, writeNow, p[written:])
		written += n
	}
	return written, err
}

// transfer makes a call that moves bytes, once the socket is ready for it.
func (c *LoopConn) transfer(d *direction, call func(uintptr, []byte) (int, syscall.Errno), p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		if err := c.failureLocked(d); err != nil {
			return 0, err
		}
		switch n, errno := call(uintptr(c.fd), p[:min(len(p), maxBrief)]); errno {
		case 0:
			return n, nil
		case syscall.EAGAIN:
			c.awaitLocked(d)
		case syscall.EINTR:
		default:
			return 0, errno
		}
	}
}

// tryWrite writes as much as the socket takes without waiting.
func (c *LoopConn) tryWrite(p []byte) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.failureLocked(&c.out) != nil {
		return 0
	}
	n, errno := writeNow(uintptr(c.fd), p)
	if errno != 0 {
		return 0
	}
	return n
}

func (c *LoopConn) failureLocked(d *direction) error {
	switch {
	case c.closed:
		return net.ErrClosed
	case d.expired:
		return os.ErrDeadlineExceeded
	}
	return nil
}

// awaitLocked blocks the calling goroutine until it should try again, and unlocks meanwhile.
func (c *LoopConn) awaitLocked(d *direction) {
	d.waiting = true
	c.pollForLocked(c.polled | d.readiness)
	c.mu.Unlock()
	c.HandOff()
	<-d.woken
	c.mu.Lock()
}

// suspend follows a yield for input. It reports false if the coroutine must go on at once.
func (c *LoopConn) suspend() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.failureLocked(&c.in) != nil {
		return false
	}
	c.suspended = true
	c.pollForLocked(c.polled | readable)
	return true
}

// notify passes on an event, and reports whether the driver is to resume the coroutine.
func (c *LoopConn) notify(ready readiness) (resume bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	unwanted := ready
	if ready&readable != 0 && c.suspended {
		c.suspended, resume = false, true
		unwanted &^= readable
	}
	for _, d := range [...]*direction{&c.in, &c.out} {
		if ready&d.readiness != 0 && d.wake() {
			unwanted &^= d.readiness
		}
	}
	c.pollForLocked(c.polled &^ unwanted)
	return resume
}

// wake reports whether a goroutine was waiting.
func (d *direction) wake() bool {
	was := d.waiting
	if was {
		d.waiting = false
		signal(d.woken)
	}
	return was
}

// interruptLocked makes whoever waits on one side look again.
func (c *LoopConn) interruptLocked(d *direction) {
	d.wake()
	if d == &c.in && c.suspended {
		c.suspended = false
		c.resumeOffLoop()
	}
}

// pollForLocked closes the connection if the system has no memory to poll it.
func (c *LoopConn) pollForLocked(wanted readiness) {
	if wanted == c.polled || c.closed {
		return
	}
	if c.loop.poller.change(c.fd, c.polled, wanted) != nil {
		_ = c.closeLocked() // its reads and writes report that
		return
	}
	c.polled = wanted
}

// Close implements net.Conn.
func (c *LoopConn) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.closeLocked()
}

func (c *LoopConn) closeLocked() error {
	if c.closed {
		return net.ErrClosed
	}
	c.closed = true
	if c.polled != 0 {
		// Closing alone would leave it in the poller while a forked child still has the socket.
		_ = c.loop.poller.change(c.fd, c.polled, 0) // a removal needs no memory
	}
	for _, d := range [...]*direction{&c.in, &c.out} {
		d.stopTimer()
		c.interruptLocked(d)
	}
	c.loop.remove(c)
	return syscall.Close(c.fd)
}

// CloseWrite ends the writing side, as that of a net.TCPConn does.
func (c *LoopConn) CloseWrite() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return net.ErrClosed
	}
	return syscall.Shutdown(c.fd, syscall.SHUT_WR)
}

// LocalAddr implements net.Conn.
func (c *LoopConn) LocalAddr() net.Addr { return c.local }

// RemoteAddr implements net.Conn.
func (c *LoopConn) RemoteAddr() net.Addr { return c.remote }

// SetDeadline implements net.Conn.
func (c *LoopConn) SetDeadline(t time.Time) error {
	if err := c.SetReadDeadline(t); err != nil {
		return err
	}
	return c.SetWriteDeadline(t)
}

// SetReadDeadline implements net.Conn.
func (c *LoopConn) SetReadDeadline(t time.Time) error { return c.setDeadline(&c.in, t) }

// SetWriteDeadline implements net.Conn.
func (c *LoopConn) SetWriteDeadline(t time.Time) error { return c.setDeadline(&c.out, t) }

func (c *LoopConn) setDeadline(d *direction, t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return net.ErrClosed
	}
	d.stopTimer()
	d.expired = false
	switch left := time.Until(t); {
	case t.IsZero():
	case left <= 0:
		c.expireLocked(d)
	default:
		var timer *time.Timer
		timer = time.AfterFunc(left, func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			if d.timer == timer {
				c.expireLocked(d)
			}
		})
		d.timer = timer
	}
	return nil
}

func (c *LoopConn) expireLocked(d *direction) {
	d.expired = true
	c.interruptLocked(d)
}

func (d *direction) stopTimer() {
	if d.timer != nil {
		d.timer.Stop()
		d.timer = nil
	}
}
