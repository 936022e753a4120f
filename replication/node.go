// Package replication keeps replicas in step with a primary, over Redis's wire
// protocol, so that either side may be a real Redis.
//
// A node has a stream of commands, named by an id and measured in bytes. A
// primary adds each transaction's effects to it at the commit; a replica adds
// what it has applied. The stream's position and its tail commit together with
// the data, and no byte leaves before it is synced. So after a crash of either
// side the two pick up where they were.
//
// The package is a part of the server, built from its internal types, and not
// an API for other modules.
package replication

import (
	"bufio"
	"context"
	"io"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/rdb"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
)

// A Host is the server that a Node belongs to.
type Host interface {
	Settings() *config.Config
	// Port returns the one that clients connect to, as soon as there is one.
	Port(context.Context) (int, error)
	// Dial connects to a primary.
	Dial(ctx context.Context, address string) (net.Conn, error)
	HasKeys() bool
	// Capture returns a snapshot of the data. If there is no disk, it calls
	// frozen while nothing can change.
	Capture(frozen func()) (Snapshot, error)
	// Stage reads an RDB, and nothing after it, into data that no client sees.
	Stage(r *bufio.Reader, progress func(keys, bytes int64)) (*Staged, error)
	// Follow returns what applies the commands that arrive on nc, using tx.
	Follow(nc net.Conn, tx *txn.Tx) Follower
	// RoleChanged is called in tx, which holds every slot.
	RoleChanged(tx *txn.Tx)
	// HoldWrites makes writing clients wait, or lets them go on.
	HoldWrites(held bool)
}

// A Snapshot is the data at one moment.
type Snapshot interface {
	// WriteRDB writes the same bytes each time.
	WriteRDB(w io.Writer, aux ...rdb.Aux) error
	// Rows returns the rows of that moment, or nil if there is no disk.
	Rows() *store.Snapshot
	Close()
}

// Staged is data that is ready to take the place of all the rest.
type Staged struct {
	Keys    int64
	Aux     map[string]string
	Install func(*txn.Tx) error
	// Discard does nothing after Install has been committed.
	Discard func()
}

// A Follower applies a primary's commands.
type Follower interface {
	// Apply runs commands as one transaction that starts in database db. Its last
	// step is to call finish with the database that is selected then. After an
	// error nothing has changed.
	Apply(ctx context.Context, db int, commands [][]string, finish func(db int) error) error
	Close()
}

// A Node is one server's part in replication. It is safe for concurrent use.
//
// Its role changes only under the locks of all slots, so a transaction that has
// written knows that the role will hold until its commit. Its mutex is taken
// after those locks, and before the store's.
type Node struct {
	host  Host
	txns  *txn.Manager
	store *store.Store // nil without a disk
	log   *slog.Logger

	running context.Context
	stop    context.CancelFunc
	aborted <-chan struct{}
	workers sync.WaitGroup
	// link is nil on a primary. It changes under mu.
	link atomic.Pointer[primaryLink]

	mu sync.Mutex
	// progress is signalled when there is more to send, or a replica's connection is to end.
	progress sync.Cond

	history  history
	position position
	backlog  *backlog // nil while there is no stream
	// synced is how much of the stream is on disk and so may be sent, or -1 if not
	// even its start is. lastWrite is where its last change to the data ends.
	synced, lastWrite int64
	saved             savedState

	// What a primary needs to add to the stream.
	encoded      resp.Buffer
	commands     []txn.Effect
	knownScripts map[string]bool // held by every replica
	effectsUntil time.Time       // until then, a real Redis may be reading the stream

	// managed is set once a cluster or Sentinel group has given the node a role.
	managed bool
	quorum  quorum

	replicas        []*replicaConn
	lastReplica     time.Time // when there last was one
	snapshot        *sharedSnapshot
	ackWaits        []*AckWait
	failover        *failover
	stats           Stats
	lastPing        time.Time
	acksRequestedAt int64 // where the last request for acknowledgements ends
}

// NewNode returns a primary that has the stored state, if st is not nil. It does
// nothing until Start.
func NewNode(host Host, txns *txn.Manager, st *store.Store, log *slog.Logger) (*Node, error) {
	n := &Node{host: host, txns: txns, store: st, log: log, knownScripts: map[string]bool{}, lastReplica: time.Now()}
	n.progress.L = &n.mu
	n.quorum.abandoned = make(chan struct{})
	n.position = position{id: NewID(), db: noDB}
	if st != nil {
		if err := n.load(); err != nil {
			return nil, err
		}
		st.SetBatchHook((*batchHook)(n))
	}
	txns.SetStream((*stream)(n))
	txns.SetGate((*gate)(n))
	return n, nil
}

// Start takes up the role that the settings give, or stands by until a group gives one.
// It must come before any client. Once aborted is closed, no reply waits for replicas.
func (n *Node) Start(standBy bool, aborted <-chan struct{}) {
	n.aborted = aborted
	n.running, n.stop = context.WithCancel(context.Background())
	_ = n.exclusively(func(tx *txn.Tx) {
		n.mu.Lock()
		if n.history.Origin == "" {
			n.history.Origin, n.history.Seeded = NewID(), n.host.HasKeys()
			n.saveLocked()
		}
		switch primary := n.host.Settings().ReplicaOf; {
		case standBy:
			n.standByLocked()
		case primary != "":
			n.followLocked(newPrimaryLink(n, primary, primary != n.history.Primary))
		default:
			n.leadLocked(NewID())
		}
		n.mu.Unlock()
		n.host.RoleChanged(tx)
	}) // no script can be in the way yet
	if n.store != nil {
		// A replica that had learnt an id which a crash then took back could not resume.
		_ = n.store.WaitSynced(n.store.Latest()) // a failure stops the server
	}
	n.workers.Go(n.cron)
}

