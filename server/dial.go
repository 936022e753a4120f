package server

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/moonsett/moonsett/internal/config"
)

// handshakeTime is how long the other end may take over a TLS handshake.
const handshakeTime = 10 * time.Second

// dial connects to another server, with TLS if secure is set.
func (s *Server) dial(ctx context.Context, address string, secure bool) (net.Conn, error) {
	cfg := s.config.Load()
	dialer := &net.Dialer{KeepAlive: -1, KeepAliveConfig: keepAlive(cfg)}
	if cfg.BindSourceAddr.IsValid() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(cfg.BindSourceAddr, 0))
	}
	if !secure {
		return dialer.DialContext(ctx, "tcp", address)
	}
	_, settings, err := s.network.certificates.load(cfg, s.log)
	if err != nil {
		return nil, err
	}
	dialer.Timeout = handshakeTime
	return (&tls.Dialer{NetDialer: dialer, Config: settings}).DialContext(ctx, "tcp", address)
}

// portFor returns the port at which dial reaches this server, once it is serving.
func (s *Server) portFor(secure bool) int {
	if port := s.config.Load().TLSPort; secure && port != 0 {
		return port
	}
	return int(s.port.Load())
}

// keepAlive gives up on a silent peer after twice tcp-keepalive, as Redis does.
func keepAlive(cfg *config.Config) net.KeepAliveConfig {
	const probes, longest = 3, 32767 // seconds; Linux refuses more
	seconds := min(cfg.TCPKeepAlive, longest)
	return net.KeepAliveConfig{
		Enable: seconds > 0, Count: probes,
		Idle: time.Duration(seconds) * time.Second, Interval: time.Duration(max(seconds/probes, 1)) * time.Second,
	}
}

// certificates keeps what the tls-* settings last named, so that the files are
// read only when those change.
type certificates struct {
	mu           sync.Mutex
	source       config.TLS
	accept, dial *tls.Config
}

func (c *certificates) load(cfg *config.Config, log *slog.Logger) (accept, dial *tls.Config, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.accept == nil || c.source != cfg.TLS {
		if accept, dial, err = cfg.LoadTLS(log); err != nil {
			return nil, nil, err
		}
		c.source = cfg.TLS
		c.accept = accept
		c.dial = dial
	}
	return c.accept, c.dial, nil
}
