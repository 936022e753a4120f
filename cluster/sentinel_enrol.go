package cluster

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
)

// To become a replica erases what a server holds, and an address proves nothing. So the
// server itself checks an invitation, and accepts only if it is a plain replica of that
// shard already, or has nothing to lose.

// serversOf returns a shard's primary, and then its replicas.
func serversOf(t *topology.Topology, shard string) []topology.Node {
	if !hasKey(t.Shards, shard) {
		return nil
	}
	return slices.Insert(t.Replicas(shard), 0, t.PrimaryOf(shard))
}

// A shardSummary is what a server needs to know of a shard, to check an invitation to it.
type shardSummary struct {
	Group string
	Shard topology.Shard
	// Servers has the primary first.
	Servers []topology.Node
}

func summaryOf(t *topology.Topology, shard string) *shardSummary {
	return &shardSummary{t.ID, t.Shards[shard], serversOf(t, shard)}
}

// isCopiedBy reports whether a server's data has come from the shard.
func (o *shardSummary) isCopiedBy(server nodeInfo) bool {
	return o.Shard.Shared(server.Stream, server.Offset) >= 0
}

// sameAddress reports whether two addresses are the same, once their host names are resolved.
func sameAddress(ctx context.Context, address, other string) bool {
	host, port, _ := net.SplitHostPort(address)
	otherHost, otherPort, _ := net.SplitHostPort(other)
	if port != otherPort || host == otherHost {
		return address == other
	}
	ips, otherIPs := resolve(ctx, host), resolve(ctx, otherHost)
	return slices.ContainsFunc(ips, func(ip string) bool { return slices.Contains(otherIPs, ip) })
}

// resolve returns the IP addresses of a host, or none if they cannot be had.
func resolve(ctx context.Context, host string) []string {
	ips, _ := net.DefaultResolver.LookupHost(ctx, host)
	return ips
}

func anyIsAt(ctx context.Context, nodes []topology.Node, address string) bool {
	return slices.ContainsFunc(nodes, func(node topology.Node) bool { return sameAddress(ctx, address, node.Address()) })
}

// checkEnrolment returns why a server must not be made a replica in a shard, if so.
func checkEnrolment(ctx context.Context, server nodeInfo, o *shardSummary) error {
	if len(o.Servers) == 0 || server.Group == o.Group {
		return errBusyJoining // the invitation is out of date
	}
	shard, primary := o.Shard.ID, o.Servers[0]
	advice := fmt.Sprintf("send it REPLICAOF %s %d", primary.Host, primary.Port)
	if server.Group != "" {
		advice = "start it with a replicaof line"
	}
	switch {
	case server.Group != "" && (!server.Sentinel || !server.Lone):
		return errors.New("it is a member of another group; to move it, take it out of that one first")
	case server.Group != "" && !server.watches(shard):
		return fmt.Errorf("it is a sentinel that does not monitor %s; correct its monitor line, if it is meant to join", shard)
	case server.Primary != "":
		isCopy := o.isCopiedBy(server)
		if isCopy && server.LinkUp || (isCopy || server.Holds == "") && anyIsAt(ctx, o.Servers, server.Primary) {
			return nil
		}
		return fmt.Errorf("it is a replica of %s, and has no copy of %s; if it is meant to join, %s", server.Primary, shard, advice)
	case server.Holds != "":
		return fmt.Errorf("it has %s of its own, which it would lose as a replica; if that is meant, %s", server.Holds, advice)
	case len(server.PlainReplicas) > 0:
		return fmt.Errorf("it is a primary with replicas of its own; if it is meant to join, %s", advice)
	}
	return nil
}

// becomeReplica makes a sentinel that holds data a replica, once it has joined the group of its primary.
func (n *Node) becomeReplica(ctx context.Context, v *view, m config.Monitor) error {
	if holds := n.host.Holds(); holds != "" && !n.wasReplica {
		return fmt.Errorf("this server has %s of its own, which it would lose as a replica; give it a replicaof line if that is meant", holds)
	}
	node := v.self
	node.Shard = m.Name
	return n.propose(ctx, topology.Join{Node: node, Level: topology.Latest})
}

// enrolReplicas invites the primary's plain replicas, and whatever has come back at the address of a member.
func (n *Node) enrolReplicas(ctx context.Context, v *view, m config.Monitor) {
	g, primary := n.group.Load(), v.PrimaryOf(m.Name)
	if g == nil {
		return
	}
	asking, cancel := context.WithTimeout(ctx, n.timeoutFraction(4, time.Second))
	hello, err := helloMethod.Call(asking, g.member(primary.ID), rpc.None{})
	cancel()
	as := n.credentialsFor(m)
	for _, address := range hello.PlainReplicas {
		n.logFailure("enrol the replica at "+address, n.inviteReplica(ctx, as, m.Name, address))
	}
	// Those replicas have logged in to the primary. A server that is only found at an address must show that it has the password.
	as.Required = m.Password != "" || !n.host.Settings().Sentinel.Only
	for _, node := range serversOf(v.Topology, m.Name) {
		if node.Failed || node.ID == primary.ID && err != nil {
			err := n.inviteReplica(ctx, as, m.Name, node.Address())
			if isUnreachable(err) {
				err = nil // most often it is simply down
			}
			n.logFailure("enrol the server at "+node.Address(), err)
		}
	}
}

