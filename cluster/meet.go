package cluster

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/config"
)

// What a guest may ask. It is always the node that joins which asks to, so one without the
// password cannot be brought in by a member that has it.
const (
	helloMethod  rpc.Method[rpc.None, greeting]                = "hello"
	joinMethod   rpc.Method[topology.Join, *topology.Topology] = "join"
	inviteMethod rpc.Method[invitation, rpc.None]              = "invite"
)

func (n *Node) guestHandlers() rpc.Handlers {
	all := rpc.Handlers{}
	helloMethod.Handle(all, n.greet)
	joinMethod.Handle(all, n.admit)
	inviteMethod.Handle(all, n.acceptInvitation)
	return all
}

var errBusyJoining = rpc.Refusal("TRYAGAIN That node is joining another")

// meetTime is how long two nodes may take to become one cluster.
const meetTime = 10 * time.Second

// meet makes one cluster of this node's and that of the node at address.
func (n *Node) meet(address string) error {
	ctx, cancel := context.WithTimeout(n.running, meetTime)
	defer cancel()
	for {
		// Two that meet each other at once both refuse, so they try again at different times.
		err := n.tryToMeet(ctx, address)
		if errors.Is(err, errBusyJoining) && wakeup.Sleep(ctx, rand.N(5*retryPause), nil) {
			continue
		}
		if err != nil && !rpc.IsRefusal(err) {
			return fmt.Errorf("ERR Can't meet %s: %w", address, err)
		}
		return err
	}
}

func (n *Node) tryToMeet(ctx context.Context, address string) error {
	// For a member that has moved, it is enough that the two learn of each other.
	g := n.group.Load()
	if g != nil && !g.view().isLone() {
		if there, err := g.reach(ctx, address); err == nil && there.node != g.self {
			return nil
		}
	}
	other, err := n.dialGuest(ctx, address, n.ownCredentials())
	if err != nil {
		return err
	}
	defer other.Close()
	hello, err := helloMethod.Call(ctx, other, rpc.None{})
	switch v := n.view.Load(); {
	case err != nil:
		return err
	case hello.Group == "" || hello.Sentinel:
		return errors.New("it does not have cluster-enabled")
	case hello.Node == v.self.ID && hello.RunID != n.host.RunID():
		return errors.New("it is a copy of this node, so one of the two needs CLUSTER RESET HARD")
	case hello.Group == v.ID && v.Has(hello.Node) && v.isMember():
		if g != nil {
			g.book.addHints(map[string]string{hello.Node: address})
		}
		return nil
	case hello.Group == v.ID || !v.isMember():
		return errors.New("a node that has been forgotten needs CLUSTER RESET first")
	case v.isLone():
		return n.joinCluster(ctx, other)
	case hello.Lone:
		_, err := inviteMethod.Call(ctx, other, invitation{Address: n.profile(v).Address()})
		return err
	}
	return errors.New("it is in another cluster, and two clusters never merge")
}

func (n *Node) joinCluster(ctx context.Context, sponsor rpc.Callee) error {
	return n.join(ctx, sponsor, func(v *view) (topology.Join, error) {
		switch {
		case v == nil || v.Sentinel:
			return topology.Join{}, errors.New("ERR That node does not have cluster-enabled")
		case !v.isMember():
			return topology.Join{}, errForgotten
		}
		shard := v.shard
		shard.Floor = max(shard.Floor, n.txns.SequenceCeiling()) // which no Ceiling has covered
		return topology.Join{Node: v.self, Shard: &shard, Slots: v.Slots.Of(v.shard.ID), Plugins: v.Plugins}, nil
	})
}

// join takes a node that is in no group, or alone in one, or forgotten, into its sponsor's.
func (n *Node) join(ctx context.Context, sponsor rpc.Callee, bring func(*view) (topology.Join, error)) error {
	if !n.joining.TryLock() {
		return errBusyJoining
	}
	defer n.joining.Unlock()
	v := n.view.Load()
	if v != nil && !v.isLone() && v.isMember() {
		return errBusyJoining
	}
	request, err := bring(v)
	if err != nil {
		return err
	}
	// A folder that cannot be had must show before the group counts on this node.
	if err := n.dir.Lock(); err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	request.Node.Profile = n.profile(v)
	request.Node.Failed = false
	request.Node.Moved = false
	request.Level, request.Node.PublicKey = topology.Latest, n.dir.PublicKey()
	if request.Shard != nil && request.Shard.Watch.DownAfter > 0 {
		request.Node.Timeout = request.Shard.Watch.DownAfter
	}
	t, err := joinMethod.Call(ctx, sponsor, request)
	if err != nil {
		return err
	}
	if t == nil || !t.Has(request.Node.ID) {
		return errors.New("ERR The group has not taken this node in")
	}
	n.log.Info("joined "+kindOf(t), "id", request.Node.ID, "nodes", len(t.Nodes))
	return n.moveTo(request.Node.ID, t, true)
}

