package cluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/sentinel/events"
	"github.com/moonsett/moonsett/cluster/internal/sentinel/options"
	"github.com/moonsett/moonsett/cluster/internal/sentinel/scripts"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/config"
)

// A sentinel is any member with a monitor line, whether it holds data or not. Its own work
// is only to bring servers into the group: failover is the leader's, as in a cluster.
//
// Each starts as a group of one. If the server on its line is in a group already, it joins
// that. Otherwise it enrols the server, and the other sentinels meet it there.

const (
	watchInterval = 250 * time.Millisecond
	// watchTimeout is how long one round for one primary may take.
	watchTimeout = 3 * time.Second
)

// A sentinelHost is what a Sentinel group needs of the server, beyond what a cluster does.
type sentinelHost interface {
	RunID() string
	// SetSentinel replaces that part of the settings.
	SetSentinel(config.Sentinel)
	// Holds names something that a full sync would erase, or returns "".
	Holds() string
	// PrimaryLink describes a replica's link. downSince is zero if it has never been up.
	PrimaryLink() (up bool, downSince time.Time)
}

// sentinel is the state of a node that is a sentinel. The settings in effect are the host's.
type sentinel struct {
	// active is set if the node was started as a sentinel, though it may monitor nothing now.
	active bool
	// file is the settings as the config file gives them, with the scripts' paths made absolute.
	file config.Sentinel
	// watchNow asks for a round of watching now. What is sent is closed after it.
	watchNow chan chan struct{}
	// By the name of a primary: the error of the last round, and the time at which watching began.
	watchErrors, began sync.Map
	observations       observations
	scripts            scripts.Queue
	// refusedSince is when each primary's present run of refusals began. Only watchAll uses it.
	refusedSince map[string]time.Time

	// mu is held from a change until its events are published.
	mu      sync.Mutex
	options *options.Store
	// published holds the snapshot of each primary that the events so far describe, by name.
	published map[string]events.Snapshot
}

// monitors returns the primaries that the node has been told to watch, in the order of their names.
func (n *Node) monitors() []config.Monitor { return n.host.Settings().Sentinel.Monitors }

// monitor returns the settings for the primary with a name, or nil if the node does not watch it.
func (n *Node) monitor(name string) *config.Monitor { return n.host.Settings().Sentinel.Find(name) }

// IsSentinel reports whether the node was started as a sentinel.
func (n *Node) IsSentinel() bool { return n.sentinel.active }

func (s *sentinel) open(n *Node) (err error) {
	cfg := n.host.Settings()
	s.active = cfg.Sentinel.Only || len(cfg.Sentinel.Monitors) > 0
	if !s.active {
		return nil
	}
	s.watchNow = make(chan chan struct{})
	s.published = map[string]events.Snapshot{}
	s.refusedSince = map[string]time.Time{}
	s.scripts.Init(cfg.Dir, func(e events.Event) { n.emit("", e) })
	if s.file, err = scripts.Find(cfg); err != nil {
		return err
	}
	if err := n.dir.RemoveDrafts(options.FileName); err != nil {
		return err
	}
	s.options, err = options.Open(n.dir.Path(), s.file, n.host.SetSentinel)
	return err
}

func (s *sentinel) start(n *Node) {
	if !s.active {
		return
	}
	v := n.view.Load()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, m := range n.monitors() {
		n.emitMonitorLocked(v, m)
		if hasKey(v.Shards, m.Name) {
			s.published[m.Name] = n.snapshotOf(v, m.Name) // an earlier run has published its events
		}
	}
	n.workers.Start(n.watchLoop)
	n.workers.Start(n.eventLoop)
	n.workers.Start(func() { s.scripts.Run(n.running) })
}

func (n *Node) watchLoop() {
	if _, err := n.host.Port(n.running); err != nil {
		return
	}
	n.watchAll()
	for n.running.Err() == nil {
		select {
		case done := <-n.sentinel.watchNow:
			n.watchAll()
			close(done)
		case <-time.After(watchInterval):
			n.watchAll()
		case <-n.running.Done():
		}
	}
}

// watchNow asks for a round of watching, and waits a little for it. Tools change one sentinel, and at
// once go on to the next.
func (n *Node) watchNow() {
	ctx, cancel := context.WithTimeout(n.running, SettleTime)
	defer cancel()
	done := make(chan struct{})
	select {
	case n.sentinel.watchNow <- done:
		wakeup.Sleep(ctx, SettleTime, done)
	case <-ctx.Done():
	}
}

// watchAll goes through the monitors in the order of their names, so that sentinels
// which start together compete for the same primary, and end up in one group.
func (n *Node) watchAll() {
	monitors := n.monitors()
	for _, m := range monitors {
		if v := n.view.Load(); v.isLone() && len(v.Shards) == 0 {
			_ = n.runRound(watchTimeout, m, n.joinGroupOf) // what is wrong will show below
		}
	}
	for _, m := range monitors {
		err := n.runRound(watchTimeout, m, n.watch)
		if errors.Is(err, errBusyJoining) {
			return
		}
		if now := n.monitor(m.Name); now != nil && *now == m {
			n.setWatchError(m.Name, err)
		}
		// The server may refuse because another sentinel is enrolling it. To go on
		// to the next one would then found a second group.
		if n.sentinel.isNewRefusal(m.Name, err) && len(n.view.Load().Shards) == 0 {
			return
		}
	}
}

// isNewRefusal takes the outcome of a round, and reports whether the primary has only just begun to refuse.
func (s *sentinel) isNewRefusal(name string, err error) bool {
	if err == nil || isUnreachable(err) {
		delete(s.refusedSince, name)
		return false
	}
	if !hasKey(s.refusedSince, name) {
		s.refusedSince[name] = time.Now()
	}
	return time.Since(s.refusedSince[name]) < watchTimeout
}

