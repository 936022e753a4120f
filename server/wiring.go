package server

import (
	"slices"
	"strings"
	"sync"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/server/internal/acl"
	"github.com/moonsett/moonsett/server/internal/backup"
	"github.com/moonsett/moonsett/server/internal/datacmd"
	"github.com/moonsett/moonsett/server/internal/diskspace"
	"github.com/moonsett/moonsett/server/internal/maxmemory"
	"github.com/moonsett/moonsett/server/internal/migrate"
	"github.com/moonsett/moonsett/server/internal/monitor"
	"github.com/moonsett/moonsett/server/internal/pause"
	"github.com/moonsett/moonsett/server/internal/pluginhost"
	"github.com/moonsett/moonsett/server/internal/pubsub"
	"github.com/moonsett/moonsett/server/internal/replicaexpiry"
	"github.com/moonsett/moonsett/server/internal/settings"
	"github.com/moonsett/moonsett/server/internal/slowlog"
	"github.com/moonsett/moonsett/server/internal/status"
	"github.com/moonsett/moonsett/server/internal/tracking"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// features are the parts of a server that own their state and commands. Each sees the server
// as a host, and a connection as its own Client. One that needs nothing but its commands has
// no field here, and only a line in families.
type features struct {
	access   *acl.Access
	disk     *diskspace.Guard
	memory   *maxmemory.Limiter
	pauses   *pause.Pauses
	broker   *pubsub.Broker
	tracker  *tracking.Tracker
	monitors monitor.Monitors
	slowLog  slowlog.Log
	metrics  status.Endpoint
	saver    *backup.Saver
	migrator *migrate.Migrator
	plugins  *pluginhost.Host

	replicaExpiry  *replicaexpiry.Expirer // made once the data is open
	expiryMu       sync.Mutex             // serializes updateExpiry
	usersReadEarly bool                   // before the data, for the clients that come meanwhile
}

func (s *Server) makeFeatures(cfg *config.Config, goPlugins []plugins.Plugin) (err error) {
	s.access = acl.NewAccess(s.config.Load, s.table)
	s.disk = diskspace.New(&s.data, cfg)
	s.memory = maxmemory.New(host{s}, &s.data)
	s.pauses = pause.New(s.updateExpiry)
	s.broker = pubsub.New(host{s})
	s.tracker = tracking.New(host{s}.findClient)
	s.saver = backup.New(host{s}, &s.data, s.config.Load, s.log)
	s.migrator = migrate.New(host{s}, &s.cluster)
	if err := cfg.CheckPluginSettings(pluginhost.Directives(goPlugins)); err != nil {
		return err
	}
	s.plugins, err = pluginhost.New(host{s}, s.log, goPlugins, cfg.PluginSettings)
	return err
}

// families returns all commands but those of Lua plugins, in the order of the reference.
func (s *Server) families() []command.Family {
	return slices.Concat(datacmd.Families(), []command.Family{
		transactionFamily(),
		s.data.Scripts.Family(),
		s.broker.Family(),
		s.connectionFamily(),
		s.serverFamily(),
		s.replicationFamily(),
		s.cluster.Family(),
		s.cluster.SentinelFamily(),
		s.migrator.Family(),
		s.nodeFamily(),
		pluginhost.Family(s.plugins, s.data.Scripts, s.cluster.SharePlugin),
	}, s.plugins.Families())
}

// table is for the commands that need the table which they are part of.
func (s *Server) table() *command.Table { return s.commands }

func (s *Server) buildTable(cfg *config.Config) (err error) {
	if s.commands, err = command.NewTable(s.families()...); err != nil {
		return err
	}
	s.counters = status.NewCounters(s.commands)
	settings.Restrict(s.commands.Named("debug"), "enable-debug-command", cfg.EnableDebugCommand)
	settings.Restrict(s.commands.Named("plugin|load"), "enable-module-command", cfg.EnableModuleCommand)
	settings.Restrict(s.commands.Named("plugin|unload"), "enable-module-command", cfg.EnableModuleCommand)
	for _, rename := range cfg.Renames {
		if err := s.commands.Rename(rename.From, rename.To); err != nil {
			return rename.Refuse(err)
		}
	}
	return nil
}

// connectData follows the opening of the data.
func (s *Server) connectData(cfg *config.Config) {
	s.data.Scripts.UseTable(s.commands)
	s.applySettings(cfg)
	s.data.Txns.Observe(s.observe)
	s.data.Txns.SetEviction(func() (txn.Eviction, bool) { return s.memory.EvictionDue(s.config.Load()) })
	s.replicaExpiry = replicaexpiry.New(s.data.Txns, s.pauses.FreezesKeys)
}

var syncPolicies = map[string]store.Policy{"always": store.Always, "everysec": store.EverySec, "no": store.No}

// applySettings passes cfg to the parts that do not read the settings for themselves.
func (s *Server) applySettings(cfg *config.Config) {
	s.logSink.SetLevel(cfg.LogLevel)
	select {
	case s.reconfigured <- struct{}{}:
	default:
	}
	if st := s.data.Store; st != nil {
		st.SetPolicy(syncPolicies[cfg.Fsync()])
		st.SetMaxMemory(cfg.MaxMemory)
	}
	s.data.Txns.AnnounceEdits(cfg.KeyspaceEvents != 0)
	if strings.HasSuffix(cfg.MaxMemoryPolicy, "-lfu") {
		s.data.Keyspace.CountUses(&keyspace.LFU{LogFactor: cfg.LFULogFactor, DecayMinutes: cfg.LFUDecayTime})
	} else {
		s.data.Keyspace.CountUses(nil)
	}
}

// observe is told of every commit, while its locks are still held. It is all that
// stands behind keyspace notifications and client-side caching: no handler has a
// part in either.
func (s *Server) observe(tx *txn.Tx, commit txn.Commit) {
	if edits := commit.Edits; len(edits) > 0 {
		s.counters.CountEdits(edits)
		s.saver.CountChanges(len(edits))
		if !tx.Replaying() && s.replication.IsReplica() {
			s.replicaExpiry.Note(edits)
		}
		s.tracker.Invalidate(tx, edits, s.invalidateAfter(commit))
	}
	if cfg := s.config.Load(); cfg.KeyspaceEvents != 0 || len(commit.Messages) > 0 {
		s.broker.Announce(cfg, commit)
	}
}

// observeForPlugins takes the place of observe if a Go plugin wants events.
func (s *Server) observeForPlugins(tx *txn.Tx, commit txn.Commit) {
	s.observe(tx, commit)
	for _, edit := range commit.Edits {
		if edit.OfDatabase() {
			s.plugins.Publish(plugins.Event{DB: edit.DB, Name: "flush"}, commit.Seq)
		} else if name := pubsub.EventName(edit); name != "" {
			s.plugins.Publish(plugins.Event{DB: edit.DB, Key: edit.Key, Name: name}, commit.Seq)
		}
	}
}
