package cluster

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
)

// An instance is a primary, a replica or a sentinel, as clients are shown it.
type instance struct {
	// node is the zero value for a primary that has not been enrolled.
	node topology.Node
	// address is where members reach it, and host and port are what clients are told.
	address, host, port string
	runID               string
	down                bool
	// deposed is set on a former primary, from its failover until it is back.
	deposed bool
}

func (i instance) name() string { return net.JoinHostPort(i.host, i.port) }

func (n *Node) instanceOf(node topology.Node) instance {
	r := n.sentinel.readings.get(node.ID)
	i := instance{node: node, address: node.Address(), host: node.Host, port: strconv.Itoa(node.Port), runID: r.hello.RunID, down: node.Failed}
	if r.hostFor == node.Host {
		i.host = r.host
	}
	if r.hello.isBrief() && !r.answered.IsZero() {
		i.runID = node.ID
	}
	return i
}

// A picture is a primary with its replicas and the other sentinels, at one moment.
type picture struct {
	name string
	// shard has only its Watch if the primary has not been enrolled.
	shard               topology.Shard
	primary             instance
	replicas, sentinels []instance
	// agreeing counts the sentinels that are up, all of which have the leader's word for who is not.
	agreeing int
}

func (p picture) enrolled() bool { return p.shard.ID != "" }

// objectivelyDown is Redis's term for a primary that a quorum of sentinels takes for down.
func (p picture) objectivelyDown() bool {
	return p.enrolled() && p.primary.down && p.agreeing >= p.shard.Watch.Quorum
}

// lacksQuorum reports whether a shard is stuck for want of sentinels, and not of servers.
func (p picture) lacksQuorum() bool { return strings.Contains(p.shard.Stuck, "quorum") }

func (n *Node) pictureOf(v *view, name string) picture {
	shard, known := v.Shards[name]
	if !known {
		return n.pictureOfMonitor(name)
	}
	p := picture{name: name, shard: shard, primary: n.instanceOf(v.PrimaryOf(name))}
	for _, node := range v.Replicas(name) {
		// Clients know a server by its address, where a new member may have replaced a failed one.
		switch i := indexAt(p.replicas, node.Address()); {
		case node.Address() == p.primary.address:
		case i < 0:
			p.replicas = append(p.replicas, n.instanceOf(node))
		case !node.Failed:
			p.replicas[i] = n.instanceOf(node)
		}
	}
	for _, node := range v.Sentinels() {
		if !node.Failed {
			p.agreeing++
		}
		if node.ID != v.self.ID && n.sentinel.readings.get(node.ID).hello.watches(name) {
			p.sentinels = append(p.sentinels, n.instanceOf(node))
		}
	}
	return p
}

// pictureOfMonitor is for a primary that is known only by the address that it was said to have.
func (n *Node) pictureOfMonitor(name string) picture {
	p := picture{name: name}
	if m := n.monitor(name); m != nil {
		p.shard.Watch, p.primary.address = watchOf(*m), m.Address
		p.primary.host, p.primary.port, _ = net.SplitHostPort(m.Address)
		p.primary.down = time.Since(n.monitoredSince(name)) > p.shard.Watch.DownAfter
	}
	return p
}

func (n *Node) monitoredSince(name string) time.Time {
	began, _ := n.sentinel.began.Load(name)
	at, _ := began.(time.Time)
	return cmp.Or(at, n.started)
}

func indexAt(all []instance, address string) int {
	return slices.IndexFunc(all, func(i instance) bool { return i.address == address })
}

// These three name an instance as the payload of an event does.

func (p picture) ofPrimary() string {
	return fmt.Sprintf("master %s %s %s", p.name, p.primary.host, p.primary.port)
}

func (p picture) ofReplica(i instance) string {
	return fmt.Sprintf("slave %s %s %s @ %s %s %s", i.name(), i.host, i.port, p.name, p.primary.host, p.primary.port)
}

func (p picture) ofSentinel(i instance) string {
	return fmt.Sprintf("sentinel %s %s %s @ %s %s %s", i.node.ID, i.host, i.port, p.name, p.primary.host, p.primary.port)
}
