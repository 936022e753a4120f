package cluster

import (
	"context"
	"maps"
	"net"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
)

// An addressBook holds where members have been found. The topology has their addresses too,
// but it takes a leader to change those, and it takes these to have a leader.
//
// A node that starts calls all the others, and so tells them where it is. While it has no
// leader, it goes on asking them whom they have found. So it is enough that the members are
// connected by what any of them knows: an unchanged address, a host name, or a MEET.
type addressBook struct {
	mu       sync.Mutex
	contacts map[string]contact
	// hints holds where others have found a member.
	hints map[string]string
}

// A contact is the last handshake with a member.
type contact struct{ boot, address string }

// noteContact ends the connections with any earlier run of the node.
func (g *group) noteContact(id, boot, address string) {
	if id == g.self {
		return
	}
	b := &g.book
	b.mu.Lock()
	before := b.contacts[id]
	b.contacts[id] = contact{boot, address}
	b.mu.Unlock()
	if boot == before.boot {
		return
	}
	g.conns.closeIf(func(c *memberConn) bool { return c.node == id && c.boot != boot })
	if v := g.view(); !v.inTouch() && address != v.Nodes[id].Address() {
		wakeup.Signal(g.locateNow)
	}
}

func (b *addressBook) addHints(hints map[string]string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.Copy(b.hints, hints)
}

// addressesOf returns where a member may be, the likeliest first.
func (g *group) addressesOf(id string) (addresses []string) {
	g.book.mu.Lock()
	found, hint := g.book.contacts[id].address, g.book.hints[id]
	g.book.mu.Unlock()
	var recorded, named string
	if node, ok := g.view().Nodes[id]; ok {
		recorded = node.Address()
		if node.Hostname != "" {
			named = net.JoinHostPort(node.Hostname, strconv.Itoa(node.Port))
		}
	}
	for _, address := range []string{found, recorded, named, hint, g.gossip.Status(id).Address} {
		if address != "" && !slices.Contains(addresses, address) {
			addresses = append(addresses, address)
		}
	}
	return addresses
}

const locateMethod rpc.Method[rpc.None, map[string]string] = "locate"

// locate returns the addresses of the members with which the node has a connection.
func (g *group) locate(context.Context, rpc.None) (map[string]string, error) {
	open, addresses := g.conns.all(), map[string]string{}
	g.book.mu.Lock()
	defer g.book.mu.Unlock()
	for _, c := range open {
		addresses[c.node] = g.book.contacts[c.node].address
	}
	return addresses, nil
}

func (g *group) keepLocating() {
	for first := true; g.ctx.Err() == nil; first = false {
		if v := g.view(); v.isMember() && len(v.Nodes) > 1 && (first || !v.inTouch()) {
			g.locateAll(v)
		}
		wakeup.Sleep(g.ctx, g.n.fraction(2, time.Second), g.locateNow)
	}
}

func (g *group) locateAll(v *view) {
	ctx, cancel := context.WithTimeout(g.ctx, g.n.fraction(4, time.Second))
	defer cancel()
	var trying sync.WaitGroup
	defer trying.Wait()
	linked, _ := g.locate(ctx, rpc.None{}) // it never fails
	for _, address := range g.n.seeds() {
		if address != g.n.profile(v).Address() && !slices.Contains(slices.Collect(maps.Values(linked)), address) {
			trying.Go(func() { _, _ = g.reach(ctx, address) }) // it is only a guess
		}
	}
	for _, hints := range callAll(ctx, g, locateMethod, slices.Collect(maps.Keys(v.Nodes))) {
		g.book.addHints(hints)
	}
}

// seeds returns the addresses in the settings at which a member may be.
func (n *Node) seeds() (addresses []string) {
	if n.firstPrimary != "" {
		addresses = append(addresses, n.firstPrimary)
	}
	for _, m := range n.monitors() {
		addresses = append(addresses, m.Address)
	}
	return addresses
}

// reach has the node and any member at an address learn of each other. It returns the run of that member.
func (g *group) reach(ctx context.Context, address string) (run, error) {
	longer, cancel := rpc.WithGrace(g.ctx, ctx)
	defer cancel()
	c, err := g.dialAt(ctx, longer, callLink, "", address)
	if err != nil {
		return run{}, err
	}
	c.hangUp()
	return run{c.node, c.boot}, nil
}

// A run names one start of a node's process.
type run struct{ node, boot string }
