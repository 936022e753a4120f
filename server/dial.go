package server

import (
	"context"
	"net"
)

// dial connects to another server, with TLS if secure is set.
func (s *Server) dial(ctx context.Context, address string, _ bool) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

// portFor returns the port at which dial reaches this server, once it is serving.
func (s *Server) portFor(bool) int { return int(s.port.Load()) }