func (n *Node) inviteReplica(ctx context.Context, as rpc.Credentials, shard, address string) error {
	err := n.withGuestConn(ctx, as, address, func(server *rpc.Conn, hello nodeInfo) error {
		v := n.view.Load()
		if hello.Group == v.ID {
			return nil
		}
		o := summaryOf(v.Topology, shard)
		if hello.isLevel0() {
			if err := n.checkOldServer(ctx, as, address, hello, o); err != nil {
				return err
			}
		}
		return n.invite(ctx, server, enrolment{Shard: shard, Summary: o})
	})
	if errors.Is(err, errBusyJoining) {
		return nil // another sentinel was first
	}
	return err
}

// checkOldServer checks an invitation on behalf of a server of level 0, which would accept any.
func (n *Node) checkOldServer(ctx context.Context, as rpc.Credentials, address string, hello nodeInfo, o *shardSummary) error {
	info, err := n.askInfo(ctx, as, address)
	if err != nil {
		return fmt.Errorf("it is of an older release, and only its INFO can show that it has nothing to lose: %w", err)
	}
	hello.LinkUp = strings.Contains(info, "\nmaster_link_status:up\r")
	if _, databases, found := strings.Cut(info, "# Keyspace\r"); !found || strings.Contains(databases, ":keys=") {
		hello.Holds = "keys"
	} else if !strings.Contains(info, "\nnumber_of_libraries:0\r") {
		hello.Holds = "function libraries"
	}
	if _, replica, found := strings.Cut(info, "\nslave0:ip="); found {
		host, _, _ := strings.Cut(replica, ",")
		hello.PlainReplicas = []string{host} // it may have come since the hello
	}
	return checkEnrolment(ctx, hello, o)
}

// An enrolment is the part of an invitation that says what a server is to be in a Sentinel group.
type enrolment struct {
	Shard string `json:",omitempty"`
	// Watch is set if the server is to be the shard's first primary.
	Watch *topology.Watch `json:",omitempty"`
	// Summary is set if it is to be a replica, unless the sentinel is of level 0.
	Summary *shardSummary `json:"Outline,omitempty"`
}

// enrol has this server join a Sentinel group that has invited it, unless it would lose data.
func (n *Node) enrol(ctx context.Context, sponsor rpc.Callee, inv enrolment) error {
	switch cfg := n.host.Settings(); {
	case cfg.ClusterEnabled || cfg.Sentinel.Only:
		return errors.New("ERR That server is a sentinel, or a node of a cluster")
	case inv.Watch != nil:
		return n.enrolAsPrimary(ctx, sponsor, inv)
	}
	if inv.Summary == nil {
		t, err := topologyMethod.Call(ctx, sponsor, rpc.None{})
		if err != nil {
			return err
		}
		inv.Summary = summaryOf(t, inv.Shard)
	}
	// A server that will refuse anyway must not have its clients held up, time after time.
	if err := n.checkInvitation(ctx, inv.Summary); err != nil {
		return err
	}
	// A write that waits for these locks finds the server in its group, and is refused.
	tx := n.txns.NewTx()
	tx.DeclareAll()
	return tx.Run(func() error {
		if err := n.checkInvitation(ctx, inv.Summary); err != nil {
			return err
		}
		err := n.join(ctx, sponsor, func(v *view) (topology.Join, error) {
			node := topology.Node{ID: newID(), Shard: inv.Shard}
			if v != nil {
				node.ID = v.self.ID
			}
			return topology.Join{Node: node}, nil
		})
		if err == nil && n.replication.Primary() == "" {
			n.replication.StandBy(tx)
		}
		return err
	})
}

// checkInvitation returns, and logs, why this server must not become a replica in a shard.
func (n *Node) checkInvitation(ctx context.Context, o *shardSummary) error {
	self := n.describeSelf()
	if self.Lone && n.wasReplica && o.isCopiedBy(self) {
		self.Holds = "" // it is a replica that only stands by because of its monitor line
	}
	if self.Primary != "" && self.Primary == n.firstPrimary && self.Holds == "" && !self.LinkUp && !n.listensAt(ctx, self.Primary) {
		self.Primary = "" // it has lost its disk, and its replicaof line names an address that is gone
	}
	err := checkEnrolment(ctx, self, o)
	if !errors.Is(err, errBusyJoining) {
		n.logFailure("let a sentinel enrol this server", err)
	}
	return err
}

// listensAt reports whether anything takes connections at an address.
func (n *Node) listensAt(ctx context.Context, address string) bool {
	ctx, cancel := context.WithTimeout(ctx, time.Second/2)
	defer cancel()
	nc, err := n.host.Dial(ctx, address)
	if err == nil {
		nc.Close()
	}
	return err == nil
}

func (n *Node) enrolAsPrimary(ctx context.Context, sponsor rpc.Callee, inv enrolment) error {
	if err := n.checkFirstPrimary(inv.Shard); err != nil {
		return err
	}
	return n.join(ctx, sponsor, func(v *view) (topology.Join, error) {
		if v != nil || n.replication.Primary() != "" {
			return topology.Join{}, errBusyJoining
		}
		// Its term goes on as it is, so its clients and replicas notice nothing.
		node := topology.Node{ID: newID(), Shard: inv.Shard}
		stream, _ := n.replication.Position()
		lineage := []topology.TermRecord{{Stream: stream, Node: node.ID}}
		return topology.Join{Node: node, Shard: &topology.Shard{ID: inv.Shard, Primary: node.ID, Boot: n.bootID, Lineage: lineage, Watch: *inv.Watch}}, nil
	})
}
