package cluster

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
)

// A node joins a group by asking any member, its sponsor, which proposes the change for it.

// join takes a node that is in no group, or alone in one, or forgotten, into its sponsor's.
func (n *Node) join(ctx context.Context, sponsor rpc.Callee, describe func(*view) (topology.Join, error)) error {
	if !n.joining.TryLock() {
		return errBusyJoining
	}
	defer n.joining.Unlock()
	v := n.view.Load()
	if v != nil && !v.isLone() && v.isMember() {
		return errBusyJoining
	}
	request, err := describe(v)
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
	request.Node.PublicKey = n.dir.PublicKey()
	request.Level = topology.Latest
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
	return n.switchGroup(request.Node.ID, t, true)
}

// answerJoin has the group take in a node that asks, and returns the topology with it.
func (n *Node) answerJoin(ctx context.Context, request topology.Join) (*topology.Topology, error) {
	if !n.joining.TryRLock() {
		return nil, errBusyJoining
	}
	defer n.joining.RUnlock()
	g := n.group.Load()
	switch p := request.Node.Profile; {
	case g == nil:
		return nil, errors.New("ERR That server is in no group")
	case request.DataStream != "" && g.view().Shards[request.Node.Shard].Shared(request.DataStream, 0) < 0:
		return nil, fmt.Errorf("ERR Its data is no copy of what %s has now", request.Node.Shard)
	case !config.IsHost(p.Host) || !config.IsHost(request.Node.ID) || p.Hostname != "" && !config.IsHost(p.Hostname):
		return nil, errors.New("ERR The node does not know its own address; give it cluster-announce-ip")
	}
	if request.Node.Watches && !g.view().hasLeader() {
		n.editView(func(v *view) { v.joinRequestedAt = time.Now() })
		// It must hear why before it gives up.
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, watchTimeout/2)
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
	return v.Topology, n.saveFiles(v)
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
	ctx, cancel := context.WithTimeout(ctx, meetTimeout)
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
	if err := n.switchGroup(self, n.newGroup(self, false), true); err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	return nil
}
