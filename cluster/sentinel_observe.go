package cluster

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
)

// A sentinel calls helloMethod on every member now and then, where Redis's would send PING and
// INFO. The answers only fill in replies and events: the leader decides whether a member is down.

const (
	// A reply uses observations no older than maxObservationAge, if they come within observationWait.
	maxObservationAge = 100 * time.Millisecond
	observationWait   = 50 * time.Millisecond
)

// An observation is what a sentinel has learnt from its hello calls to one member.
type observation struct {
	hello nodeInfo
	// asked and answered are the times of the last call and the last answer, and unanswered that
	// of the first call since that answer.
	// Until there is an answer, began stands in for its time.
	began, asked, answered, unanswered time.Time
	// pending is set during a call, and broken if the last one could not connect.
	pending, broken bool
	// displaced is set if another server answered it.
	displaced bool

	role      string
	roleSince time.Time
	// linkDownSince is zero while the link is up.
	linkDownSince time.Time
	// host is how clients are to name the member, as long as the topology calls it hostFor.
	host, hostFor string
}

// observations holds one for each member. It is safe for concurrent use, and the zero value is ready.
type observations struct {
	mu     sync.Mutex
	byNode map[string]observation
	// These say since when each node has been failed, and each shard stuck.
	failed, stuck map[string]time.Time
}

func (rs *observations) get(node string) observation {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return rs.byNode[node]
}

func (rs *observations) change(node string, edit func(*observation)) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.byNode == nil {
		rs.byNode = map[string]observation{}
	}
	r := rs.byNode[node]
	edit(&r)
	rs.byNode[node] = r
}

// noteOutages records when nodes fail and shards get stuck. It is given each new topology.
func (rs *observations) noteOutages(t *topology.Topology) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	failed, stuck := map[string]time.Time{}, map[string]time.Time{}
	for id, node := range t.Nodes {
		if node.Failed {
			failed[id] = cmp.Or(rs.failed[id], time.Now())
		}
	}
	for id, shard := range t.Shards {
		if shard.Stuck != "" {
			stuck[id] = cmp.Or(rs.stuck[id], time.Now())
		}
	}
	rs.failed, rs.stuck = failed, stuck
	maps.DeleteFunc(rs.byNode, func(id string, _ observation) bool { return !t.Has(id) })
}

// outages returns since when a node has been failed, and its shard stuck. Either is zero if that is not known.
func (rs *observations) outages(node topology.Node) (failed, stuck time.Time) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return rs.failed[node.ID], rs.stuck[node.Shard]
}

func (n *Node) helloMember(ctx context.Context, id string) (nodeInfo, error) {
	g := n.group.Load()
	if g == nil {
		return nodeInfo{}, errBusyJoining
	}
	return helloMethod.Call(ctx, g.member(id), rpc.None{})
}

// helloAll returns the answers of those nodes that give one now, by id.
func (n *Node) helloAll(nodes []topology.Node) map[string]nodeInfo {
	ctx, cancel := context.WithTimeout(n.running, n.timeoutFraction(4, time.Second))
	defer cancel()
	var mu sync.Mutex
	var calls sync.WaitGroup
	all := map[string]nodeInfo{}
	for _, node := range nodes {
		calls.Go(func() {
			if hello, err := n.helloMember(ctx, node.ID); err == nil {
				mu.Lock()
				defer mu.Unlock()
				all[node.ID] = hello
			}
		})
	}
	calls.Wait()
	return all
}

// observeInBackground calls the members that have not been called within age. It returns a channel for
// each call to one that is up, which is closed when the call ends.
func (n *Node) observeInBackground(nodes []topology.Node, age time.Duration) (calls []chan struct{}) {
	for _, node := range nodes {
		due, now := false, time.Now()
		n.sentinel.observations.change(node.ID, func(r *observation) {
			due = !r.pending && now.Sub(r.asked) >= age
			if due {
				r.pending = true
				r.asked = now
				r.began = cmp.Or(r.began, now)
				r.unanswered = cmp.Or(r.unanswered, now)
			}
		})
		if !due {
			continue
		}
		done := make(chan struct{})
		n.workers.Start(func() {
			defer close(done)
			n.observe(node)
		})
		if !node.Failed {
			calls = append(calls, done)
		}
	}
	return calls
}

// observeBriefly refreshes the observations that a reply is about to show, but does not wait long for a slow member.
func (n *Node) observeBriefly(nodes ...topology.Node) {
	ctx, cancel := context.WithTimeout(n.running, observationWait)
	defer cancel()
	for _, done := range n.observeInBackground(nodes, maxObservationAge) {
		wakeup.Sleep(ctx, observationWait, done)
	}
}

func (n *Node) observe(node topology.Node) {
	ctx, cancel := context.WithTimeout(n.running, n.timeoutFraction(2, 2*time.Second))
	defer cancel()
	hello, err := n.helloMember(ctx, node.ID)
	host, shard := n.hostForClients(ctx, node), n.view.Load().Shards[node.Shard]
	n.sentinel.observations.change(node.ID, func(r *observation) {
		r.pending, r.broken = false, err != nil && !errors.Is(err, context.DeadlineExceeded)
		r.displaced = errors.Is(err, errNotMember) || errors.Is(err, errOtherMember)
		if host != "" {
			r.host, r.hostFor = host, node.Host
		}
		if err == nil {
			r.update(hello, shard)
		}
	})
}

func (r *observation) update(hello nodeInfo, shard topology.Shard) {
	if hello.isLevel0() {
		hello.Leads = hello.Primary == "" && shard.Primary == hello.Node
		hello.LinkUp = hello.Primary != "" && slices.Contains(shard.InSync, hello.Node) && !shard.Vacant
	}
	now, role := time.Now(), "slave"
	if hello.Leads {
		role = "master"
	}
	if role != r.role {
		r.role, r.roleSince = role, now
	}
	if hello.LinkUp || hello.Leads {
		r.linkDownSince = time.Time{}
	} else if r.linkDownSince.IsZero() || hello.LinkDownFor > 0 {
		r.linkDownSince = now.Add(-hello.LinkDownFor)
	}
	r.hello = hello
	r.answered = now
	r.unanswered = time.Time{}
}

// hostForClients returns a node's host as resolve-hostnames and announce-hostnames ask, or "" if a
// name cannot be resolved now.
func (n *Node) hostForClients(ctx context.Context, node topology.Node) string {
	settings, isIP := n.host.Settings().Sentinel, net.ParseIP(node.Host) != nil
	switch m := settings.Find(node.Shard); {
	case !isIP && settings.ResolveHostnames && !settings.AnnounceHostnames:
		ips := resolve(ctx, node.Host)
		slices.SortFunc(ips, func(a, b string) int { // IPv4 first, and the same one each time
			return cmp.Or(cmp.Compare(strings.Count(a, ":"), strings.Count(b, ":")), cmp.Compare(a, b))
		})
		return cmp.Or(ips...)
	case isIP && settings.AnnounceHostnames && m != nil && sameAddress(ctx, m.Address, node.Address()):
		host, _, _ := net.SplitHostPort(m.Address)
		return host
	}
	return node.Host
}
