// Package server is Moonsett, ready to embed in a Go program or test.
//
//	srv, err := server.New(server.Set("dir", dir))
//	...
//	go srv.Serve(listener)
//	defer srv.Close()
package server

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/moonsett/moonsett/cluster"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/replication"
	"github.com/moonsett/moonsett/scripting"
	"github.com/moonsett/moonsett/server/internal/dataset"
	"github.com/moonsett/moonsett/server/internal/netio"
	"github.com/moonsett/moonsett/server/internal/pluginhost"
	"github.com/moonsett/moonsett/server/internal/process"
	"github.com/moonsett/moonsett/server/internal/settings"
	"github.com/moonsett/moonsett/server/internal/status"
	"github.com/moonsett/moonsett/txn/command"
)

// A Server holds one set of data, and serves it on any number of listeners. Its
// methods are safe for concurrent use.
type Server struct {
	log          *slog.Logger
	logSink      process.Log
	config       *settings.Live
	reconfigured chan struct{} // gets a token at each change
	commands     *command.Table
	counters     *status.Counters

	data        dataset.Data
	replication *replication.Node
	cluster     cluster.Node // idle unless the server is in a cluster or Sentinel group
	role        roleState
	network     network
	clients     clientList
	features

	started time.Time
	runID   string
	loaded  chan struct{} // closed once start has succeeded
	*lifetime
}

// New opens the data and returns a server, which must be closed. Options are
// applied in order, on top of the defaults.
func New(options ...Option) (*Server, error) {
	setup, err := applyOptions(options)
	if err != nil {
		return nil, err
	}
	s, err := newServer(setup)
	if err != nil {
		return nil, err
	}
	if err := s.start(); err != nil {
		return nil, err
	}
	return s, nil
}

// newServer does the part of a start that is quick, and leaves the data alone.
func newServer(setup setup) (_ *Server, err error) {
	cfg := setup.config
	s := &Server{
		log: setup.log, started: time.Now(), runID: replication.NewID(),
		loaded: make(chan struct{}), reconfigured: make(chan struct{}, 1),
	}
	if s.log == nil {
		if s.log, err = s.logSink.Open(cfg); err != nil {
			return nil, err
		}
	}
	if ignored := cfg.Ignored(); len(ignored) > 0 {
		s.log.Info("these directives have no effect here", "directives", strings.Join(ignored, ", "))
	}
	s.lifetime = newLifetime()
	if err := s.configure(cfg, setup.plugins); err != nil {
		return nil, s.end(err)
	}
	return s, nil
}

func (s *Server) configure(cfg *config.Config, goPlugins []plugins.Plugin) (err error) {
	if cfg.Dir, err = filepath.Abs(cfg.Dir); err != nil {
		return fmt.Errorf("dir: %w", err)
	}
	if _, err := os.Stat(cfg.Dir); err != nil {
		return fmt.Errorf("dir: %w", err)
	}
	cfg.StartedDiskless = cfg.Diskless()
	s.config = settings.New(host{s}, cfg)
	s.network.init(netio.NewTransport(s.config.Load, s.log))
	s.data.Scripts = scripting.NewEngine(dispatcher{s}, s.log)
	if err := s.makeFeatures(cfg, goPlugins); err != nil {
		return err
	}
	if err := s.buildTable(cfg); err != nil {
		return err
	}
	return s.metrics.Serve(cfg, s.snapshot, s.readiness, s.log)
}

// start loads the data. If it fails, the server has ended.
func (s *Server) start() error {
	if err := s.open(s.config.Load()); err != nil {
		return s.end(errors.Join(err, s.data.Close()))
	}
	if err := s.prepare(); err != nil {
		s.drain()
		s.abort()
		s.leaveRole()
		return s.end(errors.Join(err, s.cluster.Err(), s.data.Close()))
	}
	s.workers.Start(func() { s.data.Txns.ExpireKeys(s.draining) })
	s.workers.Start(func() { s.upkeep(s.draining) })
	s.workers.Start(func() { s.saver.RunSchedule(s.draining) })
	close(s.loaded)
	go s.supervise()
	return nil
}

func (s *Server) open(cfg *config.Config) (err error) {
	if !cfg.Diskless() && !store.DetectsLostWrites(cfg.Path(cfg.StoreDir)) {
		if err := cluster.NoteLostTail(cfg); err != nil {
			return err
		}
	}
	if err := s.data.Open(cfg, s.log); err != nil {
		return err
	}
	s.connectData(cfg)
	if s.replication, err = replication.NewNode(host{s}, s.data.Txns, s.data.Store, s.log); err != nil {
		return err
	}
	if err := s.startLoops(); err != nil {
		return err
	}
	return s.saver.Import()
}

// prepare is what is left to do once the data is open.
func (s *Server) prepare() error {
	if err := s.takeRole(s.config.Load()); err != nil {
		return err
	}
	if err := pluginhost.LoadFiles(s.data.Txns.NewTx(), s.data.Scripts, s.config.Load()); err != nil {
		return err
	}
	// Users' rules may name the commands of those files.
	if !s.usersReadEarly {
		if err := s.access.Open(s.log); err != nil {
			return err
		}
	}
	// Whatever appendfsync says, a crash must not bring back the sequence's last epoch.
	if err := s.data.Sync(); err != nil {
		return err
	}
	if err := s.plugins.Start(); err != nil {
		return err
	}
	if s.plugins.WantsEvents() {
		s.data.Txns.Observe(s.observeForPlugins)
	}
	return nil
}
