package server

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/server/internal/netio"
)

// loadGrace is how long a load may take before clients are told of it.
const loadGrace = 500 * time.Millisecond

// A loadingServer answers clients while the data loads. For loadGrace, or throughout if there
// is nothing to load, it only holds them. Then it refuses with LOADING what Redis would, and
// runs the commands that need no data. Any other request waits. Once the server is serving,
// each client goes on there, with its login and its unanswered input.
//
// A test in admit would be simpler, but a conn needs a keyspace from its first
// moment, and every request would pay for the test.
//
// Its goroutines end with the load, or with the process if that fails.
type loadingServer struct {
	srv    *Server
	places chan struct{} // has a token for each client
	slow   chan struct{} // closed once clients are to be told of the load
}

// serveWhileLoading comes before start. It takes the listeners' clients until that is over.
func (s *Server) serveWhileLoading(listeners []net.Listener) {
	cfg := s.config.Load()
	s.network.port.Store(int32(cfg.Port))
	// This fails if a rule names a command of a Lua plugin. It is then tried again
	// after the load, and until then nobody can log in.
	s.usersReadEarly = s.access.Open(s.log) == nil
	l := &loadingServer{srv: s, places: make(chan struct{}, s.roomWhileLoading(cfg)), slow: make(chan struct{})}
	if hasDataToLoad(cfg) {
		time.AfterFunc(loadGrace, func() { close(l.slow) })
	}
	for _, listener := range listeners {
		s.log.Info("listening while the data loads", "address", listener.Addr().String())
		go l.accept(listener)
	}
}

// hasDataToLoad reports whether there may be a store, or an RDB file to import.
func hasDataToLoad(cfg *config.Config) bool {
	mayExist := func(path string) bool {
		_, err := os.Stat(path)
		return !errors.Is(err, fs.ErrNotExist)
	}
	hasStore := !cfg.Diskless() && mayExist(filepath.Join(cfg.Path(cfg.StoreDir), "FORMAT"))
	return hasStore || !cfg.Sentinel.Only && mayExist(cfg.Path(cfg.DBFilename))
}

// accept leaves clients in the listener's backlog while it has no place for them, and
// after any error.
func (l *loadingServer) accept(listener net.Listener) {
	for !isClosed(l.srv.loaded) {
		l.places <- struct{}{}
		nc, err := listener.Accept()
		if err != nil {
			return
		}
		go func() {
			defer func() { <-l.places }()
			l.receive(listener, nc)
		}()
	}
}

func (l *loadingServer) receive(listener net.Listener, nc net.Conn) {
	s := l.srv
	// Handlers run here without the transaction that would catch a panic.
	defer func() {
		if p := recover(); p != nil {
			s.log.Error("a command panicked while the data loaded", "panic", p, "stack", string(debug.Stack()))
			_ = nc.Close() // nothing is left to lose
		}
	}()
	mayBeDenied := func() bool {
		return s.config.Load().ProtectedMode && netio.IsRemote(nc.RemoteAddr()) && (!s.usersReadEarly || s.access.IsOpen())
	}
	select {
	case <-l.slow:
	case <-s.loaded:
	}
	// An Accept cannot be called off, so each listener's last client comes after the load.
	if isClosed(s.loaded) || mayBeDenied() {
		<-s.network.serving
		s.welcome(s.network.adopt(listener, nc))
		return
	}
	c := &earlyClient{conn: &conn{srv: s, nc: nc, id: s.clients.reserveID(), opened: time.Now()}}
	c.session.Client = c.conn
	c.setProtocol(2)
	if s.usersReadEarly {
		c.resetLogin()
	}
	if !c.shakeHands() || !c.stay() {
		_ = nc.Close() // nothing is left to lose
		return
	}
	<-s.network.serving
	c.enter(s.network.adopt(listener, nc))
}
