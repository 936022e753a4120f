package cluster

import (
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/gossip"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
)

// Nodes reach each other through the port for clients, so TLS covers them too. A member opens
// a link of some kind with a handshake. The other ways in are:
//
//	MOONSETT LINK GUEST             for a node that is no member yet, and has logged in
//	MOONSETT GROUPLINK CALLS token  for one that a sentinel has invited, with that token
//	MOONSETT LINK kind token        for a member of an older release, while the group is at level 0.
//	                                In a Sentinel group that is GROUPLINK, which needs no password
//
// From then on the connection is no longer a client's, so no pause, script or limit holds it
// up. It carries Raft's own protocol, or calls and their results as JSON. But a replica's
// stays a client's, with the rights to ask for the stream.
const (
	guestLink   = "GUEST"
	callLink    = "CALLS"
	raftLink    = "RAFT"
	replicaLink = "REPLICA"
)

// maxGuests bounds the links of guests, who need no key and are not counted as clients.
const maxGuests = 32

// Descriptors returns how many files and connections the node may soon have open at once.
func (n *Node) Descriptors() int {
	const files, usualLinks, linksPerNode = 8, 16, 4
	links := n.links.Len() + n.guests.Len()
	if v := n.view.Load(); v != nil {
		return files + gossip.MaxConns + max(links, usualLinks+linksPerNode*len(v.Nodes))
	}
	return links
}

// A memberConn is a connection with another member. It is closed when that is forgotten or has
// restarted, since one to an address that is gone would otherwise only time out.
type memberConn struct {
	net.Conn
	set *memberConns
	// node and boot are empty if a member of an older release has not said them.
	node, boot string
	outgoing   bool
	opened     time.Time
	valid      validity
}

func (c *memberConn) Close() error {
	c.set.mu.Lock()
	delete(c.set.open, c)
	c.set.mu.Unlock()
	return c.Conn.Close()
}

func (c *memberConn) drop() { _ = c.Close() } // it holds nothing that could be lost

// memberConns holds a group's open connections. It is safe for concurrent use.
type memberConns struct {
	mu   sync.Mutex
	open map[*memberConn]bool
}

// track counts a connection among the group's.
func (g *group) track(c *memberConn) *memberConn {
	c.set, c.opened = &g.conns, time.Now()
	g.conns.mu.Lock()
	g.conns.open[c] = true
	g.conns.mu.Unlock()
	if g.ctx.Err() != nil || !c.valid(g.view().Topology) {
		c.drop() // connCheckLoop may have come just before it
	}
	return c
}

func (s *memberConns) all() []*memberConn {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.open))
}

func (s *memberConns) closeIf(unwanted func(*memberConn) bool) {
	for _, c := range s.all() {
		if unwanted(c) {
			c.drop()
		}
	}
}

// connCheckLoop closes the connections of nodes as they are forgotten, and all when the
// group ends, which Raft would not do while it waits on one.
func (g *group) connCheckLoop() {
	defer g.conns.closeIf(func(*memberConn) bool { return true })
	var checked *topology.Topology
	for g.ctx.Err() == nil {
		v := g.view()
		if checked == nil || v.Level != checked.Level || !slices.Equal(v.Forgotten, checked.Forgotten) || !slices.Equal(v.Key, checked.Key) {
			checked = v.Topology
			g.conns.closeIf(func(c *memberConn) bool { return !c.valid(checked) })
			g.n.replication.DropMembers(slices.DeleteFunc(slices.Clone(v.Forgotten), v.Has))
		}
		wakeup.Sleep(g.ctx, time.Minute, v.changed)
	}
}