// admit is the sponsor's side of join.
func (n *Node) admit(ctx context.Context, request topology.Join) (*topology.Topology, error) {
	if !n.joining.TryRLock() {
		return nil, errBusyJoining
	}
	defer n.joining.RUnlock()
	g := n.group.Load()
	switch p := request.Node.Profile; {
	case g == nil:
		return nil, errors.New("ERR That server is in no group")
	case request.Copies != "" && g.view().Shards[request.Node.Shard].Shared(request.Copies, 0) < 0:
		return nil, fmt.Errorf("ERR Its data is no copy of what %s has now", request.Node.Shard)
	case !config.IsHost(p.Host) || !config.IsHost(request.Node.ID) || p.Hostname != "" && !config.IsHost(p.Hostname):
		return nil, errors.New("ERR The node does not know its own address; give it cluster-announce-ip")
	}
	if request.Node.Watches && !g.view().inTouch() {
		n.edit(func(v *view) { v.petitioned = time.Now() })
		// It must hear why before it gives up.
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, watchTime/2)
		defer cancel()
	}
	// The newcomer must be able to find this node, which may only now have learnt its address.
	if err := g.sendProfile(ctx); err != nil {
		return nil, err
	}
	if err := g.propose(ctx, request); err != nil {
		return nil, err
	}
	v := g.view()
	return v.Topology, n.writeDown(v)
}

// An invitation asks a server to join the group of the node at Address.
type invitation struct {
	Address string
	// The rest is for a Sentinel group, whose sponsor the server may have no password for.
	Token string `json:",omitempty"`
	enrolment
}

// invite asks a server to join this node's Sentinel group.
func (n *Node) invite(ctx context.Context, server *rpc.Conn, as enrolment) error {
	token := newID()
	n.invitations.Store(token, rpc.None{})
	defer n.invitations.Delete(token)
	_, err := inviteMethod.Call(ctx, server, invitation{n.profile(n.view.Load()).Address(), token, as})
	return err
}

func (n *Node) acceptInvitation(ctx context.Context, inv invitation) (rpc.None, error) {
	ctx, cancel := context.WithTimeout(ctx, meetTime)
	defer cancel()
	if inv.Token != "" {
		nc, err := n.connect(ctx, ctx, inv.Address, func(s *rpc.Session) error { return s.Upgrade(rpc.Credentials{}, "GROUPLINK", callLink, inv.Token) })
		if err != nil {
			return rpc.None{}, fmt.Errorf("ERR That server cannot connect to this sentinel, whose bind may be too narrow: %w", err)
		}
		defer nc.Close()
		return rpc.None{}, n.enrol(ctx, rpc.NewConn(nc), inv.enrolment)
	}
	sponsor, err := n.dialGuest(ctx, inv.Address, n.ownCredentials())
	if err != nil {
		return rpc.None{}, fmt.Errorf("ERR The other node cannot connect to this one: %w", err)
	}
	defer sponsor.Close()
	return rpc.None{}, n.joinCluster(ctx, sponsor)
}

// reset makes the node a cluster of its own, after leaving the one that it is in.
func (n *Node) reset(hard bool) error {
	n.joining.Lock()
	defer n.joining.Unlock()
	v := n.view.Load()
	if len(v.Nodes) > 1 && v.isMember() {
		leave := topology.Forget{Node: v.self.ID, Leaving: true}
		if v.isPrimary() {
			leave.Floor = n.txns.NewTx().SequenceFloor()
		}
		if err := n.propose(n.running, leave); err != nil && !hard {
			return err
		}
	}
	self := v.self.ID
	if hard {
		self = newID()
	}
	if err := n.moveTo(self, n.newGroup(self, false), true); err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	return nil
}
