package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/serf/serf"

	"github.com/moonsett/moonsett/cluster/internal/topology"
)

// gossip is what serf has heard of the other nodes. It only ever hurries a decision, or
// finds a node that has moved, so a group works without it.
type gossip struct {
	rumours atomic.Pointer[map[string]rumour]

	// Owned by keepGossiping.
	serf *serf.Serf
	as   topology.Profile // what it was started with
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
	for ; g.ctx.Err() == nil; pause(g.ctx, g.n.fraction(10, time.Second), nil) {
		v := g.view()
		p := g.n.profile(v)
		if !v.isMember() || p.Address() != s.as.Address() || p.BusPort != s.as.BusPort {
			s.stop()
		}
		if s.serf == nil && v.isMember() && p.Host != "" {
			g.n.complain("start gossip", g.startGossip(p))
		}
		if s.serf != nil {
			s.collect()
			s.rejoin(v)
		}
	}
}

func (g *group) startGossip(p topology.Profile) error {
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
	c.NodeName, c.Tags, c.LogOutput = g.self, map[string]string{addressTag: p.Address()}, debugWriter(g.n.log)
	c.DisableCoordinates, c.ReconnectTimeout = true, 10*time.Minute
	c.EnableNameConflictResolution = false // a node that has moved is in conflict with itself, and would be shut down
	m := c.MemberlistConfig
	m.BindAddr, m.BindPort, m.AdvertiseAddr, m.AdvertisePort = bound.IP.String(), port, advertised.IP.String(), p.BusPort
	m.SecretKey, m.LogOutput = g.origin.Key, c.LogOutput
	m.ProbeInterval = max(g.n.fraction(8, time.Second), 100*time.Millisecond)
	m.ProbeTimeout, m.TCPTimeout, m.DeadNodeReclaimTime = m.ProbeInterval/2, 2*m.ProbeInterval, time.Millisecond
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
	return nil
}

func (s *gossip) collect() {
	rumours := map[string]rumour{}
	for _, member := range s.serf.Members() {
		if member.Status == serf.StatusAlive {
			rumours[member.Name] = rumour{address: member.Tags[addressTag]}
		} else {
			rumours[member.Name] = rumour{down: true}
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
