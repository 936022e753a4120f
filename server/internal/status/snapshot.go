// Package status describes a running server. The server makes a [Snapshot], and INFO and the
// metrics are two ways to show one.
package status

import (
	"time"

	"github.com/moonsett/moonsett/cluster"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/replication"
	"github.com/moonsett/moonsett/scripting"
	"github.com/moonsett/moonsett/server/internal/backup"
	"github.com/moonsett/moonsett/server/internal/netio"
	"github.com/moonsett/moonsett/server/internal/pubsub"
	"github.com/moonsett/moonsett/server/internal/tracking"
	"github.com/moonsett/moonsett/txn"
)

// A Snapshot is how a server stands. While the data is loading, it has only the fields up to Loading.
type Snapshot struct {
	Config  *config.Config
	Started time.Time
	RunID   string
	Port    int
	// NotReady is why clients should not be sent to the server, if so.
	NotReady error
	Loading  bool

	Counts   Counts
	Commands []CommandCounts // those that have been called; only with PerCommand

	Clients  Clients
	Tracking tracking.Totals
	PubSub   pubsub.Totals
	// MigrateConnections counts those that MIGRATE keeps open.
	MigrateConnections int

	Databases []keyspace.Totals
	Scripts   scripting.Totals
	// ScriptBusy is set while an overdue script holds up all commands.
	ScriptBusy bool
	Locks      txn.LockStats
	Loops      netio.LoopStats
	// UsedMemory is the estimate that maxmemory bounds, and DataMemory the part of it that is keys.
	UsedMemory, DataMemory, PeakMemory int64

	Backup backup.Status
	// Store is nil without a disk, and without OnDisk.
	Store       *store.Stats
	StoreFailed bool

	Replication replication.Status
	// GoodReplicas counts those within min-replicas-max-lag.
	GoodReplicas int
	Group        Group
}

// Details are the parts of a snapshot that are left out unless they are asked for, since they cost more.
type Details uint8

// The details.
const (
	PerClient Details = 1 << iota
	PerCommand
	OnDisk
	AsSentinel
	// inTransaction has INFO show the databases as its own transaction sees them.
	inTransaction
)

// A Source makes snapshots.
type Source func(Details) *Snapshot

// Clients describes the connections.
type Clients struct {
	Open int
	// The rest needs PerClient. Connected leaves out replicas.
	Max, Connected, Blocked int
	// Memory is what all of them take, and MostOutput the longest backlog of one.
	Memory, MostOutput int64
}

// A Group is the server's part in a cluster or Sentinel group.
type Group struct {
	Member bool
	// NotServing is why the group does not let it serve, if so.
	NotServing     error
	InSyncReplicas int
	// The rest needs AsSentinel.
	Watched                       []cluster.Watched
	RunningScripts, QueuedScripts int
}

// Mode is how a server runs, as HELLO and INFO name it.
func Mode(cfg *config.Config) string {
	switch {
	case cfg.ClusterEnabled:
		return "cluster"
	case cfg.Sentinel.Only:
		return "sentinel"
	}
	return "standalone"
}
