package server

import (
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/store"
)

// A membership is the server's part in a cluster or Sentinel group.
type membership struct{}

// routing is what a connection needs in a cluster.
type routing struct{}

// takeRole starts replication, in the role that the settings or the group give.
func (s *Server) takeRole(*config.Config) error {
	s.replication.Start()
	return nil
}

// leaveRole ends all links to other servers. No client may write any more.
func (s *Server) leaveRole() { s.replication.Close(s.aborting) }

// safeWaiter returns what a new connection's replies wait with.
func (s *Server) safeWaiter() func(store.Seq) error { return s.txns.WaitSafe }

// mode is how the server runs, as HELLO and INFO name it.
func (s *Server) mode() string { return "standalone" }

// clusterReady returns why the server cannot serve its part of the keys, if so.
func (s *Server) clusterReady() error { return nil }

func (s *Server) clusterInfo(t *infoText) { t.add("cluster_enabled", false) }

func (s *Server) sentinelInfo(*infoText) {}

// inGroup reports whether the server is a member of a cluster or Sentinel group.
func (s *Server) inGroup() bool { return false }
