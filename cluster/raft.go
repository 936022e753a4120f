package cluster

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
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

// A raftNode is a node's Raft. Every member runs one, which is idle unless it is made a
// voter. Its state is kept after it stops being one, so that it never forgets a vote.
type raftNode struct {
	*raft.Raft
	machine   *machine
	streams   *streams
	transport *raft.NetworkTransport
	log       *raftLog
	// ended is closed when the group ends.
	ended <-chan struct{}
}

func openRaft(g *group) (_ *raftNode, err error) {
	const idleLinks = 2
	dir, err := g.n.dir.RaftDir(g.origin)
	if err != nil {
		return nil, err
	}
	settings := raftSettings(g)
	r := &raftNode{
		machine: &machine{changed: make(chan struct{}), fail: g.n.fail},
		streams: &streams{g: g, accepted: make(chan net.Conn)}, ended: g.ctx.Done(),
	}
	snapshots, err := openRaftSnapshots(dir, settings.Logger, g.n.complain)
	if err != nil {
		return nil, err
	}
	path := filepath.Join(dir, "log")
	if r.log, err = openRaftLog(path, func(err error) { g.n.fail(fmt.Errorf("write Raft's log %s: %w", path, err)) }); err != nil {
		return nil, err
	}
	r.transport = raft.NewNetworkTransportWithLogger(r.streams, idleLinks, 4*settings.HeartbeatTimeout, settings.Logger)
	defer func() {
		if err != nil {
			err = errors.Join(err, r.transport.Close(), r.log.close())
		}
	}()

	if err := safefile.Sync(dir); err != nil {
		return nil, err
	}
	// It has a goroutine of its own, for a failed write to end.
	started := make(chan error)
	go func() {
		err := errors.New("a write has failed")
		defer func() {
			if p := recover(); p != nil {
				err = fmt.Errorf("the log is damaged: %v", p)
			}
			started <- err
		}()
		err = r.start(settings, snapshots, slices.Equal(g.origin.Voters, []string{g.self}))
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	if slices.Equal(r.voters(), []string{g.self}) {
		// A lone voter has nobody to wait for. A shorter timeout makes Raft look at once.
		sooner := r.ReloadableConfig()
		sooner.HeartbeatTimeout--
		_ = r.ReloadConfig(sooner) // if it fails, the election comes at the timeout
	}
	return r, nil
}

// start runs Raft. A founder with no log yet begins one, as the only voter.
func (r *raftNode) start(settings *raft.Config, snapshots raft.SnapshotStore, founder bool) (err error) {
	if founder {
		founders := raft.Configuration{Servers: []raft.Server{{ID: settings.LocalID, Address: raft.ServerAddress(settings.LocalID)}}}
		err := raft.BootstrapCluster(settings, r.log, termless{r.log}, snapshots, r.transport, founders)
		if err != nil && !errors.Is(err, raft.ErrCantBootstrap) {
			return err
		}
	}
	r.Raft, err = raft.NewRaft(settings, r.machine, r.log, r.log, snapshots, r.transport)
	return err
}

// termless hides the term from BootstrapCluster. That saves it before the first entry, and
// if it was cut short between the two, would take it as a sign that all is done.
type termless struct{ raft.StableStore }

func (termless) GetUint64([]byte) (uint64, error) { return 0, nil }

func raftSettings(g *group) *raft.Config {
	c := raft.DefaultConfig()
	c.LocalID = raft.ServerID(g.self)
	c.Logger = hclog.New(&hclog.LoggerOptions{Name: "raft", Level: hclog.Info, DisableTime: true, Output: debugWriter(g.n.log)})
	// A new leader must be found well within a lease, or the loss of one stops every primary.
	c.HeartbeatTimeout = max(g.n.fraction(8, 500*time.Millisecond), 20*time.Millisecond)
	c.ElectionTimeout, c.LeaderLeaseTimeout = c.HeartbeatTimeout, c.HeartbeatTimeout-1
	// Followers need not hear of a commit soon, since they get the topology as all nodes do.
	c.CommitTimeout = time.Second
	c.SnapshotThreshold = 1024
	c.TrailingLogs = 256
	c.SnapshotInterval = 30 * time.Second
	c.ShutdownOnRemove = false
	return c
}

// debugWriter takes the log of a library, whose warnings are the normal signs of a node's being down.
func debugWriter(log *slog.Logger) io.Writer {
	return slog.NewLogLogger(log.Handler(), slog.LevelDebug).Writer()
}

func (r *raftNode) close() error {
	return errors.Join(r.Shutdown().Error(), r.transport.Close(), r.log.close())
}

// await returns a future's error. Raft leaves some unanswered when it stops.
func (r *raftNode) await(future raft.Future) error {
	outcome := make(chan error, 1)
	go func() { outcome <- future.Error() }()
	select {
	case err := <-outcome:
		return err
	case <-r.ended:
		return raft.ErrRaftShutdown
	}
}

func (r *raftNode) servers() []raft.Server { return r.GetConfiguration().Configuration().Servers }

// voters returns their ids, in order.
func (r *raftNode) voters() (ids []string) {
	for _, server := range r.servers() {
		if server.Suffrage == raft.Voter {
			ids = append(ids, string(server.ID))
		}
	}
	slices.Sort(ids)
	return ids
}

// learner returns the node that is catching up to become a voter, or "". There is never more
// than one, which older releases take for a voter: their majorities then still meet Raft's.
func (r *raftNode) learner() string {
	for _, server := range r.servers() {
		if server.Suffrage != raft.Voter {
			return string(server.ID)
		}
	}
	return ""
}

// leads reports whether the node is the leader in a term, and sends its log to another.
func (r *raftNode) leads(term uint64, id raft.ServerID) bool {
	return r.State() == raft.Leader && r.CurrentTerm() == term &&
		slices.ContainsFunc(r.servers(), func(server raft.Server) bool { return server.ID == id })
}

// A logEntry has one of its fields. The first of all is a whole topology.
type logEntry struct {
	Founded *topology.Topology `json:",omitempty"`
	Change  *topology.Entry    `json:",omitempty"`
}

// commit returns a refusal if the entry is in the log but had no effect. After any other
// error it may or may not be in the log.
func (r *raftNode) commit(entry logEntry) error {
	text, err := json.Marshal(entry)
	if err != nil {
		return err
	}
	applied := r.Apply(text, time.Second)
	if err := r.await(applied); err != nil {
		return err
	}
	if err, ok := applied.Response().(error); ok {
		return rpc.Refusal(err.Error())
	}
	return nil
}
