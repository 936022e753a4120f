package servertest

import (
	"net"
	"net/netip"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// ListenOnLoopback listens on a free port.
func ListenOnLoopback(t *testing.T) net.Listener {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	return l
}

// AlsoServe adds a listener to a server for the rest of the test.
func AlsoServe(t *testing.T, srv *testbed.Embedded, l net.Listener) {
	t.Helper()
	served := make(chan error, 1)
	go func() { served <- srv.Serve(l) }()
	t.Cleanup(func() {
		if closeErr, serveErr := srv.Close(), <-served; closeErr != nil || serveErr != nil {
			t.Errorf("Close returned %v, and Serve %v", closeErr, serveErr)
		}
	})
}

// A FarListener makes itself and its clients seem to have addresses beyond loopback.
type FarListener struct{ net.Listener }

type farConn struct{ *net.TCPConn }

var farAddress = net.TCPAddrFromAddrPort(netip.MustParseAddrPort("192.0.2.1:6379"))

// Addr implements net.Listener.
func (FarListener) Addr() net.Addr { return farAddress }

func (farConn) RemoteAddr() net.Addr { return farAddress }

// Accept implements net.Listener.
func (l FarListener) Accept() (net.Conn, error) {
	nc, err := l.Listener.Accept()
	socket, _ := nc.(*net.TCPConn)
	return farConn{socket}, err
}
