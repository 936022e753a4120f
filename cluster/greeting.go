package cluster

import "context"

// A greeting is what a server says of itself. Node and Group are empty if it is in none.
type greeting struct {
	Node, Group, Shard string
	Sentinel, Lone     bool
	// Primary is the address of the one that it replicates, and Strangers are those of its
	// own replicas that are not members.
	Primary   string
	Strangers []string
	// Stream and Offset are how far its replication has got.
	Stream string
	Offset int64
}

func (n *Node) greet(context.Context, none) (greeting, error) {
	hello := greeting{Primary: n.replication.Primary(), Strangers: n.replication.Strangers()}
	hello.Stream, hello.Offset = n.replication.Position()
	if v := n.view.Load(); v != nil {
		hello.Node, hello.Group, hello.Shard, hello.Sentinel, hello.Lone = v.self.ID, v.ID, v.shard.ID, v.Sentinel, v.isLone()
	}
	return hello, nil
}
