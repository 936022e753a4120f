package cluster

import (
	"cmp"
	"math"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
)

// busOffset is how far the port for gossip lies above the one for clients.
const busOffset = 10000

// whereabouts is what a node has found out about its own address.
type whereabouts struct {
	mu   sync.Mutex
	port int
	// ip is its end of the first connection that it has had with another node.
	ip string
	// spareBusPort is the one that the system gave it, since its own would be too high.
	spareBusPort int
}

func (w *whereabouts) change(edit func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	edit()
}

// notice learns from a connection with another node.
func (w *whereabouts) notice(nc net.Conn) {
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
	w, cfg := &n.whereabouts, n.host.Settings()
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

// profile returns what the node should say of itself, in a group or in none.
func (n *Node) profile(v *view) topology.Profile {
	cfg := n.host.Settings()
	host, port, busPort := n.bindings()
	n.whereabouts.change(func() { host = cmp.Or(host, n.whereabouts.ip) })
	if v != nil {
		host = cmp.Or(host, v.self.Host)
	}
	p := topology.Profile{BusPort: cmp.Or(cfg.ClusterAnnounceBusPort, busPort), Timeout: n.timeout(v), SyncAck: cfg.SyncAck()}
	if !cfg.ClusterEnabled {
		p.Host, p.Port = cmp.Or(cfg.Sentinel.AnnounceIP, cfg.ReplicaAnnounceIP, host), cmp.Or(cfg.Sentinel.AnnouncePort, cfg.ReplicaAnnouncePort, port)
		p.Priority, p.Watches = cfg.ReplicaPriority, len(n.monitors()) > 0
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

// fraction returns a part of the node's timeout, but no more than most.
func (n *Node) fraction(parts, most time.Duration) time.Duration {
	return min(n.timeout(n.view.Load())/parts, most)
}
