// Package gossip runs serf, to learn early which members are down, and where one of an older
// release has moved to. It only ever hurries a decision, so a group works without it.
package gossip

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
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

// A Config is what an Agent needs of the member that runs it.
type Config struct {
	// Self is the member's id.
	Self string
	// State returns the present topology, and the addresses that the member announces.
	State func() (*topology.Topology, topology.Profile)
	// Bind returns where to listen. The host is "" for any, and the port zero if the system
	// is to choose one, which Bound is then told.
	Bind  func() (host string, port int)
	Bound func(port int)
	// NodeTimeout returns the silence after which the member counts as failed. It sets the pace.
	NodeTimeout func() time.Duration
	// Report is told the outcome of work that is tried again if it fails.
	Report func(work string, err error)
	// Log takes serf's log.
	Log io.Writer
}

// An Agent is one member's part in gossip. The zero value is ready, and Status may be called at any time.
type Agent struct {
	statuses atomic.Pointer[map[string]Status]

	// The rest is owned by Run.
	cfg  Config
	serf *serf.Serf
	// These are what serf was started with.
	profile topology.Profile
	name    string
	key     []byte
}

// A Status is what gossip says of a member. It is the zero value if gossip knows nothing of it.
type Status struct {
	// Address is where clients reach a member that is up.
	Address string
	Down    bool
}

const addressTag = "address"

// Status returns what gossip says of a member.
func (a *Agent) Status(id string) Status {
	if all := a.statuses.Load(); all != nil {
		return (*all)[id]
	}
	return Status{}
}

// Run gossips until ctx is done. It restarts serf when the member's address or the group's key
// changes. It polls serf's list of members, since a reader of events that fell behind would stall serf.
func (a *Agent) Run(ctx context.Context, cfg Config) {
	a.cfg = cfg
	defer a.stop()
	for ; ctx.Err() == nil; wakeup.Sleep(ctx, min(cfg.NodeTimeout()/10, time.Second), nil) {
		t, p := cfg.State()
		isMember := t.Has(cfg.Self)
		moved := p.Address() != a.profile.Address() || p.BusPort != a.profile.BusPort
		if !isMember || moved || nodeName(t.Level, cfg.Self, p) != a.name || !slices.Equal(t.Key, a.key) {
			a.stop()
		}
		if a.serf == nil && isMember && p.Host != "" {
			cfg.Report("start gossip", a.start(t, p))
		}
		if a.serf != nil {
			a.statuses.Store(new(statusesOf(a.serf.Members(), t)))
			a.joinMissing(t)
		}
	}
}

// nodeName returns a member's name in serf. It has the address in it, since memberlist ignores the
// new address of a name that it takes to be alive. Older releases know a member only by its id.
func nodeName(level topology.Level, id string, p topology.Profile) string {
	if level == 0 {
		return id
	}
	return id + "@" + p.Address()
}

func (a *Agent) start(t *topology.Topology, p topology.Profile) error {
	bind, port := a.cfg.Bind()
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
	c.NodeName = nodeName(t.Level, a.cfg.Self, p)
	c.Tags = map[string]string{addressTag: p.Address()}
	c.LogOutput = a.cfg.Log
	c.DisableCoordinates = true
	c.ReconnectTimeout = 10 * time.Minute
	c.EnableNameConflictResolution = false // a node that has moved is in conflict with itself, and would be shut down
	m := c.MemberlistConfig
	m.BindAddr = bound.IP.String()
	m.BindPort = port
	m.AdvertiseAddr = advertised.IP.String()
	m.AdvertisePort = p.BusPort
	m.SecretKey = t.Key
	m.LogOutput = c.LogOutput
	m.EnableCompression = false // it would be most of the cost of a ping
	m.ProbeInterval = max(min(a.cfg.NodeTimeout()/8, time.Second), 100*time.Millisecond)
	m.ProbeTimeout = m.ProbeInterval / 2
	m.TCPTimeout = 2 * m.ProbeInterval
	m.DeadNodeReclaimTime = time.Millisecond
	listener, err := listen(m)
	if err != nil {
		return fmt.Errorf("%w; cluster-port chooses another port", err)
	}
	if a.serf, err = serf.Create(c); err != nil {
		return errors.Join(err, listener.Shutdown())
	}
	if port == 0 {
		a.cfg.Bound(m.BindPort)
	}
	_, announced := a.cfg.State()
	p.BusPort = announced.BusPort
	a.profile = p
	a.name = c.NodeName
	a.key = t.Key
	return nil
}

// statusesOf turns serf's list of members into their statuses, by id.
func statusesOf(members []serf.Member, t *topology.Topology) map[string]Status {
	statuses := map[string]Status{}
	for _, member := range members {
		id, address, named := strings.Cut(member.Name, "@")
		switch {
		case named != (t.Level > 0), named && address != t.Nodes[id].Address():
			// The name is from before the member moved, or the group was upgraded.
		case member.Status == serf.StatusAlive:
			statuses[id] = Status{Address: member.Tags[addressTag]}
		default:
			statuses[id] = Status{Down: true}
		}
	}
	return statuses
}

// joinMissing tries one of the nodes that gossip lacks. Serf would wait half a minute.
func (a *Agent) joinMissing(t *topology.Topology) {
	missing := slices.DeleteFunc(t.SortedNodes(), func(node topology.Node) bool { return a.Status(node.ID).Address != "" })
	if len(missing) > 0 {
		_, _ = a.serf.Join([]string{missing[rand.N(len(missing))].BusAddress()}, true) // it is tried again
	}
}

// stop ends serf without leaving its cluster, so that the others see this member as down.
func (a *Agent) stop() {
	if a.serf != nil {
		_ = a.serf.Shutdown() // it holds nothing that could be lost
		a.serf = nil
		a.statuses.Store(nil)
	}
}
