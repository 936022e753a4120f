package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/serf/serf"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
)

// gossip is what serf has heard of the other nodes. It only ever hurries a decision, or
// finds a node of an older release that has moved, so a group works without it.
type gossip struct {
	rumours atomic.Pointer[map[string]rumour]

	// Owned by keepGossiping.
	serf *serf.Serf
	// These are what it was started with.
	as   topology.Profile
	name string
	key  []byte
}

// A rumour is the zero value for a node that gossip knows nothing of.
type rumour struct {
	address string // of one that is up
	down    bool
}

const addressTag = "address"

func (s *gossip) rumour(id string) rumour {
	if all := s.rumours.Load(); all != nil {
		return (*all)[id]
	}
	return rumour{}
}

// keepGossiping reads serf's list of members now and then, rather than take its events: a
// reader that fell behind would stall it.
func (g *group) keepGossiping() {
	s := &g.gossip
	defer s.stop()
	for ; g.ctx.Err() == nil; wakeup.Sleep(g.ctx, g.n.fraction(10, time.Second), nil) {
		v := g.view()
		p := g.n.profile(v)
		moved := p.Address() != s.as.Address() || p.BusPort != s.as.BusPort
		if !v.isMember() || moved || gossipName(v, p) != s.name || !slices.Equal(v.Key, s.key) {
			s.stop()
		}
		if s.serf == nil && v.isMember() && p.Host != "" {
			g.n.complain("start gossip", g.startGossip(v, p))
		}
		if s.serf != nil {
			s.collect(v)
			s.rejoin(v)
		}
	}
}

// gossipName has the node's address in it, since memberlist ignores the new address of a name
// that it takes to be alive. Older releases know a node only by its id.
func gossipName(v *view, p topology.Profile) string {
	if v.Level == 0 {
		return v.self.ID
	}
	return v.self.ID + "@" + p.Address()
}

func (g *group) startGossip(v *view, p topology.Profile) error {
	bind, _, port := g.n.bindings()
	advertised, err := net.ResolveIPAddr("ip", p.Host)
	if err != nil {
		return err
	}
	if bind == "" && advertised.IP.To4() == nil {
		bind = "::"
	}
	bound, err := net.ResolveIPAddr("ip", cmp.Or(bind, "0.0.0.0"))
	if err != nil {
		return err
	}
	c := serf.DefaultConfig()
	c.NodeName = gossipName(v, p)
	c.Tags = map[string]string{addressTag: p.Address()}
	c.LogOutput = debugWriter(g.n.log)
	c.DisableCoordinates, c.ReconnectTimeout = true, 10*time.Minute
	c.EnableNameConflictResolution = false // a node that has moved is in conflict with itself, and would be shut down
	m := c.MemberlistConfig
	m.BindAddr = bound.IP.String()
	m.BindPort = port
	m.AdvertiseAddr = advertised.IP.String()
	m.AdvertisePort = p.BusPort
	m.SecretKey, m.LogOutput = v.Key, c.LogOutput
	m.EnableCompression = false // it would be most of the cost of a ping
	m.ProbeInterval = max(g.n.fraction(8, time.Second), 100*time.Millisecond)
	m.ProbeTimeout = m.ProbeInterval / 2
	m.TCPTimeout = 2 * m.ProbeInterval
	m.DeadNodeReclaimTime = time.Millisecond
	transport, err := listenForGossip(m)
	if err != nil {
		return fmt.Errorf("%w; cluster-port chooses another port", err)
	}
	if g.gossip.serf, err = serf.Create(c); err != nil {
		return errors.Join(err, transport.Shutdown())
	}
	if port == 0 {
		g.n.whereabouts.change(func() { g.n.whereabouts.spareBusPort = m.BindPort })
	}
	p.BusPort = g.n.profile(g.view()).BusPort
	g.gossip.as = p
	g.gossip.name = c.NodeName
	g.gossip.key = v.Key
	return nil
}

func (s *gossip) collect(v *view) {
	rumours := map[string]rumour{}
	for _, member := range s.serf.Members() {
		id, address, named := strings.Cut(member.Name, "@")
		switch {
		case named != (v.Level > 0), named && address != v.Nodes[id].Address():
			// That is the node as it once was.
		case member.Status == serf.StatusAlive:
			rumours[id] = rumour{address: member.Tags[addressTag]}
		default:
			rumours[id] = rumour{down: true}
		}
	}
	s.rumours.Store(&rumours)
}

// rejoin tries one of the nodes that gossip lacks. Serf would wait half a minute.
func (s *gossip) rejoin(v *view) {
	missing := slices.DeleteFunc(v.SortedNodes(), func(node topology.Node) bool { return s.rumour(node.ID).address != "" })
	if len(missing) > 0 {
		_, _ = s.serf.Join([]string{missing[rand.N(len(missing))].BusAddress()}, true) // it is tried again
	}
}

// stop does not say goodbye, since the node is still a member, and is down.
func (s *gossip) stop() {
	if s.serf != nil {
		_ = s.serf.Shutdown() // it holds nothing that could be lost
		s.serf = nil
		s.rumours.Store(nil)
	}
}
