package server

import (
	"errors"
	"math"
	"slices"
	"time"

	"github.com/moonsett/moonsett/cluster"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/message"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/replication"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// takeRole starts replication, in the role that the settings or the group give.
func (s *Server) takeRole(cfg *config.Config) error {
	var err error
	switch {
	case cfg.ClusterEnabled && s.data.Totals().Keys > s.data.Keyspace.Totals(0).Keys:
		err = errors.New("cluster-enabled: there are keys outside database 0, which a cluster cannot serve")
	case cfg.ClusterEnabled && cfg.TLSReplication && !cfg.TLSCluster:
		err = errors.New("tls-replication: in a cluster it needs tls-cluster, since nodes reach each other by one port")
	default:
		err = s.cluster.Open(host{s}, s.replication, s.data.Txns, s.log)
	}
	s.replication.Start(err != nil || s.inGroup() && !cfg.Sentinel.Only, s.aborting.Done())
	if err != nil {
		return err
	}
	s.workers.Start(func() { s.keepRouting(s.draining) })
	return s.cluster.Start()
}

// leaveRole ends all links to other servers. No client may write any more.
func (s *Server) leaveRole() {
	if err := s.cluster.Close(); err != nil {
		s.log.Warn("cannot close the files of the cluster or Sentinel group", "error", err)
	}
	s.replication.Close(s.aborting)
}

// inGroup reports whether the server is a member of a cluster or Sentinel group.
func (s *Server) inGroup() bool { return s.cluster.InGroup() }

// safeWaiter returns what a new connection's replies wait with. Once the server has lost
// its role with writes unconfirmed, it cannot tell which replies showed those.
func (s *Server) safeWaiter() func(store.Seq) error {
	doubts := s.replication.InDoubtCount()
	return func(seq store.Seq) error {
		err := s.data.Txns.WaitSafe(seq)
		if err == nil && s.replication.InDoubtCount() != doubts {
			return replication.ErrUnconfirmed
		}
		return err
	}
}

// These methods make a host a cluster.Host, and the cluster as other features see it.

func (h host) Deliver(messages ...message.Message) { h.broker.Deliver(messages...) }
func (h host) Publish(messages []message.Message)  { h.cluster.Publish(messages) }
func (h host) HasChannel(name string) bool         { return h.cluster.HasChannel(name) }
func (h host) Watched() []cluster.Watched          { return h.cluster.Watched() }
func (h host) Sync() error                         { return h.data.Sync() }
func (h host) InterruptScripts()                   { h.data.Scripts.Interrupt(errNewRole) }
func (h host) RunID() string                       { return h.runID }

func (h host) SetSentinel(sentinel config.Sentinel) {
	h.config.Record(func(cfg *config.Config) { cfg.Sentinel = sentinel })
}

func (h host) ReservesChannel(name string) bool {
	return cluster.IsEventChannel(name) && h.inGroup() && !h.config.Load().ClusterEnabled
}

func (h host) CannotConfirm(cfg *config.Config) bool {
	return cfg.SyncAck() && h.inGroup() && min(h.cluster.HealthyReplicas(), h.replication.GoodReplicas(math.MaxInt)) < cfg.MinReplicasToWrite
}

// Holds passes over cached scripts, which clients load again, and the plugins of plugin-load.
func (h host) Holds() string {
	switch {
	case h.HasKeys():
		return "keys"
	case h.data.Scripts.Totals().Libraries > 0:
		return "function libraries"
	case len(h.data.Scripts.LuaPlugins()) > len(h.config.Load().PluginFiles):
		return "Lua plugins"
	}
	return ""
}

func (h host) PrimaryLink() (up bool, downSince time.Time) {
	if p := h.replication.Status().Primary; p != nil {
		return p.State == "connected", p.DownSince
	}
	return false, time.Time{}
}

// DisconnectClients lets each send the replies that it owes, and spares those that use the
// server as their sentinel.
func (h host) DisconnectClients() {
	for _, c := range h.clients.all() {
		if c.is(clientConn) && !c.usesAsSentinel() {
			c.routing.dismissed.Store(true)
			_ = c.nc.SetReadDeadline(time.Now()) // it fails only if the socket is closed
		}
	}
}

// usesAsSentinel reports whether a client listens for events, or last sent SENTINEL. Any
// goroutine may call it.
func (c *conn) usesAsSentinel() bool {
	last := c.publishedStatus().command
	return last != nil && last.Is(command.AsksSentinel) ||
		slices.ContainsFunc(c.pubsub.Names(message.Channel), cluster.IsEventChannel) ||
		c.srv.cluster.IsSentinel() && slices.ContainsFunc(c.pubsub.Names(message.Pattern), cluster.MatchesEventChannel)
}

var errNewRole = errors.New("TRYAGAIN Script stopped and undone, because the server is changing its role")

func (h host) SetPlugin(tx *txn.Tx, name, source string) error {
	return h.data.Scripts.SetPlugin(tx, h.config.Load(), name, source)
}
