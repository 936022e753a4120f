// Package server is Moonsett, ready to embed in a Go program or test.
//
//	srv, err := server.New(server.Set("dir", dir))
//	...
//	go srv.Serve(listener)
//	defer srv.Close()
package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/internal/task"
	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/replication"
	"github.com/moonsett/moonsett/scripting"
	"github.com/moonsett/moonsett/server/internal/pluginhost"
	"github.com/moonsett/moonsett/server/internal/pubsub"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// A Server holds one set of data, and serves it on any number of listeners. Its
// methods are safe for concurrent use.
type Server struct {
	log          *slog.Logger
	logSink      logSink
	config       atomic.Pointer[config.Config]
	configMu     sync.Mutex    // serializes changes to config
	reconfigured chan struct{} // gets a token at each change

	store       *store.Store // nil without a disk
	keyspace    *keyspace.Keyspace
	txns        *txn.Manager
	scripts     *scripting.Engine
	replication *replication.Node
	group       membership
	plugins     *pluginhost.Host
	leading     atomic.Bool // it has taken up the role of primary
	commands    *command.Table

	network        network
	disk           diskGuard
	clients        clientList
	access         accessControl
	usersReadEarly bool // before the data, for the lobby
	hub            pubsub.Hub
	tracker        tracker
	monitors       monitorList
	pauser         pauser
	localDeadlines localDeadlines
	expiryMu       sync.Mutex // serializes updateExpiry
	handover       pauser     // holds writes during FAILOVER
	saver          saver
	stats          stats
	slowLog        slowLog
	metrics        metricsServer

	started      time.Time
	runID        string
	port         atomic.Int32  // of the first listener
	loaded       chan struct{} // closed once start has succeeded
	serving      chan struct{} // closed once there is a listener
	startServing sync.Once

	// A server stops in stages. While stopping it hands over its roles in a group. While draining
	// it reads no more, but answers what it has read. Once aborting, it cuts scripts and connections short.
	// done is closed when all is over, and err set.
	stopping, draining, aborting context.Context
	stop, drain, abort           context.CancelFunc
	workers                      task.Group
	hurried                      atomic.Bool            // replicas are not waited for
	saveChoice                   atomic.Pointer[string] // what SHUTDOWN was given
	done                         chan struct{}
	err                          error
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
	s := &Server{
		log: setup.log, started: time.Now(), runID: replication.NewID(),
		loaded: make(chan struct{}), serving: make(chan struct{}), done: make(chan struct{}),
		reconfigured: make(chan struct{}, 1),
	}
	s.network.couriers = newCouriers()
	s.tracker.init(s.clients.find)
	if s.log == nil {
		if s.log, err = s.logSink.open(setup.config); err != nil {
			return nil, err
		}
	}
	s.logSettings(setup.config)
	s.draining, s.drain = context.WithCancel(context.Background())
	s.stopping, s.stop = context.WithCancel(s.draining)
	s.aborting, s.abort = context.WithCancel(context.Background())
	if err := s.configure(setup.config, setup.plugins); err != nil {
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
	s.useConfig(cfg)
	s.scripts = scripting.NewEngine(dispatcher{s}, s.log)
	if err := s.buildTable(cfg, goPlugins); err != nil {
		return err
	}
	return s.serveMetrics(cfg)
}

// start loads the data. If it fails, the server has ended.
func (s *Server) start() error {
	if err := s.open(s.config.Load()); err != nil {
		return s.end(errors.Join(err, s.closeStore()))
	}
	if err := s.prepare(); err != nil {
		s.drain()
		s.abort()
		s.leaveRole()
		return s.end(errors.Join(err, s.group.Err(), s.closeStore()))
	}
	s.workers.Start(func() { s.txns.ExpireKeys(s.draining) })
	s.workers.Start(func() { s.upkeep(s.draining) })
	s.workers.Start(func() { s.saveOnSchedule(s.draining) })
	close(s.loaded)
	go s.supervise()
	return nil
}

func (s *Server) open(cfg *config.Config) (err error) {
	if err := s.openData(cfg); err != nil {
		return err
	}
	s.scripts.UseTable(s.commands)
	s.useConfig(cfg)
	s.txns.Observe(s.observe)
	s.txns.SetEviction(s.evictionDue)
	s.pauser.changed, s.handover.changed = s.updateExpiry, s.updateExpiry
	if s.replication, err = replication.NewNode(replicationHost{s}, s.txns, s.store, s.log); err != nil {
		return err
	}
	return s.importAtFirstStart()
}

// prepare is what is left to do once the data is open.
func (s *Server) prepare() error {
	if err := s.takeRole(s.config.Load()); err != nil {
		return err
	}
	cfg := s.config.Load()
	if err := s.loadPluginFiles(cfg); err != nil {
		return err
	}
	// Users' rules may name the commands of those files.
	if !s.usersReadEarly {
		if err := s.access.open(s, cfg); err != nil {
			return err
		}
	}
	// Whatever appendfsync says, a crash must not bring back the sequence's last era.
	if s.store != nil {
		if err := s.store.WaitSynced(s.store.Latest()); err != nil {
			return err
		}
	}
	if err := s.plugins.Start(); err != nil {
		return err
	}
	if s.plugins.WantsEvents() {
		s.txns.Observe(s.observeForPlugins)
	}
	return nil
}

// Shutdown stops the server in good order: it hands over its roles in a cluster or
// Sentinel group, reads no more requests, answers those that it has read, and closes
// the data. If ctx ends first, the rest goes as in Close, and the error says so.
func (s *Server) Shutdown(ctx context.Context) error {
	s.beginStop()
	select {
	case <-s.done:
		return s.err
	case <-ctx.Done():
		return errors.Join(ctx.Err(), s.Close())
	}
}

// Close stops the server at once. It drops connections, and stops and undoes
// running scripts. All that was committed is kept.
func (s *Server) Close() error {
	s.abort()
	<-s.done
	return s.err
}

// shutDownSoon starts a Shutdown with the configured timeout, and returns.
func (s *Server) shutDownSoon() {
	s.beginStop()
	timeout := time.AfterFunc(time.Duration(s.config.Load().ShutdownTimeout)*time.Second, s.abort)
	context.AfterFunc(s.aborting, func() { timeout.Stop() })
}

// beginStop drains at once unless there may be something to hand over.
func (s *Server) beginStop() {
	if s.inGroup() && !s.hurried.Load() && s.group.Err() == nil {
		s.stop()
	} else {
		s.drain()
	}
}

// supervise waits for a reason to stop, and sees the stop through.
func (s *Server) supervise() {
	// Scripts are supervised for as long as a connection may run one.
	var supervisor sync.WaitGroup
	supervisor.Go(func() { s.scripts.Supervise(s.aborting, s.config.Load) })

	var diskFailed <-chan struct{}
	if s.store != nil {
		diskFailed = s.store.Failed()
	}
	select {
	case <-s.stopping.Done():
		s.stepDown()
	case <-s.aborting.Done():
	case <-diskFailed:
		// Memory is now ahead of the disk, and only a restart can undo that.
		s.abort()
	case <-s.group.Failed():
		s.shutDownSoon()
	}
	s.drain()
	s.workers.Wait()
	choice := ""
	if given := s.saveChoice.Load(); given != nil {
		choice = *given
	} else if s.aborting.Err() != nil {
		choice = "NOSAVE"
	}
	s.scripts.Stop() // only a primary's can be left
	if s.hurried.Load() {
		s.abort()
	}
	s.leaveRole()
	s.abort()
	supervisor.Wait()
	s.localDeadlines.waiters.Wait() // which a primary's script may have held up until now
	s.pauser.stop()
	_ = s.end(errors.Join(s.group.Err(), s.plugins.Stop(), s.saveAtShutdown(choice), s.closeStore())) // kept in s.err
}

// stepDown gives up once the server is told to drain or abort.
func (s *Server) stepDown() {
	ctx, cancel := context.WithCancel(s.draining)
	defer cancel()
	defer context.AfterFunc(s.aborting, cancel)()
	if ctx.Err() == nil {
		s.group.StepDown(ctx)
	}
}

// end is the last step of a server that has stopped, or failed to start. It
// returns s.err.
func (s *Server) end(err error) error {
	s.drain()
	s.abort()
	s.metrics.close()
	s.err = errors.Join(err, s.logSink.close())
	close(s.done)
	return s.err
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func (s *Server) closeStore() error {
	if s.store == nil {
		return nil
	}
	if err := s.store.Close(); err != nil {
		return fmt.Errorf("store-dir: %w", err)
	}
	return nil
}
