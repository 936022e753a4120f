package netio

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/netip"
	"time"

	"github.com/moonsett/moonsett/internal/config"
)

// A Transport opens listeners and connections as the settings say. It is safe for concurrent use.
type Transport struct {
	settings     func() *config.Config
	log          *slog.Logger
	certificates certificates
}

// NewTransport returns one that asks for the settings each time it needs them.
func NewTransport(settings func() *config.Config, log *slog.Logger) *Transport {
	return &Transport{settings: settings, log: log}
}

// Dial connects to another server, with TLS if secure is set.
func (t *Transport) Dial(ctx context.Context, address string, secure bool) (net.Conn, error) {
	cfg := t.settings()
	dialer := &net.Dialer{KeepAlive: -1, KeepAliveConfig: keepAlive(cfg)}
	if cfg.BindSourceAddr.IsValid() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(cfg.BindSourceAddr, 0))
	}
	if !secure {
		return dialer.DialContext(ctx, "tcp", address)
	}
	_, settings, err := t.certificates.load(cfg, t.log)
	if err != nil {
		return nil, err
	}
	dialer.Timeout = handshakeTime
	return (&tls.Dialer{NetDialer: dialer, Config: settings}).DialContext(ctx, "tcp", address)
}

// KeepAlive applies tcp-keepalive to a connection that has been accepted.
func (t *Transport) KeepAlive(nc net.Conn) {
	if socket, ok := SocketOf(nc).(*net.TCPConn); ok {
		_ = socket.SetKeepAliveConfig(keepAlive(t.settings())) // it fails once closed
	}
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
