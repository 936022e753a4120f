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

// A sentinel greets every member now and then, where Redis's would send PING and INFO. What
// it hears is only shown: whether a member is down is for the leader to say.

const (
	// A reply rests on greetings no older than freshGreeting, if they come within greetingWait.
	freshGreeting = 100 * time.Millisecond
	greetingWait  = 50 * time.Millisecond
)

// A reading is what the greetings of one member have shown.
type reading struct {
	hello greeting
	// asked and answered are of the last greeting, and unanswered of the first since then.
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

// readings is safe for concurrent use, and the zero value is ready.
type readings struct {
	mu     sync.Mutex
	byNode map[string]reading
	// These say since when each node has been failed, and each shard stuck.
	failed, stuck map[string]time.Time
}

func (rs *readings) get(node string) reading {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return rs.byNode[node]
}

func (rs *readings) change(node string, edit func(*reading)) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.byNode == nil {
		rs.byNode = map[string]reading{}
	}
	r := rs.byNode[node]
	edit(&r)
	rs.byNode[node] = r
}

// noteOutages is told of each topology.
func (rs *readings) noteOutages(t *topology.Topology) {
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
	maps.DeleteFunc(rs.byNode, func(id string, _ reading) bool { return !t.Has(id) })
}

// outages returns since when a node has been failed, and its shard stuck. Either is zero if that is not known.
func (rs *readings) outages(node topology.Node) (failed, stuck time.Time) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return rs.failed[node.ID], rs.stuck[node.Shard]
}

func (n *Node) greetMember(ctx context.Context, id string) (greeting, error) {
	g := n.group.Load()
	if g == nil {
		return greeting{}, errBusyJoining
	}
	return helloMethod.Call(ctx, g.member(id), rpc.None{})
}

// greetAll returns the greetings of those nodes that answer now, by id.
func (n *Node) greetAll(nodes []topology.Node) map[string]greeting {
	ctx, cancel := context.WithTimeout(n.running, n.fraction(4, time.Second))
	defer cancel()
	var mu sync.Mutex
	var calls sync.WaitGroup
	all := map[string]greeting{}
	for _, node := range nodes {
		calls.Go(func() {
			if hello, err := n.greetMember(ctx, node.ID); err == nil {
				mu.Lock()
				defer mu.Unlock()
				all[node.ID] = hello
			}
		})
	}
	calls.Wait()
	return all
}

// renewReadings greets, in the background, the members that have not been asked for so long.
// Each channel is closed as one of the calls ends.
func (n *Node) renewReadings(nodes []topology.Node, age time.Duration) (calls []chan struct{}) {
	for _, node := range nodes {
		due, now := false, time.Now()
		n.sentinel.readings.change(node.ID, func(r *reading) {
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
			n.renewReading(node)
		})
		if !node.Failed {
			calls = append(calls, done)
		}
	}
	return calls
}

// freshenReadings is renewReadings for a reply, which a member that is slow must not hold up.
func (n *Node) freshenReadings(nodes ...topology.Node) {
	ctx, cancel := context.WithTimeout(n.running, greetingWait)
	defer cancel()
	for _, done := range n.renewReadings(nodes, freshGreeting) {
		wakeup.Sleep(ctx, greetingWait, done)
	}
}

func (n *Node) renewReading(node topology.Node) {
	ctx, cancel := context.WithTimeout(n.running, n.fraction(2, 2*time.Second))
	defer cancel()
	hello, err := n.greetMember(ctx, node.ID)
	host, shard := n.hostForClients(ctx, node), n.view.Load().Shards[node.Shard]
	n.sentinel.readings.change(node.ID, func(r *reading) {
		r.pending, r.broken = false, err != nil && !errors.Is(err, context.DeadlineExceeded)
		r.displaced = errors.Is(err, errStranger) || errors.Is(err, errOtherMember)
		if host != "" {
			r.host, r.hostFor = host, node.Host
		}
		if err == nil {
			r.hear(hello, shard)
		}
	})
}

func (r *reading) hear(hello greeting, shard topology.Shard) {
	if hello.isBrief() {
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

// hostForClients heeds resolve-hostnames and announce-hostnames. It returns "" if a name cannot be resolved now.
func (n *Node) hostForClients(ctx context.Context, node topology.Node) string {
	settings, isIP := n.host.Settings().Sentinel, net.ParseIP(node.Host) != nil
	switch m := settings.Find(node.Shard); {
	case !isIP && settings.ResolveHostnames && !settings.AnnounceHostnames:
		ips := resolve(ctx, node.Host)
		slices.SortFunc(ips, func(a, b string) int { // IPv4 first, and the same one each time
			return cmp.Or(cmp.Compare(strings.Count(a, ":"), strings.Count(b, ":")), cmp.Compare(a, b))
		})
		return cmp.Or(ips...)
	case isIP && settings.AnnounceHostnames && m != nil && isAt(ctx, m.Address, node.Address()):
		host, _, _ := net.SplitHostPort(m.Address)
		return host
	}
	return node.Host
}
