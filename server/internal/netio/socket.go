// Package netio moves bytes between a server and others: it listens, dials, reads, and
// sends each reply once the commit behind it is safe. It knows nothing of commands.
package netio

import (
	"io"
	"net"
	"os"
	"syscall"
)

// A Socket reads and writes a plain connection with less ado than package net, since on a
// short request the system calls are most of the work. One goroutine at a time may read,
// and one may write.
type Socket struct {
	nc     net.Conn
	raw    syscall.RawConn // nil unless the connection is a plain one in Go's poller
	looped *LoopConn       // nil unless it is a loop's
	// The callbacks are made once, and pass their data through in and out.
	onReadable, onWritable func(fd uintptr) bool
	in, out                transfer
}

type transfer struct {
	data  []byte
	n     int
	errno syscall.Errno
}

func (s *Socket) attach(nc net.Conn) {
	s.nc = nc
	// Not any syscall.Conn: a wrapper that embeds one expects its own methods to be used.
	switch plain := nc.(type) {
	case *net.TCPConn:
		s.raw, _ = plain.SyscallConn()
	case *net.UnixConn:
		s.raw, _ = plain.SyscallConn()
	case *LoopConn:
		s.looped = plain
	}
	s.onReadable = func(fd uintptr) bool {
		for s.in.errno = syscall.EINTR; s.in.errno == syscall.EINTR; {
			s.in.n, s.in.errno = readNow(fd, s.in.data)
		}
		return s.in.errno != syscall.EAGAIN
	}
	s.onWritable = func(fd uintptr) bool {
		s.out.n, s.out.errno = writeNow(fd, s.out.data)
		return true
	}
}

func (s *Socket) isPlain() bool { return s.raw != nil || s.looped != nil }

// Read implements io.Reader.
func (s *Socket) Read(p []byte) (int, error) {
	if s.raw == nil || len(p) == 0 || len(p) > maxBrief {
		return s.nc.Read(p)
	}
	s.in.data = p
	err := s.raw.Read(s.onReadable)
	s.in.data = nil
	switch {
	case err != nil:
		return 0, err
	case s.in.errno != 0:
		return 0, os.NewSyscallError("read", s.in.errno)
	case s.in.n == 0:
		return 0, io.EOF
	}
	return s.in.n, nil
}

// maxBrief is the most that is copied without telling the scheduler.
const maxBrief = 128 << 10

// TryWrite writes as much as the socket takes without waiting. It leaves errors for the
// write of the remainder to find.
func (s *Socket) TryWrite(data []byte) int {
	data = data[:min(len(data), maxBrief)]
	switch {
	case !s.isPlain() || len(data) == 0:
		return 0
	case s.looped != nil:
		return s.looped.tryWrite(data)
	}
	s.out.data = data
	err := s.raw.Write(s.onWritable)
	s.out.data = nil
	if err != nil || s.out.errno != 0 {
		return 0
	}
	return s.out.n
}

// FD returns the file descriptor, or -1.
func (s *Socket) FD() int {
	if s.looped != nil {
		return s.looped.fd
	}
	n := -1
	if s.raw != nil {
		_ = s.raw.Control(func(fd uintptr) { n = int(fd) }) // it fails once closed
	}
	return n
}

// A StreamConn is a connection that carries the replication stream, through a Socket. Its reads
// and writes are many and short, and each would otherwise wake the runtime's monitor thread.
type StreamConn struct {
	net.Conn
	socket Socket
}

// NewStreamConn wraps nc.
func NewStreamConn(nc net.Conn) *StreamConn {
	c := &StreamConn{Conn: nc}
	c.socket.attach(nc)
	return c
}

func (c *StreamConn) Read(p []byte) (int, error) { return c.socket.Read(p) }

func (c *StreamConn) Write(p []byte) (int, error) {
	n := c.socket.TryWrite(p)
	if n == len(p) {
		return n, nil
	}
	more, err := c.Conn.Write(p[n:])
	return n + more, err
}
