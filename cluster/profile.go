package cluster

import (
	"cmp"
	"context"
	"math"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/config"
)

// busOffset is how far the port for gossip lies above the one for clients.
const busOffset = 10000

// localAddress is what a node has found out about its own address.
type localAddress struct {
	mu   sync.Mutex
	port int
	// ip is its end of the first connection that it has had with another node.
	ip string
	// spareBusPort is the port that the system chose for gossip, if port plus busOffset is too high.
	spareBusPort int
}

func (w *localAddress) change(edit func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	edit()
}

// learnFrom takes the node's IP address from its end of a connection with another node.
func (w *localAddress) learnFrom(nc net.Conn) {
	if local, ok := nc.LocalAddr().(*net.TCPAddr); ok {
		w.change(func() {
			if w.ip == "" || net.ParseIP(w.ip).IsLoopback() && !local.IP.IsLoopback() {
				w.ip = local.IP.String()
			}
		})
	}
}

// bindings returns the address that the node listens on for other nodes, which is "" for
// any, and its two ports. That for gossip is zero if the system is to choose.
func (n *Node) bindings() (host string, port, busPort int) {
	w, cfg := &n.local, n.host.Settings()
	w.mu.Lock()
	defer w.mu.Unlock()
	if busPort = cmp.Or(cfg.ClusterPort, w.port+busOffset); busPort > math.MaxUint16 {
		busPort = w.spareBusPort
	}
	var hosts []string
	for _, bind := range cfg.Bind {
		if host := strings.TrimPrefix(bind, "-"); host == "*" || host == "::*" || net.ParseIP(host).IsUnspecified() {
			return "", w.port, busPort
		} else if !slices.Contains(hosts, host) {
			hosts = append(hosts, host)
		}
	}
	if slices.Contains(hosts, w.ip) || len(hosts) == 0 {
		return w.ip, w.port, busPort
	}
	outward := slices.IndexFunc(hosts, func(host string) bool { return !net.ParseIP(host).IsLoopback() })
	return hosts[max(outward, 0)], w.port, busPort
}

// profile returns the addresses and settings that the node announces. v is nil if it is in no group.
func (n *Node) profile(v *view) topology.Profile {
	cfg := n.host.Settings()
	host, port, busPort := n.bindings()
	n.local.change(func() { host = cmp.Or(host, n.local.ip) })
	if v != nil {
		host = cmp.Or(host, v.self.Host)
	}
	p := topology.Profile{BusPort: cmp.Or(cfg.ClusterAnnounceBusPort, busPort), Timeout: n.timeout(v), SyncAck: cfg.SyncAck()}
	if !cfg.ClusterEnabled {
		p.Host = cmp.Or(cfg.Sentinel.AnnounceIP, cfg.ReplicaAnnounceIP, host)
		p.Port = cmp.Or(cfg.Sentinel.AnnouncePort, cfg.ReplicaAnnouncePort, port)
		p.Priority = cfg.ReplicaPriority
		p.Watches = len(n.monitors()) > 0
		return p
	}
	if cfg.TLSCluster {
		port = cmp.Or(cfg.ClusterAnnounceTLSPort, cfg.ClusterAnnouncePort, port)
	} else {
		port = cmp.Or(cfg.ClusterAnnouncePort, port)
	}
	p.Host = cmp.Or(cfg.ClusterAnnounceIP, host)
	p.Port = port
	p.Hostname = cfg.ClusterAnnounceHostname
	if !cfg.ClusterReplicaNoFailover {
		p.Priority = 1
	}
	return p
}

// timeout returns the silence after which the node wants to count as failed.
func (n *Node) timeout(v *view) time.Duration {
	cfg := n.host.Settings()
	switch {
	case v != nil && v.shard.Watch.DownAfter > 0:
		return v.shard.Watch.DownAfter
	case len(n.monitors()) > 0:
		return millis(slices.MinFunc(n.monitors(), func(a, b config.Monitor) int { return a.DownAfter - b.DownAfter }).DownAfter)
	}
	return millis(cfg.ClusterNodeTimeout)
}

func millis(n int) time.Duration { return time.Duration(n) * time.Millisecond }

// timeoutFraction returns the node's timeout divided by parts, but no more than most.
func (n *Node) timeoutFraction(parts, most time.Duration) time.Duration {
	return min(n.timeout(n.view.Load())/parts, most)
}

// profileLoop updates the node's entry in the topology whenever its profile has changed.
func (g *group) profileLoop() {
	for v := g.view(); g.ctx.Err() == nil; v = g.view() {
		if v.confirmed {
			g.n.logFailure("update this node's entry", g.sendProfile(g.ctx))
		}
		var confirmed <-chan struct{}
		if !v.confirmed {
			confirmed = v.changed
		}
		wakeup.Sleep(g.ctx, 2*pollInterval, confirmed)
	}
}

func (g *group) sendProfile(ctx context.Context) error {
	v := g.view()
	p := g.n.profile(v)
	if p == v.self.Profile || !v.isMember() {
		return nil
	}
	if p.Timeout < v.self.Timeout {
		// The leader will go by the shorter timeout, so the lease must first.
		g.n.editViewOf(g.origin, func(v *view) { v.leaseLength = min(v.leaseLength, leaseFor(p.Timeout)) })
		wakeup.Signal(g.heartbeatNow)
	}
	return g.propose(ctx, topology.Update{Node: g.self, Profile: p})
}
