package server

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// ListenAndServe is Serve on the addresses that bind and port give.
func (s *Server) ListenAndServe() error {
	listeners, err := s.listen()
	if err != nil {
		return err
	}
	return s.serve(listeners...)
}

// Serve serves the clients of l, and closes l in the end. It returns nil once
// the server has stopped and closed its data; or an error, if that failed, or
// the disk did, or l did.
func (s *Server) Serve(l net.Listener) error { return s.serve(l) }

func (s *Server) serve(listeners ...net.Listener) error {
	failed := make(chan error, len(listeners))
	for _, l := range listeners {
		if address, ok := l.Addr().(*net.TCPAddr); ok {
			s.port.CompareAndSwap(0, int32(address.Port))
		}
		s.logReady(l)
		if !s.workers.start(func() { failed <- s.accept(l) }) {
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
	folder, durability := "none", "none: data is lost when the server stops"
	if cfg := s.config.Load(); s.store != nil {
		folder, durability = cfg.Path(cfg.StoreDir), "appendfsync "+cfg.Fsync()
	}
	s.log.Info("ready to accept connections", "address", l.Addr().String(), "folder", folder, "durability", durability)
}

func (s *Server) listen() (listeners []net.Listener, err error) {
	cfg := s.config.Load()
	if cfg.Port == 0 {
		return nil, errors.New("port is 0, so there is nothing to listen on")
	}
	for _, bind := range cfg.Bind {
		host, optional := strings.CutPrefix(bind, "-")
		l, err := listenTCP(host, cfg.Port)
		switch {
		case err == nil:
			listeners = append(listeners, l)
		case optional && !errors.Is(err, syscall.EADDRINUSE):
			s.log.Warn("skipping an optional bind address", "error", err)
		default:
			for _, l := range listeners {
				_ = l.Close() // never used
			}
			return nil, fmt.Errorf("bind %s, port %d: %w", host, cfg.Port, err)
		}
	}
	if len(listeners) == 0 {
		return nil, errors.New("bind gives no address to listen on")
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

func (s *Server) accept(l net.Listener) error {
	closeListener := func() { _ = l.Close() } // it holds nothing that could be lost
	defer closeListener()
	defer context.AfterFunc(s.draining, closeListener)()
	for {
		nc, err := l.Accept()
		switch {
		case err == nil:
			if !s.workers.start(newConn(s, nc).serve) {
				_ = nc.Close() // never used
			}
		case s.draining.Err() != nil:
			return nil
		case errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE),
			errors.Is(err, syscall.ENOBUFS), errors.Is(err, syscall.ENOMEM):
			// These pass when other clients leave.
			s.log.Warn("cannot accept a connection", "error", err)
			time.Sleep(100 * time.Millisecond)
		default:
			return fmt.Errorf("accept: %w", err)
		}
	}
}

// network is what listeners and connections share.
type network struct {
	certificates certificates
}
