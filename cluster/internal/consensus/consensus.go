// Package consensus keeps a group's topology in Raft: the log and snapshots on disk, the state
// machine, and the set of voters. What to commit, and who should vote, is for its user to decide.
package consensus

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/safefile"
)

// A Config is what a Node needs of the member that runs it.
type Config struct {
	// Self is the member's id, which is also its address within Raft.
	Self string
	// Dir is the folder for the log and the snapshots. It must exist.
	Dir string
	// Origin is the topology with which the member has entered this generation of the group.
	// If that names it as the only voter, it begins the log.
	Origin *topology.Topology
	// Timeout is how long a follower goes without a leader before it stands for election.
	Timeout time.Duration

	// Dial connects to another member, which passes its end to Accept. It is not called
	// before MayDial is closed, and RedialDelay gives the time between two tries.
	Dial        func(ctx context.Context, member string) (net.Conn, error)
	MayDial     <-chan struct{}
	RedialDelay func() time.Duration

	// Fail is told of an error after which the member must stop.
	Fail func(error)
	// Report is told the outcome of work that is tried again if it fails.
	Report func(work string, err error)
	// Log takes the log of the Raft library.
	Log io.Writer
}

// A Node is a member's Raft. Every member runs one, which is idle unless it is made a voter. Its
// state is kept after it stops being one, so that it never forgets a vote. It is safe for concurrent use.
type Node struct {
	raft      *raft.Raft
	origin    *topology.Topology
	fsm       *fsm
	network   *network
	transport *raft.NetworkTransport
	log       *logStore
	// ended is closed when the context of Open is done.
	ended <-chan struct{}
}

