// Package cluster makes servers into a Redis Cluster, or into a Sentinel group, whose
// shards have names in place of slots.
//
// Gossip suggests, the leader decides, Raft records. Up to five voters keep the topology
// in Raft; no data goes through it. Every node sends heartbeats to their leader, whose
// answers bring the topology's changes and, to a primary, the lease under which it serves.
// Serf tells each node which of the others seem to be down.
//
// Some words are used throughout:
//
//   - A group is a cluster or a Sentinel group, and a member is a node in one. A guest is a node
//     that has logged in as a client, to ask about joining.
//   - The leader is Raft's, one for the group. A primary is a shard's, and its term is its time as
//     such, with a replication stream of its own.
//   - A group begins a new generation when it recovers from the loss of most of its voters.
//   - Its level says which features all its members' releases know.
//
// The package is a part of the server, built from its internal types, and not an API for
// other modules.
package cluster

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/memberdir"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/connlimit"
	"github.com/moonsett/moonsett/internal/message"
	"github.com/moonsett/moonsett/internal/task"
	"github.com/moonsett/moonsett/txn"
)

// A Host is the server that a Node belongs to.
type Host interface {
	sentinelHost
	Settings() *config.Config
	// Port returns the port that other nodes connect to, as soon as there is one.
	Port(context.Context) (int, error)
	// Dial connects to another node.
	Dial(ctx context.Context, address string) (net.Conn, error)
	HasKeys() bool
	// Sync waits until all that has been committed is on disk.
	Sync() error
	// HoldWrites makes writing clients wait, or lets them go on.
	HoldWrites(held bool)
	// InterruptScripts stops and undoes the scripts that clients are running.
	InterruptScripts()
	// DisconnectClients closes the connections of those who may take the server for a primary.
	DisconnectClients()
	// Deliver gives messages to the server's own subscribers, together.
	Deliver(...message.Message)
	// SetPlugin loads a Lua plugin, or unloads it if there is no source, unless that is done.
	SetPlugin(tx *txn.Tx, name, source string) error
}

// Replication is what a Node needs of the server's replication. replication.Node documents the methods.
type Replication interface {
	StandBy(*txn.Tx)
	Lead(tx *txn.Tx, stream string, required []string)
	FollowMember(tx *txn.Tx, self, address, stream string, prove func(context.Context, net.Conn) (bool, error))
	DropMembers(ids []string)
	Yield(ctx context.Context, member string) error
	Position() (stream string, offset int64)
	Primary() string
	NonMemberReplicas() []string

	MemberOffsets() (written int64, held map[string]int64)
	AwaitMembers(ctx context.Context, members int) bool
	Require(stream string, members []string)
	Unconfirmed() bool
	Abandon()
	InDoubtCount() uint64
}

// A Node is one server's part in a cluster or Sentinel group. Every server has one, which
// does nothing while it is in neither. It is safe for concurrent use after Open.
type Node struct {
	host        Host
	replication Replication
	txns        *txn.Manager
	log         *slog.Logger
	dir         *memberdir.Dir
	// bootID names this run of the process.
	bootID  string
	started time.Time
	// wasReplica is set if the settings made the server a replica when it started.
	wasReplica bool
	// firstPrimary is the address on its replicaof line at that time.
	firstPrimary string

	running context.Context
	stop    context.CancelFunc
	workers task.Group
	// failed is closed once failure is set.
	failed  chan struct{}
	failure atomic.Pointer[error]

	// view is nil while the node is in no group. It is replaced under mu.
	view atomic.Pointer[view]
	mu   sync.Mutex
	// joining is held while the node changes groups, and shared by those who change its group.
	joining sync.RWMutex
	// group is nil until the node takes part in one. It is replaced under joining.
	group atomic.Pointer[group]
	// term is nil unless the node has taken up the role of primary.
	term atomic.Pointer[primaryTerm]
	// steppingDown is set from the start of a planned stop.
	steppingDown atomic.Bool

	// guests holds the links that guests have opened, and links all others.
	guests, links connlimit.Set
	// invitations holds the tokens of the invitations to a Sentinel group that are under way.
	invitations sync.Map
	memberCalls memberCalls
	// earlyRead is the reply of CheckEmptyRead just after the start.
	earlyRead *Redirect

	roleLoopOnce sync.Once
	local        localAddress
	moves        moveGuard
	sentinel     sentinel
	// lastFailures holds the last error of each kind of work, for logFailure.
	lastFailures sync.Map
}