func (n *Node) setWatchError(name string, err error) {
	n.logFailure("watch "+name, err)
	if err == nil {
		n.sentinel.watchErrors.Delete(name)
	} else {
		n.sentinel.watchErrors.Store(name, err)
	}
}

// watchError returns why the last round for a primary failed, if it did.
func (n *Node) watchError(name string) error {
	last, _ := n.sentinel.watchErrors.Load(name)
	err, _ := last.(error)
	return err
}

// isUnreachable reports whether an error is the lack of an answer, as from a server that is down.
func isUnreachable(err error) bool {
	_, ofNetwork := errors.AsType[net.Error](err)
	return ofNetwork || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, context.Canceled)
}

func (n *Node) runRound(limit time.Duration, m config.Monitor, work func(context.Context, config.Monitor) error) error {
	ctx, cancel := context.WithTimeout(n.running, limit)
	defer cancel()
	return work(ctx, m)
}

func watchOf(m config.Monitor) topology.Watch {
	return topology.Watch{Quorum: m.Quorum, DownAfter: millis(m.DownAfter), FailoverTimeout: millis(m.FailoverTimeout)}
}

func (n *Node) credentialsFor(m config.Monitor) rpc.Credentials {
	if m.Password == "" {
		return n.ownCredentials()
	}
	return rpc.Credentials{User: m.User, Password: m.Password}
}

// withGuestConn connects to a server as a guest, and calls fn with the connection and what the server
// says of itself.
func (n *Node) withGuestConn(ctx context.Context, as rpc.Credentials, address string, fn func(*rpc.Conn, nodeInfo) error) error {
	dialing, cancel := context.WithTimeout(ctx, n.timeoutFraction(4, time.Second))
	server, err := n.dialGuest(dialing, address, as)
	cancel()
	if err != nil {
		return err
	}
	defer server.Close()
	hello, err := helloMethod.Call(ctx, server, rpc.None{})
	if err != nil {
		return err
	}
	return fn(server, hello)
}

func (n *Node) joinGroupOf(ctx context.Context, m config.Monitor) error {
	return n.withGuestConn(ctx, n.credentialsFor(m), m.Address, func(server *rpc.Conn, hello nodeInfo) error {
		if !hello.Sentinel || hello.Shard == "" || hello.Group == n.view.Load().ID {
			return nil
		}
		return n.joinAsSentinel(ctx, server)
	})
}

func (n *Node) joinAsSentinel(ctx context.Context, sponsor rpc.Callee) error {
	return n.join(ctx, sponsor, func(v *view) (topology.Join, error) { return topology.Join{Node: v.self}, nil })
}

func (n *Node) watch(ctx context.Context, m config.Monitor) error {
	v := n.view.Load()
	switch {
	case !v.isMember() && n.host.Settings().Sentinel.Only:
		return n.resetSentinel()
	case !v.isMember():
		return n.Ready()
	case !v.hasLeader():
		return nil
	case !hasKey(v.Shards, m.Name):
		return n.enrolPrimary(ctx, m, m.Address, true)
	case v.shard.ID == "" && !n.host.Settings().Sentinel.Only:
		return n.becomeReplica(ctx, v, m)
	}
	err := n.shareOptions(ctx, m)
	if err == nil && n.isAddressPending(m) {
		err = n.repoint(ctx, v, m)
	}
	if v = n.view.Load(); hasKey(v.Shards, m.Name) {
		n.enrolReplicas(ctx, v, m)
	}
	return err
}

// enrolPrimary makes the server at address the first primary of a monitor's shard. If that is a
// replica and mayRefer is set, it enrols that server's primary instead.
func (n *Node) enrolPrimary(ctx context.Context, m config.Monitor, address string, mayRefer bool) error {
	return n.withGuestConn(ctx, n.credentialsFor(m), address, func(server *rpc.Conn, hello nodeInfo) error {
		switch v := n.view.Load(); {
		case hello.Node == v.self.ID:
			if err := n.checkFirstPrimary(m.Name); err != nil {
				return err
			}
			// It serves only once it has a quorum, in case the members of an earlier group are down.
			node := v.self
			node.Shard = m.Name
			shard := &topology.Shard{ID: m.Name, Primary: node.ID, Vacant: true, Watch: watchOf(m)}
			return n.propose(ctx, topology.Join{Node: node, Shard: shard, Level: topology.Latest})
		case hello.Group == "" && hello.Primary != "" && mayRefer:
			return n.enrolPrimary(ctx, m, hello.Primary, false)
		case hello.Group == "":
			return n.invite(ctx, server, enrolment{Shard: m.Name, Watch: new(watchOf(m))})
		case !hello.Sentinel:
			return fmt.Errorf("%s is a node of a cluster, which fails over by itself", address)
		case hello.Group == v.ID && hello.Shard != m.Name && hello.Shard != "":
			return fmt.Errorf("the group knows %s by the name %s", address, hello.Shard)
		case hello.Group == v.ID || hello.Shard == "":
			return errBusyJoining // it is about to be known
		case v.isLone() && len(v.Shards) == 0:
			return n.joinGroupOf(ctx, config.Monitor{Address: address, User: m.User, Password: m.Password})
		case n.mayLeaveGroup(v, m.Name):
			return n.moveToGroupOf(ctx, server)
		}
		return fmt.Errorf("%s is in another Sentinel group, and two groups never merge", address)
	})
}

// SentinelScripts returns how many of a sentinel's scripts are running, and how many there are with those that wait.
func (n *Node) SentinelScripts() (running, queued int) { return n.sentinel.scripts.Len() }
