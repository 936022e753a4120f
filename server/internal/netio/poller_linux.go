package netio

import (
	"errors"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const pollerDescriptors = 2

// A poller is a level-triggered epoll of sockets. Any goroutine may change it, and one may wait or park.
//
// To park is to wait through Go's poller, without a thread. Were the epoll itself in Go's poller,
// each event would wake a thread there, parked or not. So Go polls a second epoll, the gate,
// which holds the first and passes on one event for each park.
type poller struct {
	fd     int
	gate   *os.File
	raw    syscall.RawConn // of the gate
	events [256]event
}

type event unix.EpollEvent

func (e event) fd() int { return int(e.Fd) }

func (e event) readiness() (r readiness) {
	const ended = unix.EPOLLERR | unix.EPOLLHUP
	if e.Events&(unix.EPOLLIN|ended) != 0 {
		r |= readable
	}
	if e.Events&(unix.EPOLLOUT|ended) != 0 {
		r |= writable
	}
	return r
}

func newPoller() (*poller, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	p := &poller{fd: fd}
	if err := p.openGate(); err != nil {
		p.interrupt()
		p.close()
		return nil, err
	}
	return p, nil
}

func (p *poller) openGate() error {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return os.NewSyscallError("epoll_create1", err)
	}
	err = errors.Join(unix.SetNonblock(fd, true), unix.EpollCtl(fd, unix.EPOLL_CTL_ADD, p.fd, &unix.EpollEvent{Events: unix.EPOLLONESHOT}))
	p.gate = os.NewFile(uintptr(fd), "epoll")
	if err != nil {
		return os.NewSyscallError("epoll_ctl", err)
	}
	// This fails unless Go's poller has taken the file.
	if err := p.gate.SetReadDeadline(time.Time{}); err != nil {
		return err
	}
	p.raw, err = p.gate.SyscallConn()
	return err
}

// change sets what a socket is polled for.
func (p *poller) change(fd int, from, to readiness) error {
	op, e := unix.EPOLL_CTL_MOD, unix.EpollEvent{Fd: int32(fd)}
	switch {
	case from == 0:
		op = unix.EPOLL_CTL_ADD
	case to == 0:
		op = unix.EPOLL_CTL_DEL // or a hang-up would still be reported
	}
	if to&readable != 0 {
		e.Events |= unix.EPOLLIN
	}
	if to&writable != 0 {
		e.Events |= unix.EPOLLOUT
	}
	return unix.EpollCtl(p.fd, op, fd, &e)
}

// wait returns events that are valid until the next wait. A signal may end it early.
func (p *poller) wait(timeout time.Duration) []event {
	return epollWait(uintptr(p.fd), p.events[:], timeout)
}

func epollWait(fd uintptr, events []event, timeout time.Duration) []event {
	var n uintptr
	var errno syscall.Errno
	if timeout == 0 {
		n, _, errno = syscall.RawSyscall6(unix.SYS_EPOLL_PWAIT, fd, uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0)
	} else {
		n, _, errno = syscall.Syscall6(unix.SYS_EPOLL_PWAIT, fd, uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)),
			uintptr(timeout.Milliseconds()), 0, 0)
	}
	if errno != 0 {
		return nil
	}
	return events[:n]
}

// park returns once there may be an event, or an error after interrupt.
func (p *poller) park() error {
	opened := false
	return p.raw.Read(func(gate uintptr) (done bool) {
		woken := opened
		if !opened {
			opened = true
			// It cannot fail, since both are open.
			_ = unix.EpollCtl(int(gate), unix.EPOLL_CTL_MOD, p.fd, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT})
		}
		// To take an event shuts the gate. If the last park found its event gone, the gate has been
		// open since, and Go's poller may have let the next one go by.
		return len(epollWait(gate, p.events[:1], 0)) > 0 || woken
	})
}

// interrupt ends the present park, and all later ones.
func (p *poller) interrupt() { _ = p.gate.Close() } // it holds nothing that could be lost

// close follows interrupt, once the poller is no longer used.
func (p *poller) close() { _ = unix.Close(p.fd) } // nor does this

// duplicate returns another descriptor for a socket.
func duplicate(socket syscall.Conn) (fd int, err error) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return 0, err
	}
	var failure error
	err = raw.Control(func(original uintptr) { fd, failure = unix.FcntlInt(original, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(err, failure)
}
