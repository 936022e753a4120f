package netio

import (
	"errors"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// A park whose event has been taken by another goroutine leaves the gate open.
func TestParkFindsInputThatCameThroughAnOpenGate(t *testing.T) {
	t.Parallel()
	p, err := newPoller()
	if err != nil {
		t.Fatal(err)
	}
	defer p.close()
	defer p.interrupt()
	defer time.AfterFunc(10*time.Second, p.interrupt).Stop()
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = unix.Close(pair[0]), unix.Close(pair[1]) }()
	var openErr error
	err = p.raw.Control(func(gate uintptr) {
		openErr = unix.EpollCtl(int(gate), unix.EPOLL_CTL_MOD, p.fd, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT})
	})
	changeErr := p.change(pair[0], 0, readable)
	_, writeErr := unix.Write(pair[1], []byte("a"))
	if err := errors.Join(err, openErr, changeErr, writeErr); err != nil {
		t.Fatal(err)
	}
	time.Sleep(20 * time.Millisecond) // for Go's poller to see it first
	if err := p.park(); err != nil {
		t.Errorf("it stayed parked: %v", err)
	}
}
