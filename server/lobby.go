package server

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/txn/command"
)

// loadGrace is how long a load may take before clients are told of it.
const loadGrace = 500 * time.Millisecond

// A lobby answers clients while the data loads. For loadGrace, or throughout if there is
// nothing to load, it only holds them. Then it refuses with LOADING what Redis
// would, and runs INFO, HELLO, SELECT and lobbyCommands. Any other request waits.
// Once the server is serving, each client goes on there, with its login and its
// unanswered input.
//
// A test in Admit would be simpler, but a conn needs a keyspace from its first
// moment, and every request would pay for the test.
//
// Its goroutines end with the load, or with the process if that fails.
type lobby struct {
	srv    *Server
	places chan struct{} // has a token for each client
	slow   chan struct{} // closed once clients are to be told of the load
}

// openLobby comes before start. It takes the listeners' clients until that is over.
func (s *Server) openLobby(listeners []net.Listener) {
	cfg := s.config.Load()
	s.port.Store(int32(cfg.Port))
	// This fails if a rule names a command of a Lua plugin. It is then tried again
	// after the load, and until then nobody can log in.
	s.usersReadEarly = s.access.open(s, cfg) == nil
	l := &lobby{srv: s, places: make(chan struct{}, s.lobbyRoom(cfg)), slow: make(chan struct{})}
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

// accept leaves clients in the listener's backlog while the lobby is full, and
// after any error.
func (l *lobby) accept(listener net.Listener) {
	for !isClosed(l.srv.loaded) {
		l.places <- struct{}{}
		nc, err := listener.Accept()
		if err != nil {
			return
		}
		go func() {
			defer func() { <-l.places }()
			l.receive(nc)
		}()
	}
}

func (l *lobby) receive(nc net.Conn) {
	s := l.srv
	// Handlers run here without the transaction that would catch a panic.
	defer func() {
		if p := recover(); p != nil {
			s.log.Error("a command panicked while the data loaded", "panic", p, "stack", string(debug.Stack()))
			_ = nc.Close() // nothing is left to lose
		}
	}()
	mayBeDenied := func() bool {
		return s.config.Load().ProtectedMode && isRemote(nc.RemoteAddr()) && (!s.usersReadEarly || s.access.users.Default().User().Open())
	}
	select {
	case <-l.slow:
	case <-s.loaded:
	}
	// An Accept cannot be called off, so each listener's last client comes after the load.
	if isClosed(s.loaded) || mayBeDenied() {
		<-s.serving
		s.welcome(nc)
		return
	}
	v := &visitor{conn: &conn{srv: s, nc: nc, id: s.clients.reserveID(), opened: time.Now()}}
	v.session.Client = v.conn
	v.setProtocol(2)
	if s.usersReadEarly {
		v.resetLogin()
	}
	if !v.shakeHands() || !v.stay() {
		_ = nc.Close() // nothing is left to lose
		return
	}
	<-s.serving
	v.enter()
}

// loadingInfo is INFO with the sections that need no data.
func (s *Server) loadingInfo(sections []string) string {
	wanted := func(title string) bool {
		return len(sections) == 0 || slices.ContainsFunc(sections, func(name string) bool {
			return slices.Contains([]string{title, "DEFAULT", "ALL", "EVERYTHING"}, command.Keyword(name))
		})
	}
	var t infoText
	if wanted("SERVER") {
		t.WriteString("# Server\r\n")
		s.serverInfo(&t)
	}
	if wanted("PERSISTENCE") {
		t.WriteString("\r\n# Persistence\r\n")
		t.add("loading", true)
		t.add("loading_start_time", s.started.Unix())
	}
	return strings.TrimPrefix(t.String(), "\r\n")
}