// Open reads the log, and starts Raft. To stop it, cancel ctx, close the connections that it
// has been given, and call Close.
func Open(ctx context.Context, cfg Config) (_ *Node, err error) {
	const idleConns = 2
	settings := raftSettings(cfg)
	r := &Node{origin: cfg.Origin, fsm: &fsm{changed: make(chan struct{}), fail: cfg.Fail}, ended: ctx.Done()}
	r.network = &network{ctx: ctx, cfg: cfg, node: r, accepted: make(chan net.Conn)}
	snapshots, err := openSnapshotStore(cfg.Dir, settings.Logger, cfg.Report)
	if err != nil {
		return nil, err
	}
	path := filepath.Join(cfg.Dir, "log")
	r.log, err = openLogStore(path, func(err error) { cfg.Fail(fmt.Errorf("write Raft's log %s: %w", path, err)) })
	if err != nil {
		return nil, err
	}
	r.transport = raft.NewNetworkTransportWithLogger(r.network, idleConns, 4*settings.HeartbeatTimeout, settings.Logger)
	defer func() {
		if err != nil {
			err = errors.Join(err, r.transport.Close(), r.log.close())
		}
	}()

	if err := safefile.Sync(cfg.Dir); err != nil {
		return nil, err
	}
	// A failed write ends the goroutine that made it, so Raft is started in one of its own.
	started := make(chan error)
	go func() {
		err := errors.New("a write has failed")
		defer func() {
			if p := recover(); p != nil {
				err = fmt.Errorf("the log is damaged: %v", p)
			}
			started <- err
		}()
		err = r.start(settings, snapshots, slices.Equal(cfg.Origin.Voters, []string{cfg.Self}))
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	if slices.Equal(r.Voters(), []string{cfg.Self}) {
		// A lone voter has nobody to wait for. A shorter timeout makes Raft look at once.
		sooner := r.raft.ReloadableConfig()
		sooner.HeartbeatTimeout--
		_ = r.raft.ReloadConfig(sooner) // if it fails, the election comes at the timeout
	}
	return r, nil
}

// start runs Raft. A founder with no log yet begins one, as the only voter.
func (r *Node) start(settings *raft.Config, snapshots raft.SnapshotStore, founder bool) (err error) {
	if founder {
		founders := raft.Configuration{Servers: []raft.Server{{ID: settings.LocalID, Address: raft.ServerAddress(settings.LocalID)}}}
		err := raft.BootstrapCluster(settings, r.log, termless{r.log}, snapshots, r.transport, founders)
		if err != nil && !errors.Is(err, raft.ErrCantBootstrap) {
			return err
		}
	}
	r.raft, err = raft.NewRaft(settings, r.fsm, r.log, r.log, snapshots, r.transport)
	return err
}

// termless hides the term from BootstrapCluster. That saves it before the first entry, and
// if it was cut short between the two, would take it as a sign that all is done.
type termless struct{ raft.StableStore }

func (termless) GetUint64([]byte) (uint64, error) { return 0, nil }

func raftSettings(cfg Config) *raft.Config {
	c := raft.DefaultConfig()
	c.LocalID = raft.ServerID(cfg.Self)
	c.Logger = hclog.New(&hclog.LoggerOptions{Name: "raft", Level: hclog.Info, DisableTime: true, Output: cfg.Log})
	c.HeartbeatTimeout = cfg.Timeout
	c.ElectionTimeout = cfg.Timeout
	c.LeaderLeaseTimeout = cfg.Timeout - 1
	// Followers need not hear of a commit soon, since they get the topology as all nodes do.
	c.CommitTimeout = time.Second
	c.SnapshotThreshold = 1024
	c.TrailingLogs = 256
	c.SnapshotInterval = 30 * time.Second
	c.ShutdownOnRemove = false
	return c
}

// Close stops Raft, and closes its files.
func (r *Node) Close() error {
	return errors.Join(r.raft.Shutdown().Error(), r.transport.Close(), r.log.close())
}

// await returns a future's error. Raft leaves some unanswered when it stops.
func (r *Node) await(future raft.Future) error {
	outcome := make(chan error, 1)
	go func() { outcome <- future.Error() }()
	select {
	case err := <-outcome:
		return err
	case <-r.ended:
		return raft.ErrRaftShutdown
	}
}

// enqueueTimeout is how long a request waits for Raft to take it up.
const enqueueTimeout = time.Second

// LeaderCh yields true when the node becomes the leader, and false when it stops being it.
func (r *Node) LeaderCh() <-chan bool { return r.raft.LeaderCh() }

// CurrentTerm returns Raft's term, as this node knows it.
func (r *Node) CurrentTerm() uint64 { return r.raft.CurrentTerm() }

// LastIndex returns where this node's log ends. It is zero if the node has none.
func (r *Node) LastIndex() uint64 { return r.raft.LastIndex() }

// IsLeaderIn reports whether the node takes itself for the leader, in the given term.
func (r *Node) IsLeaderIn(term uint64) bool {
	return r.raft.State() == raft.Leader && r.raft.CurrentTerm() == term
}

// State returns the topology that this node has applied, which is nil before the first entry,
// and a channel that is closed at the next change.
func (r *Node) State() (t *topology.Topology, changed <-chan struct{}) { return r.fsm.state() }

// DeltaSince returns what a member lacks that has the given version. State must not be nil.
func (r *Node) DeltaSince(member string, version uint64) Delta {
	return r.fsm.deltaSince(member, version)
}

// Barrier has a new leader apply all that earlier ones have committed. If that is nothing, it
// commits Origin as the first entry.
func (r *Node) Barrier() error {
	if err := r.await(r.raft.Barrier(enqueueTimeout)); err != nil {
		return err
	}
	if t, _ := r.State(); t == nil {
		return r.commit(Entry{Founded: r.origin})
	}
	return nil
}

// Commit has the leader add a change to the log, and waits until it is applied. An rpc.Refusal
// means that the topology has refused it. After any other error it may or may not take effect.
func (r *Node) Commit(change topology.Change) error {
	return r.commit(Entry{Change: &topology.Entry{Change: change}})
}

func (r *Node) commit(entry Entry) error {
	text, err := json.Marshal(entry)
	if err != nil {
		return err
	}
	applied := r.raft.Apply(text, enqueueTimeout)
	if err := r.await(applied); err != nil {
		return err
	}
	if err, ok := applied.Response().(error); ok {
		return rpc.Refusal(err.Error())
	}
	return nil
}
