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
)

// What a guest may ask. It is always the node that joins which asks to, so one without the
// password cannot be brought in by a member that has it.
const (
	helloMethod  rpc.Method[rpc.None, nodeInfo]                = "hello"
	joinMethod   rpc.Method[topology.Join, *topology.Topology] = "join"
	inviteMethod rpc.Method[invitation, rpc.None]              = "invite"
)

func (n *Node) guestHandlers() rpc.Handlers {
	all := rpc.Handlers{}
	helloMethod.Handle(all, n.answerHello)
	joinMethod.Handle(all, n.answerJoin)
	inviteMethod.Handle(all, n.acceptInvitation)
	return all
}

var errBusyJoining = rpc.Refusal("TRYAGAIN That node is joining another")

// meetTimeout is how long two nodes may take to become one cluster.
const meetTimeout = 10 * time.Second

// meet makes one cluster of this node's and that of the node at address.
func (n *Node) meet(address string) error {
	ctx, cancel := context.WithTimeout(n.running, meetTimeout)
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
		if there, err := g.handshakeAt(ctx, address); err == nil && there.node != g.self {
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
			g.addresses.addHints(map[string]string{hello.Node: address})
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
