package netio

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/moonsett/moonsett/internal/config"
)

// handshakeTime is how long the other end may take over a TLS handshake.
const handshakeTime = 10 * time.Second

// CheckTLS loads the certificates that cfg needs, if any.
func (t *Transport) CheckTLS(cfg *config.Config) (err error) {
	if cfg.UsesTLS() {
		_, _, err = t.certificates.load(cfg, t.log)
	}
	return err
}

// IsSecure reports whether l has the port that tls-port names.
func (t *Transport) IsSecure(l net.Listener) bool {
	address, ok := l.Addr().(*net.TCPAddr)
	return ok && address.Port != 0 && address.Port == t.settings().TLSPort
}

// Wrap adds TLS to a listener that is secure. Each connection gets the certificates that
// are in force when it comes.
func (t *Transport) Wrap(l net.Listener) net.Listener {
	if !t.IsSecure(l) {
		return l
	}
	return tls.NewListener(l, &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		settings, _, err := t.certificates.load(t.settings(), t.log)
		return settings, err
	}})
}

// Handshake starts TLS on a connection that has it.
func Handshake(ctx context.Context, nc net.Conn) error {
	secure, ok := nc.(*tls.Conn)
	if !ok {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, handshakeTime)
	defer cancel()
	return secure.HandshakeContext(ctx)
}

// SocketOf returns the connection beneath TLS, or else nc.
func SocketOf(nc net.Conn) net.Conn {
	if secure, ok := nc.(*tls.Conn); ok {
		return secure.NetConn()
	}
	return nc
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
		c.accept, c.dial = accept, dial
	}
	return c.accept, c.dial, nil
}
