package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
)

// A Sentinel group forgets a server that is down when another takes its address, or at SENTINEL RESET,
// which operators send freely. Redis would find it again. So if it comes back, it asks to join anew:
// as a guest, with the password, and only as a replica of the shard whose data it has.

// rejoinLoop has a server that its Sentinel group has forgotten ask to join again.
func (n *Node) rejoinLoop() {
	for wakeup.Sleep(n.running, time.Second, nil) {
		if v := n.view.Load(); v.Sentinel && v.Level > 0 && !v.isMember() {
			n.logFailure("join the group again", n.rejoin(v))
		}
	}
}

func (n *Node) rejoin(v *view) error {
	request := topology.Join{Node: topology.Node{ID: v.self.ID}}
	stream, _ := n.replication.Position()
	for _, shard := range v.Shards {
		if shard.Shared(stream, 0) >= 0 {
			request.Node.Shard, request.DataStream = shard.ID, stream
		} else if len(v.Shards) == 1 && n.host.Holds() == "" {
			request.Node.Shard = shard.ID
		}
	}
	as := n.ownCredentials()
	if m := n.monitor(request.Node.Shard); m != nil {
		as = n.credentialsFor(*m)
	}
	err := errors.New("it knows of no shard that its data has come from")
	for _, server := range serversOf(v.Topology, request.Node.Shard) {
		ctx, cancel := context.WithTimeout(n.running, watchTimeout)
		err = n.withGuestConn(ctx, as, server.Address(), func(sponsor *rpc.Conn, hello nodeInfo) error {
			if hello.Group != v.ID {
				return errors.New("the servers that it knows of have gone")
			}
			return n.join(ctx, sponsor, func(*view) (topology.Join, error) { return request, nil })
		})
		cancel()
		if err == nil {
			return nil
		}
	}
	return withoutPort(err)
}