// IsReplica reports whether the node has a primary, reachable or not.
func (n *Node) IsReplica() bool { return n.link.Load() != nil }

// IsStale reports whether the node is a replica that is out of touch.
func (n *Node) IsStale() bool {
	l := n.link.Load()
	return l != nil && l.state.Load() != int32(connected)
}

// Follows reports whether the node is a replica of address, and willing to be.
func (n *Node) Follows(address string) bool {
	l := n.link.Load()
	return l != nil && l.address == address && l.refusal.Load() == nil
}

// SetPrimary makes the node a replica of address, or a primary if that is "". It
// keeps its data until it has a primary's. tx must hold every slot, and have
// nothing left to commit.
func (n *Node) SetPrimary(tx *txn.Tx, address string) {
	n.mu.Lock()
	if address != "" {
		n.followLocked(newPrimaryLink(n, address, true))
	} else if n.IsReplica() {
		n.log.Info("now a primary")
		n.leadLocked(NewID())
	}
	n.mu.Unlock()
	n.host.RoleChanged(tx)
}

func (n *Node) followLocked(l *primaryLink) {
	n.log.Info("now a replica", "primary", l.address)
	n.replaceLinkLocked(l)
	n.txns.SetStreaming(false)
	if n.running.Err() == nil {
		n.workers.Go(l.maintain)
	}
}

func (n *Node) leadLocked(id string) {
	n.replaceLinkLocked(nil)
	n.history.Primary, n.history.PrimaryOrigin = "", ""
	if n.backlog != nil {
		// Others may have more of the old stream than this node has.
		n.changeIDLocked(id)
		n.position.db = noDB
		n.txns.SetStreaming(true)
	}
	n.position.id = id
	clear(n.knownScripts)
	n.lastReplica = time.Now()
	n.saveLocked()
}

func (n *Node) replaceLinkLocked(l *primaryLink) {
	if old := n.link.Swap(l); old != nil {
		old.cancel()
	}
	n.releaseInDoubtLocked()
}

// exclusively runs fn while no transaction is under way.
func (n *Node) exclusively(fn func(*txn.Tx)) error {
	tx := n.txns.NewTx()
	tx.DeclareAll()
	return tx.Run(func() error {
		fn(tx)
		return nil
	})
}

// cron does a node's periodic work until it stops.
func (n *Node) cron() {
	for n.txns.Cron.Wait(n.running, time.Second/4, nil) {
		if n.checkReplicas() {
			_ = n.exclusively(n.endIdleStream) // if a script is in the way, next time
		}
	}
}

// checkReplicas enforces the replicas' limits and pings them. It reports whether the stream is no
// longer needed.
func (n *Node) checkReplicas() (idle bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.enforceLimitsLocked()
	if len(n.replicas) == 0 {
		return n.idleLocked()
	}
	n.txns.Cron.KeepAwake()
	n.lastReplica = time.Now()
	period := time.Duration(n.host.Settings().ReplPingPeriod) * time.Second
	if !n.IsReplica() && n.failover == nil && time.Since(n.lastPing) >= period {
		n.lastPing = time.Now()
		n.appendControlLocked(encode("PING"))
	}
	return false
}

func (n *Node) idleLocked() bool {
	ttl := time.Duration(n.host.Settings().ReplBacklogTTL) * time.Second
	return n.backlog != nil && !n.managed && !n.IsReplica() && len(n.replicas) == 0 && ttl > 0 && time.Since(n.lastReplica) > ttl
}

// startStream makes a primary record its effects, if it does not yet.
func (n *Node) startStream(*txn.Tx) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.backlog == nil && !n.IsReplica() {
		n.restartStreamLocked(position{id: n.position.id, offset: n.position.offset, db: noDB})
		n.txns.SetStreaming(true)
		n.saveLocked()
	}
}

func (n *Node) endIdleStream(*txn.Tx) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.idleLocked() {
		n.log.Info("dropped the replication backlog, after repl-backlog-ttl without replicas")
		// The data is about to change with no offset to show for it.
		n.backlog = nil
		n.position.id = NewID()
		n.history.Earlier = nil
		n.txns.SetStreaming(false)
		n.saveLocked()
	}
}

// Close gives the replicas until ctx is done to catch up, and then ends all links.
// No client may write any more.
func (n *Node) Close(ctx context.Context) {
	if !n.IsReplica() {
		n.mu.Lock()
		wait := n.awaitWritesLocked(allReplicas, false)
		n.mu.Unlock()
		select {
		case <-wait.Done():
		case <-ctx.Done():
		}
		wait.Cancel()
	}
	n.mu.Lock()
	n.stop()
	n.dropReplicasLocked()
	n.mu.Unlock()
	n.workers.Wait()
}
