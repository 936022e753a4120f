package server

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/cluster"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/message"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/replication"
	"github.com/moonsett/moonsett/txn"
)

// A membership is the server's part in a cluster or Sentinel group.
type membership struct {
	cluster.Node
	// placed is set once the group has given the server its first role.
	placed  atomic.Bool
	blocked blockedRoutes
	targets migrateTargets
}

// takeRole starts replication, in the role that the settings or the group give.
func (s *Server) takeRole(cfg *config.Config) error {
	var err error
	switch {
	case cfg.ClusterEnabled && s.dataTotals().Keys > s.keyspace.Totals(0).Keys:
		err = errors.New("cluster-enabled: there are keys outside database 0, which a cluster cannot serve")
	case cfg.ClusterEnabled && cfg.TLSReplication && !cfg.TLSCluster:
		err = errors.New("tls-replication: in a cluster it needs tls-cluster, since nodes reach each other by one port")
	default:
		err = s.group.Open(clusterHost{replicationHost{s}}, s.replication, s.txns, s.log)
	}
	s.replication.Start(err != nil || s.inGroup() && !cfg.Sentinel.Only, s.aborting.Done())
	if err != nil {
		return err
	}
	s.workers.Start(func() { s.keepRouting(s.draining) })
	return s.group.Start()
}

// leaveRole ends all links to other servers. No client may write any more.
func (s *Server) leaveRole() {
	if err := s.group.Close(); err != nil {
		s.log.Warn("cannot close the files of the cluster or Sentinel group", "error", err)
	}
	s.replication.Close(s.aborting)
}

// inGroup reports whether the server is a member of a cluster or Sentinel group.
func (s *Server) inGroup() bool { return s.group.InGroup() }

// clusterReady returns why the server cannot play its part in a group, if so.
func (s *Server) clusterReady() error { return s.group.Ready() }

// mode is how the server runs, as HELLO and INFO name it.
func (s *Server) mode() string {
	switch cfg := s.config.Load(); {
	case cfg.ClusterEnabled:
		return "cluster"
	case cfg.Sentinel.Only:
		return "sentinel"
	}
	return "standalone"
}

// safeWaiter returns what a new connection's replies wait with. Once the server has lost
// its role with writes unconfirmed, it cannot tell which replies showed those.
func (s *Server) safeWaiter() func(store.Seq) error {
	doubts := s.replication.Doubts()
	return func(seq store.Seq) error {
		err := s.txns.WaitSafe(seq)
		if err == nil && s.replication.Doubts() != doubts {
			return replication.ErrUnconfirmed
		}
		return err
	}
}

// clusterHost is a Server as its cluster.Node sees it.
type clusterHost struct{ replicationHost }

func (h clusterHost) Deliver(messages ...message.Message) { h.hub.Publish(messages...) }
func (h clusterHost) InterruptScripts()                   { h.scripts.Interrupt(errNewRole) }
func (h clusterHost) RunID() string                       { return h.runID }

func (h clusterHost) SetSentinel(settings config.Sentinel) {
	h.configMu.Lock()
	defer h.configMu.Unlock()
	cfg := *h.config.Load()
	cfg.Sentinel = settings
	h.config.Store(&cfg)
}

// Holds passes over cached scripts, which clients load again, and the plugins of plugin-load.
func (h clusterHost) Holds() string {
	switch {
	case h.HasKeys():
		return "keys"
	case h.scripts.Totals().Libraries > 0:
		return "function libraries"
	case len(h.scripts.LuaPlugins()) > len(h.config.Load().PluginFiles):
		return "Lua plugins"
	}
	return ""
}

func (h clusterHost) PrimaryLink() (up bool, downSince time.Time) {
	if p := h.replication.Status().Primary; p != nil {
		return p.State == "connected", p.DownSince
	}
	return false, time.Time{}
}

// reservesChannel reports whether only the server's Sentinel group may publish on a channel.
func (s *Server) reservesChannel(name string) bool {
	return cluster.IsEventChannel(name) && s.inGroup() && !s.config.Load().ClusterEnabled
}

// DismissClients lets each send the replies that it owes, and spares those that use the
// server as their sentinel.
func (h clusterHost) DismissClients() {
	for _, c := range h.clients.all() {
		c.mu.Lock()
		spared := h.servesAsSentinelLocked(c)
		c.mu.Unlock()
		if c.is(clientConn) && !spared {
			c.routing.dismissed.Store(true)
			_ = c.nc.SetReadDeadline(time.Now()) // it fails only if the socket is closed
		}
	}
}

// servesAsSentinelLocked reports whether a client listens for events, or last sent SENTINEL. The caller holds c.mu.
func (h clusterHost) servesAsSentinelLocked(c *conn) bool {
	for channel := range c.subscriptions[message.Channel] {
		if cluster.IsEventChannel(channel) {
			return true
		}
	}
	for pattern := range c.subscriptions[message.Pattern] {
		if h.group.IsSentinel() && cluster.MatchesEventChannel(pattern) {
			return true
		}
	}
	return strings.HasPrefix(c.status.command, "sentinel|")
}

var errNewRole = errors.New("TRYAGAIN Script stopped and undone, because the server is changing its role")

func (h clusterHost) SetPlugin(tx *txn.Tx, name, source string) error {
	return h.scripts.SetPlugin(tx, h.config.Load(), name, source)
}

func (s *Server) clusterInfo(t *infoText) { t.add("cluster_enabled", s.config.Load().ClusterEnabled) }

func (s *Server) sentinelInfo(t *infoText) {
	all := s.group.Watched()
	t.add("sentinel_masters", len(all))
	t.add("sentinel_tilt", false) // no decision rests on the wall clock
	t.add("sentinel_tilt_since_seconds", -1)
	running, queued := s.group.SentinelScripts()
	t.add("sentinel_running_scripts", running)
	t.add("sentinel_scripts_queue_length", queued)
	t.add("sentinel_simulate_failure_flags", 0)
	for i, w := range all {
		t.add("master"+strconv.Itoa(i),
			fmt.Sprintf("name=%s,status=%s,address=%s,slaves=%d,sentinels=%d", w.Name, w.Status, w.Address, w.Replicas, w.Sentinels))
	}
}
