package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
)

// A sentinel is any member with a monitor line, whether it holds data or not. Its own work
// is only to bring servers into the group: failover is the leader's, as in a cluster.
//
// Each starts as a group of one. If the server on its line is in a group already, it joins
// that. Otherwise it enrols the server, and the other sentinels meet it there.

const (
	watchInterval = 250 * time.Millisecond
	// watchTime is how long one round for one primary may take.
	watchTime = 3 * time.Second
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

// sentinel is a node's state as one.
type sentinel struct{}

func (*sentinel) open(*Node) error { return nil }

// monitors returns the primaries that the node has been told to watch.
func (n *Node) monitors() []config.Monitor { return n.host.Settings().Sentinel.Monitors }

func (*sentinel) start(n *Node) {
	if len(n.monitors()) > 0 {
		n.workers.Start(n.watchPrimaries)
	}
}

// watchPrimaries goes through the monitors in the order of their names, so that sentinels
// which start together compete for the same primary, and end up in one group.
func (n *Node) watchPrimaries() {
	if _, err := n.host.Port(n.running); err != nil {
		return
	}
	monitors := slices.SortedFunc(slices.Values(n.host.Settings().Sentinel.Monitors), func(a, b config.Monitor) int {
		return cmp.Compare(a.Name, b.Name)
	})
	for ; n.running.Err() == nil; pause(n.running, watchInterval, nil) {
		for _, m := range monitors {
			if n.view.Load().isLone() && len(n.view.Load().Shards) == 0 {
				_ = n.within(watchTime, m, n.joinGroupOf) // what is wrong will show below
			}
		}
		for _, m := range monitors {
			err := n.within(watchTime, m, n.watch)
			if errors.Is(err, errBusyJoining) {
				break
			}
			n.complain(watchWork(m.Name), err)
		}
	}
}

func watchWork(name string) string { return "watch " + name }

func (n *Node) within(limit time.Duration, m config.Monitor, work func(context.Context, config.Monitor) error) error {
	ctx, cancel := context.WithTimeout(n.running, limit)
	defer cancel()
	return work(ctx, m)
}

func watchOf(m config.Monitor) topology.Watch {
	return topology.Watch{Quorum: m.Quorum, DownAfter: millis(m.DownAfter), FailoverTimeout: millis(m.FailoverTimeout)}
}

func (n *Node) credentialsFor(m config.Monitor) credentials {
	if m.Password == "" {
		return n.ownCredentials()
	}
	return credentials{user: m.User, password: m.Password}
}

// visit greets a server, and gives fn the link.
func (n *Node) visit(ctx context.Context, as credentials, address string, fn func(*link, greeting) error) error {
	dialing, cancel := context.WithTimeout(ctx, n.fraction(4, time.Second))
	server, err := n.dialGuest(dialing, address, as)
	if cancel(); err != nil {
		return err
	}
	defer server.Close()
	hello, err := helloMethod.call(ctx, server, none{})
	if err != nil {
		return err
	}
	return fn(server, hello)
}

func (n *Node) joinGroupOf(ctx context.Context, m config.Monitor) error {
	return n.visit(ctx, n.credentialsFor(m), m.Address, func(server *link, hello greeting) error {
		if !hello.Sentinel || hello.Shard == "" || hello.Group == n.view.Load().ID {
			return nil
		}
		return n.join(ctx, server, func(v *view) (topology.Join, error) { return topology.Join{Node: v.self}, nil })
	})
}

func (n *Node) watch(ctx context.Context, m config.Monitor) error {
	v := n.view.Load()
	shard, known := v.Shards[m.Name]
	switch {
	case !v.isMember():
		return fmt.Errorf("this node has been forgotten; remove %s to join again", n.home.dir)
	case !v.inTouch():
		return nil
	case !known:
		return n.adopt(ctx, m, m.Address, true)
	case v.shard.ID == "" && !n.host.Settings().Sentinel.Only:
		return n.becomeReplica(ctx, v, m)
	case shard.Watch != watchOf(m) && n.leaderID() == v.self.ID:
		return n.propose(ctx, topology.SetWatch{Shard: m.Name, Watch: watchOf(m)})
	}
	n.recruit(ctx, v, m)
	return nil
}

// adopt makes the server at address the first primary of a monitor's shard, or if it is a
// replica and mayRefer is set, its own primary.
func (n *Node) adopt(ctx context.Context, m config.Monitor, address string, mayRefer bool) error {
	return n.visit(ctx, n.credentialsFor(m), address, func(server *link, hello greeting) error {
		switch v := n.view.Load(); {
		case hello.Node == v.self.ID:
			// It serves only once it has a quorum: it may have lost its disk, and a group with it.
			node := v.self
			node.Shard = m.Name
			shard := &topology.Shard{ID: m.Name, Primary: node.ID, Vacant: true, Watch: watchOf(m)}
			return n.propose(ctx, topology.Join{Node: node, Shard: shard, Level: topology.Latest})
		case hello.Group == "" && hello.Primary != "" && mayRefer:
			return n.adopt(ctx, m, hello.Primary, false)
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
		}
		return fmt.Errorf("%s is in another Sentinel group, and two groups never merge", address)
	})
}

func (n *Node) becomeReplica(ctx context.Context, v *view, m config.Monitor) error {
	if n.host.HasKeys() && !n.wasReplica {
		return errors.New("this server has keys of its own, which it would lose as a replica; give it a replicaof line if that is meant")
	}
	node := v.self
	node.Shard = m.Name
	return n.propose(ctx, topology.Join{Node: node, Level: topology.Latest})
}

// recruit enrols the primary's plain replicas, and whatever has come back empty at the
// address of a member.
func (n *Node) recruit(ctx context.Context, v *view, m config.Monitor) {
	g, primary := n.group.Load(), v.PrimaryOf(m.Name)
	if g == nil {
		return
	}
	asking, cancel := context.WithTimeout(ctx, n.fraction(4, time.Second))
	hello, err := helloMethod.call(asking, g.member(primary.ID), none{})
	cancel()
	as := n.credentialsFor(m)
	for _, address := range hello.Strangers {
		n.complain("enrol the replica at "+address, n.enrolReplica(ctx, as, m.Name, address))
	}
	// Those have given the primary its password. A server that is only found must have it too.
	as.needed = m.Password != "" || !n.host.Settings().Sentinel.Only
	for _, node := range append(v.Replicas(m.Name), primary) {
		if node.Failed || node.ID == primary.ID && err != nil {
			_ = n.enrolReplica(ctx, as, m.Name, node.Address()) // most often it is simply down
		}
	}
}

func (n *Node) enrolReplica(ctx context.Context, as credentials, shard, address string) error {
	return n.visit(ctx, as, address, func(server *link, hello greeting) error {
		if hello.Group == n.view.Load().ID {
			return nil
		}
		if err := n.invite(ctx, server, enrolment{Shard: shard}); !errors.Is(err, errBusyJoining) {
			return err
		}
		return nil // another sentinel was first
	})
}

// An enrolment is the part of an invitation that says what a server is to be in a Sentinel group.
type enrolment struct {
	Shard string `json:",omitempty"`
	// Watch is set if the server is to be the shard's first primary.
	Watch *topology.Watch `json:",omitempty"`
}

// enrol is the invited server's side.
func (n *Node) enrol(ctx context.Context, sponsor callee, inv enrolment) error {
	return n.join(ctx, sponsor, func(v *view) (join topology.Join, err error) {
		join.Node = topology.Node{ID: newID(), Shard: inv.Shard}
		switch cfg := n.host.Settings(); {
		case cfg.ClusterEnabled || cfg.Sentinel.Only:
			return join, errors.New("ERR That server is a sentinel, or a node of a cluster")
		case inv.Watch != nil && (v != nil || n.replication.Primary() != ""):
			return join, errBusyJoining
		case v != nil && n.host.HasKeys() && !n.wasReplica:
			return join, errors.New("ERR That server has keys of its own")
		case v != nil:
			join.Node.ID = v.self.ID
		case inv.Watch != nil:
			// Its term goes on as it is, so its clients and replicas notice nothing.
			stream, _ := n.replication.Position()
			lineage := []topology.Era{{Stream: stream, Node: join.Node.ID}}
			join.Shard = &topology.Shard{ID: inv.Shard, Primary: join.Node.ID, Boot: n.boot, Lineage: lineage, Watch: *inv.Watch}
		}
		return join, nil
	})
}
