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

// noteContact records where a member has proved to be, in a handshake that began at a time. It closes
// the connections with any other incarnation of it.
func (g *group) noteContact(id, boot, address string, began time.Time) {
	if id == g.self {
		return
	}
	other := func(c *memberConn) bool { return c.node == id && c.boot != boot }
	calledByOther := slices.ContainsFunc(g.conns.all(), func(c *memberConn) bool { return other(c) && !c.outgoing })
	g.sightings.note(incarnation{id, boot}, began, calledByOther)
	b := &g.addresses
	b.mu.Lock()
	before := b.contacts[id]
	b.contacts[id] = contact{boot, address}
	b.mu.Unlock()
	if boot == before.boot {
		return
	}
	g.conns.closeIf(other)
	if v := g.view(); !v.hasLeader() && address != v.Nodes[id].Address() {
		wakeup.Signal(g.locateNow)
	}
}

func (b *addressBook) contactWith(id string) contact {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.contacts[id]
}

func (b *addressBook) addHints(hints map[string]string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.Copy(b.hints, hints)
}

// addressesOf returns where a member may be, the likeliest first.
func (g *group) addressesOf(id string) (addresses []string) {
	g.addresses.mu.Lock()
	found, hint := g.addresses.contacts[id].address, g.addresses.hints[id]
	g.addresses.mu.Unlock()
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
	g.addresses.mu.Lock()
	defer g.addresses.mu.Unlock()
	for _, c := range open {
		addresses[c.node] = g.addresses.contacts[c.node].address
	}
	return addresses, nil
}

func (g *group) locateLoop() {
	for first := true; g.ctx.Err() == nil; first = false {
		if v := g.view(); v.isMember() && len(v.Nodes) > 1 && (first || !v.hasLeader()) {
			g.locateAll(v)
		}
		wakeup.Sleep(g.ctx, g.n.timeoutFraction(2, time.Second), g.locateNow)
	}
}

func (g *group) locateAll(v *view) {
	ctx, cancel := context.WithTimeout(g.ctx, g.n.timeoutFraction(4, time.Second))
	defer cancel()
	var trying sync.WaitGroup
	defer trying.Wait()
	linked, _ := g.locate(ctx, rpc.None{}) // it never fails
	for _, address := range g.n.seeds() {
		if address != g.n.profile(v).Address() && !slices.Contains(slices.Collect(maps.Values(linked)), address) {
			trying.Go(func() { _, _ = g.handshakeAt(ctx, address) }) // it is only a guess
		}
	}
	for _, hints := range callAll(ctx, g, locateMethod, slices.Collect(maps.Keys(v.Nodes))) {
		g.addresses.addHints(hints)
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

// handshakeAt makes a handshake with whichever member is at an address, so that each learns where the
// other is. It returns that member.
func (g *group) handshakeAt(ctx context.Context, address string) (incarnation, error) {
	longer, cancel := rpc.WithGrace(g.ctx, ctx)
	defer cancel()
	c, err := g.dialAt(ctx, longer, callLink, "", address)
	if err != nil {
		return incarnation{}, err
	}
	c.drop()
	return incarnation{c.node, c.boot}, nil
}
