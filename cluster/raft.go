package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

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
	dir, err := g.n.home.raftDir(g.origin)
	if err != nil {
		return nil, err
	}
	settings := raftSettings(g)
	r := &raftNode{machine: &machine{changed: make(chan struct{})}, streams: &streams{g: g, accepted: make(chan net.Conn)}, ended: g.ctx.Done()}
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
	c.SnapshotThreshold, c.TrailingLogs, c.SnapshotInterval = 1024, 256, 30*time.Second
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

// voters returns their ids, in order.
func (r *raftNode) voters() (ids []string) {
	for _, server := range r.GetConfiguration().Configuration().Servers {
		ids = append(ids, string(server.ID))
	}
	slices.Sort(ids)
	return ids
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
		return refusal(err.Error())
	}
	return nil
}

// The machine is Raft's state: the topology, and the changes that led up to it.
type machine struct {
	mu      sync.Mutex
	current *topology.Topology // nil before the first entry
	recent  []topology.Entry
	changed chan struct{} // closed, and replaced, with each change
}

// maxRecent is how far behind a node may be, and be sent only what it has missed.
const maxRecent = 512

func (m *machine) state() (t *topology.Topology, changed <-chan struct{}) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.current, m.changed
}

// since returns what a node lacks that has the given version.
func (m *machine) since(version uint64) news {
	m.mu.Lock()
	defer m.mu.Unlock()
	missed := m.current.Version - min(version, m.current.Version)
	if missed > uint64(len(m.recent)) {
		return news{Topology: m.current}
	}
	return news{After: version, Changes: slices.Clone(m.recent[len(m.recent)-int(missed):])}
}

func (m *machine) Apply(log *raft.Log) any {
	var entry logEntry
	if err := json.Unmarshal(log.Data, &entry); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case m.current == nil:
		m.setLocked(entry.Founded, nil)
	case entry.Change != nil:
		next, err := m.current.Apply(entry.Change.Change)
		if err != nil {
			return err
		}
		if next != m.current {
			m.setLocked(next, append(m.recent[max(len(m.recent)-maxRecent+1, 0):], *entry.Change))
		}
	}
	return nil
}

func (m *machine) setLocked(t *topology.Topology, recent []topology.Entry) {
	close(m.changed)
	m.current, m.recent, m.changed = t, recent, make(chan struct{})
}

func (m *machine) Snapshot() (raft.FSMSnapshot, error) {
	t, _ := m.state()
	return snapshot{t}, nil
}

func (m *machine) Restore(r io.ReadCloser) error {
	var t *topology.Topology
	if err := json.NewDecoder(r).Decode(&t); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.setLocked(t, nil)
	return nil
}

type snapshot struct{ *topology.Topology }

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	if err := json.NewEncoder(sink).Encode(s.Topology); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (snapshot) Release() {}

// streams is Raft's network. A node's address there is its id, so it may move.
type streams struct {
	g        *group
	accepted chan net.Conn
}

func (s *streams) accept(nc net.Conn) {
	select {
	case s.accepted <- s.tie(nc):
	case <-s.g.ctx.Done():
	}
}

func (s *streams) Accept() (net.Conn, error) {
	select {
	case nc := <-s.accepted:
		return nc, nil
	case <-s.g.ctx.Done():
		return nil, os.ErrClosed
	}
}

func (s *streams) Dial(id raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(s.g.ctx, timeout)
	defer cancel()
	nc, err := s.g.dial(ctx, raftLink, string(id))
	if err != nil {
		return nil, err
	}
	return s.tie(nc), nil
}

// Close has nothing to do, since the group's end closes all.
func (*streams) Close() error     { return nil }
func (s *streams) Addr() net.Addr { return &net.UnixAddr{Name: s.g.self} }

// tie has nc closed when the group ends, which Raft would not do while it waits on it.
func (s *streams) tie(nc net.Conn) net.Conn {
	return tiedConn{nc, context.AfterFunc(s.g.ctx, func() { nc.Close() })}
}

type tiedConn struct {
	net.Conn
	untie func() bool
}

func (c tiedConn) Close() error {
	c.untie()
	return c.Conn.Close()
}
