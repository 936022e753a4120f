package cluster

import (
	"cmp"
	"net"
	"strconv"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/sentinel/events"
	"github.com/moonsett/moonsett/cluster/internal/topology"
)

func (n *Node) instanceOf(node topology.Node) events.Instance {
	r := n.sentinel.observations.get(node.ID)
	i := events.Instance{Node: node, Address: node.Address(), Host: node.Host, Port: strconv.Itoa(node.Port), RunID: r.hello.RunID, Down: node.Failed}
	if r.hostFor == node.Host {
		i.Host = r.host
	}
	if r.hello.isLevel0() && !r.answered.IsZero() {
		i.RunID = node.ID
	}
	return i
}

func (n *Node) snapshotOf(v *view, name string) events.Snapshot {
	shard, known := v.Shards[name]
	if !known {
		return n.snapshotOfMonitor(name)
	}
	p := events.Snapshot{Name: name, Shard: shard, Primary: n.instanceOf(v.PrimaryOf(name))}
	for _, node := range v.Replicas(name) {
		// Clients know a server by its address, where a new member may have replaced a failed one.
		switch i := events.IndexAt(p.Replicas, node.Address()); {
		case node.Address() == p.Primary.Address:
		case i < 0:
			p.Replicas = append(p.Replicas, n.instanceOf(node))
		case !node.Failed:
			p.Replicas[i] = n.instanceOf(node)
		}
	}
	for _, node := range v.Sentinels() {
		if !node.Failed {
			p.Agreeing++
		}
		if node.ID != v.self.ID && n.sentinel.observations.get(node.ID).hello.watches(name) {
			p.Sentinels = append(p.Sentinels, n.instanceOf(node))
		}
	}
	return p
}

// snapshotOfMonitor describes a primary that is not enrolled, from the address on its monitor line.
func (n *Node) snapshotOfMonitor(name string) events.Snapshot {
	p := events.Snapshot{Name: name}
	if m := n.monitor(name); m != nil {
		p.Shard.Watch, p.Primary.Address = watchOf(*m), m.Address
		p.Primary.Host, p.Primary.Port, _ = net.SplitHostPort(m.Address)
		p.Primary.Down = time.Since(n.monitoredSince(name)) > p.Shard.Watch.DownAfter
	}
	return p
}

func (n *Node) monitoredSince(name string) time.Time {
	began, _ := n.sentinel.began.Load(name)
	at, _ := began.(time.Time)
	return cmp.Or(at, n.started)
}
