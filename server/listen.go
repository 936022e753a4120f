package server

import (
	"errors"
	"net"

	"github.com/moonsett/moonsett/server/internal/netio"
)

// ListenAndServe serves clients on the addresses that bind, port, tls-port and
// unixsocket give. It returns when Serve would.
func (s *Server) ListenAndServe() error {
	listeners, err := s.network.transport.Listen()
	if err != nil {
		return err
	}
	return s.serve(listeners...)
}

// Serve serves the clients of l, and closes l in the end. It speaks TLS if l has
// the port that tls-port names. It returns nil once the server has stopped and
// closed its data; or an error, if that failed, or the disk did, or l did.
func (s *Server) Serve(l net.Listener) error {
	if err := s.network.transport.CheckTLS(s.config.Load()); err != nil {
		return errors.Join(err, l.Close())
	}
	return s.serve(s.network.transport.Wrap(l))
}

func (s *Server) serve(listeners ...net.Listener) error {
	s.network.startWatching.Do(func() {
		if most := s.maxClients(); most < s.config.Load().MaxClients {
			s.log.Warn("maxclients is lowered to fit the limit on open files: raise ulimit -n", "maxclients", most)
		}
		s.workers.Start(func() { s.watchClients(s.draining) })
	})
	failed := make(chan error, len(listeners))
	for _, l := range listeners {
		if address, ok := l.Addr().(*net.TCPAddr); ok && !s.network.transport.IsSecure(l) {
			s.network.port.CompareAndSwap(0, int32(address.Port))
		}
		s.logReady(l)
		if !s.workers.Start(func() { failed <- s.accept(l) }) {
			_ = l.Close() // never used
		}
	}
	s.network.startServing.Do(func() { close(s.network.serving) })
	for {
		select {
		case err := <-failed:
			if err != nil {
				return err
			}
		case <-s.done:
			return s.err
		}
	}
}

func (s *Server) logReady(l net.Listener) {
	cfg, secure := s.config.Load(), s.network.transport.IsSecure(l)
	if netio.IsRemote(l.Addr()) && !cfg.ProtectedMode && s.access.IsOpen() && (!secure || !cfg.RequiresCertificate()) {
		s.log.Warn("anyone who can reach this address may read and change all data: set requirepass or protected-mode",
			"address", l.Addr().String())
	}
	folder, durability := "none", "none: data is lost when the server stops"
	if s.data.Store != nil {
		folder, durability = cfg.Path(cfg.StoreDir), "appendfsync "+cfg.Fsync()
	}
	details := []any{"address", l.Addr().String(), "folder", folder, "durability", durability}
	if cfg.Sentinel.Only {
		details = append(details[:2], "mode", "sentinel")
	}
	if secure {
		details = append(details, "tls", true)
	}
	s.log.Info("ready to accept connections", details...)
}

// portFor returns the port at which others reach this server, once it is serving.
func (s *Server) portFor(secure bool) int {
	if port := s.config.Load().TLSPort; secure && port != 0 {
		return port
	}
	return int(s.network.port.Load())
}
