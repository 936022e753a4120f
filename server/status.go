package server

import (
	"cmp"
	"errors"

	"github.com/moonsett/moonsett/server/internal/status"
)

// snapshot is the status.Source behind INFO and the metrics.
func (s *Server) snapshot(details status.Details) *status.Snapshot {
	cfg := s.config.Load()
	snap := &status.Snapshot{
		Config: cfg, Started: s.started, RunID: s.runID, Port: cmp.Or(s.portFor(false), s.portFor(true)),
		NotReady: s.ownReadiness(), Loading: !isClosed(s.loaded),
	}
	if snap.Loading {
		return snap
	}
	snap.Counts = s.counters.Read(s.data.Keyspace)
	if details&status.PerCommand != 0 {
		snap.Commands = s.counters.ReadCommands(s.commands)
	}
	snap.Clients = s.describeClients(details)
	snap.Loops = s.network.loops.Stats()
	snap.Tracking = s.tracker.Totals()
	snap.PubSub = s.broker.Totals()
	snap.MigrateConnections = s.migrator.Connections()

	for db := range s.data.Keyspace.Databases() {
		totals := s.data.Keyspace.Totals(db)
		snap.Databases = append(snap.Databases, totals)
		snap.DataMemory += totals.Bytes
	}
	snap.Scripts = s.data.Scripts.Totals()
	snap.ScriptBusy = s.data.Scripts.Busy() != nil
	snap.Locks = s.data.Txns.LockStats()
	snap.UsedMemory, snap.PeakMemory = s.memory.UsedWith(snap.DataMemory, snap.Scripts.Bytes), s.memory.Peak()

	snap.Backup = s.saver.Status()
	if st := s.data.Store; st != nil && details&status.OnDisk != 0 {
		snap.Store, snap.StoreFailed = new(st.Stats()), st.Err() != nil
	}
	snap.Replication = s.replication.Status()
	snap.GoodReplicas = s.replication.GoodReplicas(cfg.MinReplicasMaxLag)
	snap.Group = status.Group{Member: s.inGroup(), NotServing: s.cluster.Ready(), InSyncReplicas: s.cluster.HealthyReplicas()}
	snap.NotReady = cmp.Or(snap.NotReady, snap.Group.NotServing)
	if details&status.AsSentinel != 0 {
		snap.Group.Watched = s.cluster.Watched()
		snap.Group.RunningScripts, snap.Group.QueuedScripts = s.cluster.SentinelScripts()
	}
	return snap
}

func (s *Server) describeClients(details status.Details) status.Clients {
	clients := status.Clients{Open: s.clients.len()}
	if details&status.PerClient == 0 {
		return clients
	}
	clients.Max = s.maxClients()
	for _, c := range s.clients.all() {
		if !c.is(replicaConn) {
			clients.Connected++
		}
		if c.isBlocked() {
			clients.Blocked++
		}
		clients.Memory += connOverhead + c.footprint()
		clients.MostOutput = max(clients.MostOutput, c.out.Backlog())
	}
	return clients
}

// readiness returns why clients should not be sent to the server, if so.
func (s *Server) readiness() error {
	if err := s.ownReadiness(); err != nil {
		return err
	}
	return s.cluster.Ready()
}

// ownReadiness leaves out what its group has to say.
func (s *Server) ownReadiness() error {
	switch {
	case s.draining.Err() != nil:
		return errors.New("shutting down")
	case !isClosed(s.loaded):
		return errors.New("loading")
	case !isClosed(s.network.serving):
		return errors.New("not listening")
	case s.replication.IsReplica() && s.replication.IsStale() && !s.config.Load().ReplicaServeStaleData:
		return errStale
	}
	return nil
}
