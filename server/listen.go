package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/moonsett/moonsett/internal/config"
)

// ListenAndServe is Serve on the addresses that bind, port, tls-port and
// unixsocket give.
func (s *Server) ListenAndServe() error {
	listeners, err := s.listen()
	if err != nil {
		return err
	}
	return s.serve(listeners...)
}

// Serve serves the clients of l, and closes l in the end. It speaks TLS if l has
// the port that tls-port names. It returns nil once the server has stopped and
// closed its data; or an error, if that failed, or the disk did, or l did.
func (s *Server) Serve(l net.Listener) error {
	if err := s.checkTLS(s.config.Load()); err != nil {
		return errors.Join(err, l.Close())
	}
	if s.isSecure(l) {
		l = s.withTLS(l)
	}
	return s.serve(l)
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
		if address, ok := l.Addr().(*net.TCPAddr); ok && !s.isSecure(l) {
			s.port.CompareAndSwap(0, int32(address.Port))
		}
		s.logReady(l)
		if !s.workers.Start(func() { failed <- s.accept(l) }) {
			_ = l.Close() // never used
		}
	}
	s.startServing.Do(func() { close(s.serving) })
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
	cfg := s.config.Load()
	if isRemote(l.Addr()) && !cfg.ProtectedMode && s.access.users.Default().User().Open() && (!s.isSecure(l) || !cfg.RequiresCertificate()) {
		s.log.Warn("anyone who can reach this address may read and change all data: set requirepass or protected-mode",
			"address", l.Addr().String())
	}
	folder, durability := "none", "none: data is lost when the server stops"
	if s.store != nil {
		folder, durability = cfg.Path(cfg.StoreDir), "appendfsync "+cfg.Fsync()
	}
	details := []any{"address", l.Addr().String(), "folder", folder, "durability", durability}
	if cfg.Sentinel.Only {
		details = append(details[:2], "mode", "sentinel")
	}
	if s.isSecure(l) {
		details = append(details, "tls", true)
	}
	s.log.Info("ready to accept connections", details...)
}

func (s *Server) listen() (listeners []net.Listener, err error) {
	cfg := s.config.Load()
	if cfg.Port == 0 && cfg.TLSPort == 0 && cfg.UnixSocket == "" {
		return nil, errors.New("port is 0, so there is nothing to listen on")
	}
	if err := s.checkTLS(cfg); err != nil {
		return nil, err
	}
	if listeners, err = s.openListeners(cfg); err != nil {
		for _, l := range listeners {
			_ = l.Close() // never used
		}
		return nil, err
	}
	if len(listeners) == 0 {
		return nil, errors.New("bind gives no address to listen on")
	}
	for i, l := range listeners {
		if cfg.TCPBacklog > 0 {
			setBacklog(l, cfg.TCPBacklog)
		}
		if s.isSecure(l) {
			listeners[i] = s.withTLS(l)
		}
	}
	return listeners, nil
}

// openListeners returns those that it has opened, even with an error.
func (s *Server) openListeners(cfg *config.Config) (listeners []net.Listener, err error) {
	for _, port := range []int{cfg.Port, cfg.TLSPort} {
		if port == 0 {
			continue
		}
		for _, bind := range cfg.Bind {
			host, optional := strings.CutPrefix(bind, "-")
			l, err := listenTCP(host, port)
			switch {
			case err == nil:
				listeners = append(listeners, l)
			case optional && !errors.Is(err, syscall.EADDRINUSE):
				s.log.Warn("skipping an optional bind address", "error", err)
			default:
				return listeners, fmt.Errorf("bind %s, port %d: %w", host, port, err)
			}
		}
	}
	if cfg.UnixSocket != "" {
		l, err := listenUnix(cfg.Path(cfg.UnixSocket), cfg.UnixSocketPerm)
		if err != nil {
			return listeners, fmt.Errorf("unixsocket: %w", err)
		}
		listeners = append(listeners, l)
	}
	return listeners, nil
}

// listenTCP keeps the two IP versions apart, as Redis does, so that "* ::*" is
// not the same socket twice.
func listenTCP(host string, port int) (net.Listener, error) {
	network := "tcp4"
	if strings.Contains(host, ":") {
		network = "tcp6"
	}
	if host == "*" || host == "::*" {
		host = ""
	}
	return net.Listen(network, net.JoinHostPort(host, strconv.Itoa(port)))
}

// listenUnix replaces a socket that a killed server has left, but no other file.
func listenUnix(path string, mode fs.FileMode) (net.Listener, error) {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		if probe, err := net.Dial("unix", path); err == nil {
			_ = probe.Close() // never used
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(path) // if it stays, listening fails
		}
	}
	if mode == 0 {
		return net.Listen("unix", path)
	}
	// Linux makes the file with the socket's own mode, so it is never open to others.
	restricted := net.ListenConfig{Control: func(_, _ string, socket syscall.RawConn) error {
		return socket.Control(func(fd uintptr) { _ = syscall.Fchmod(int(fd), uint32(mode)) })
	}}
	l, err := restricted.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, mode); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// setBacklog listens again, since Go always asks for the system's largest backlog.
// If that fails, the largest stays.
func setBacklog(l net.Listener, backlog int) {
	if socket, ok := l.(syscall.Conn); ok {
		if raw, err := socket.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { _ = syscall.Listen(int(fd), backlog) })
		}
	}
}

func (s *Server) isSecure(l net.Listener) bool {
	address, ok := l.Addr().(*net.TCPAddr)
	return ok && address.Port != 0 && address.Port == s.config.Load().TLSPort
}

// withTLS gives each connection the certificates that are in force when it comes.
func (s *Server) withTLS(l net.Listener) net.Listener {
	return tls.NewListener(l, &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		settings, _, err := s.network.certificates.load(s.config.Load(), s.log)
		return settings, err
	}})
}

// checkTLS loads the certificates that cfg needs, if any.
func (s *Server) checkTLS(cfg *config.Config) (err error) {
	if cfg.UsesTLS() {
		_, _, err = s.network.certificates.load(cfg, s.log)
	}
	return err
}