// Open reads which group the node is in, and founds one if the settings ask for that. The
// node takes no part in it until Start, and must be closed even if Open fails.
func (n *Node) Open(host Host, replication Replication, txns *txn.Manager, log *slog.Logger) error {
	cfg := host.Settings()
	n.host = host
	n.replication = replication
	n.txns = txns
	n.log = log
	n.bootID = newID()
	n.started = time.Now()
	n.earlyRead = newEarlyRead()
	n.wasReplica = cfg.ReplicaOf != ""
	n.firstPrimary = cfg.ReplicaOf
	n.dir = memberdir.New(cfg)
	n.running, n.stop = context.WithCancel(context.Background())
	n.failed = make(chan struct{})
	n.local.port = cfg.Port
	n.guests.Max = maxGuests

	sentinel := cfg.Sentinel.Only || len(cfg.Sentinel.Monitors) > 0
	switch {
	case cfg.ClusterEnabled && sentinel:
		return errors.New("cluster-enabled rules out sentinel directives: a cluster fails over by itself")
	case cfg.ClusterEnabled && n.wasReplica:
		return errors.New("cluster-enabled rules out replicaof: use CLUSTER REPLICATE")
	case !cfg.Sentinel.Only && len(cfg.Sentinel.Monitors) > 1:
		return errors.New("a server that holds data can have only one sentinel monitor line, for its own primary")
	}
	saved, err := n.dir.Load()
	switch {
	case err != nil:
		return err
	case saved != nil && saved.Topology.Sentinel == cfg.ClusterEnabled:
		return fmt.Errorf("%s says that this server is in %s, which does not agree with cluster-enabled; "+
			"correct that, or remove the folder to leave", n.dir.Path(), kindOf(saved.Topology))
	case saved != nil:
		n.enterGroup(saved.Self, saved.Topology, false)
	case cfg.ClusterEnabled || sentinel:
		if err := n.checkNodesFile(); err != nil {
			return err
		}
		t := n.newGroup(newID(), sentinel)
		if err := n.dir.Save(t.Voters[0], t); err != nil {
			return err
		}
		n.enterGroup(t.Voters[0], t, false)
	}
	return n.sentinel.open(n)
}

func kindOf(t *topology.Topology) string {
	if t.Sentinel {
		return "a Sentinel group"
	}
	return "a cluster"
}

// newGroup returns a group whose one member is this node, with the given id.
func (n *Node) newGroup(self string, sentinel bool) *topology.Topology {
	return topology.New(newID(), newKey(), topology.Node{ID: self, Profile: n.profile(nil)}, sentinel)
}

func newKey() []byte {
	key := make([]byte, 32)
	_, _ = rand.Read(key) // it never fails
	return key
}

// newID returns a random id of the kind that Redis gives to nodes.
func newID() string {
	var id [20]byte
	_, _ = rand.Read(id[:]) // it never fails
	return hex.EncodeToString(id[:])
}

// InGroup reports whether a cluster or Sentinel group gives the server its role.
func (n *Node) InGroup() bool { return n.view.Load() != nil }

// Start has the node take part in its group, once the server is listening. If it is in
// one, replication must be standing by.
func (n *Node) Start() error {
	v := n.view.Load()
	if v == nil {
		return nil
	}
	n.joining.Lock()
	defer n.joining.Unlock()
	if err := n.startGroup(v); err != nil {
		return err
	}
	n.sentinel.start(n)
	return nil
}

// Close ends the node's part in its group, of which it stays a member.
func (n *Node) Close() error {
	if n.stop == nil {
		return nil // it was never opened
	}
	n.stop()
	n.workers.Wait()
	n.joining.Lock()
	defer n.joining.Unlock()
	return errors.Join(n.stopGroup(), n.dir.Close())
}

// Failed is closed once the node cannot go on, as when its files fail. The server must then stop.
func (n *Node) Failed() <-chan struct{} { return n.failed }

// Err returns why the node has failed, if it has.
func (n *Node) Err() error {
	if err := n.failure.Load(); err != nil {
		return *err
	}
	return nil
}

func (n *Node) fail(err error) {
	if n.failure.CompareAndSwap(nil, &err) {
		n.log.Error("stopping, because this member of a cluster or Sentinel group cannot go on", "error", err)
		close(n.failed)
	}
}

// logFailure logs the error of work that is retried, unless its last attempt failed in the same way. A
// nil error clears that memory.
func (n *Node) logFailure(work string, err error) {
	if err == nil {
		n.lastFailures.Delete(work)
	} else if last, _ := n.lastFailures.Swap(work, err.Error()); last != err.Error() && n.running.Err() == nil {
		n.log.Warn("cannot "+work, "reason", err)
	}
}

func hasKey[K comparable, V any](m map[K]V, key K) bool {
	_, ok := m[key]
	return ok
}
