package cluster_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/test/testbed"
)

// Keys with these tags are in the first and the last of up to three shards.
const (
	low  = "{b}"
	high = "{a}"
)

func slotOf(key string) string { return fmt.Sprint(slot.Of(key)) }

// newCluster is a fleet whose nodes fail over after so many milliseconds. Tests in which
// none should give it long.
func newCluster(t *testing.T, timeout int, args ...string) *fleet {
	t.Helper()
	return newFleet(t, append([]string{"--cluster-enabled", "yes", "--cluster-node-timeout", fmt.Sprint(timeout)}, args...)...)
}

const (
	patient = 60_000
	hasty   = 1500
)

func (n *node) id() string {
	n.f.t.Helper()
	reply := n.do("CLUSTER", "MYID")
	if reply.Type != '$' {
		n.f.t.Fatalf("%s: CLUSTER MYID: %s", n.ip, reply)
	}
	return reply.Text
}

// form makes a cluster of so many shards with so many nodes each, and returns each shard's
// nodes, its primary first.
func (f *fleet) form(count, size int) (shards [][]*node) {
	f.t.Helper()
	nodes := f.addAll(count * size)
	f.join(nodes, size)
	return slices.Collect(slices.Chunk(nodes, size))
}

func (f *fleet) join(nodes []*node, size int) {
	f.t.Helper()
	shards := slices.Collect(slices.Chunk(nodes, size))
	for i, shard := range shards {
		first, next := i*slot.Count/len(shards), (i+1)*slot.Count/len(shards)
		shard[0].expect("+OK", "CLUSTER", "ADDSLOTSRANGE", fmt.Sprint(first), fmt.Sprint(next-1))
	}
	for _, n := range nodes[1:] {
		n.expect("+OK", "CLUSTER", "MEET", nodes[0].ip, port)
	}
	for _, shard := range shards {
		for _, replica := range shard[1:] {
			replica.expect("+OK", "CLUSTER", "REPLICATE", shard[0].id())
		}
	}
	for _, shard := range shards {
		shard[0].inSync(size - 1)
	}
	for _, n := range nodes {
		n.healthy()
	}
	voters := min(len(nodes), 5)
	nodes[0].awaitVoters(voters - 1 + voters%2)
}

func (n *node) healthy() {
	n.f.t.Helper()
	n.awaitField("cluster_state", "ok", "CLUSTER", "INFO")
}

func (n *node) voters() []string {
	return strings.Split(n.field("cluster_voters", "CLUSTER", "INFO"), ",")
}

func (n *node) awaitVoters(count int) {
	n.f.t.Helper()
	testbed.Eventually(n.f.t, fmt.Sprint("there are ", count, " voters"), func() bool { return len(n.voters()) == count })
}

// leaderAmong waits until the nodes, which are up, include the leader.
func leaderAmong(nodes []*node) (leader *node) {
	nodes[0].f.t.Helper()
	testbed.Eventually(nodes[0].f.t, "there is a leader", func() bool {
		i := slices.IndexFunc(nodes, func(n *node) bool { return n.field("cluster_leader", "CLUSTER", "INFO") == n.id() })
		if i >= 0 {
			leader = nodes[i]
		}
		return i >= 0
	})
	return leader
}

// beginMove marks the slot of low as on its way between two primaries.
func beginMove(from, to *node) {
	from.f.t.Helper()
	to.expect("+OK", "CLUSTER", "SETSLOT", slotOf(low), "IMPORTING", from.id())
	from.expect("+OK", "CLUSTER", "SETSLOT", slotOf(low), "MIGRATING", to.id())
}

func migrate(from, to *node, keys ...string) {
	from.f.t.Helper()
	from.expect("+OK", append([]string{"MIGRATE", to.ip, port, "", "0", "60000", "KEYS"}, keys...)...)
}

func endMove(from, to *node) {
	from.f.t.Helper()
	if keys := from.do("CLUSTER", "GETKEYSINSLOT", slotOf(low), "1000").Strings(); len(keys) > 0 {
		migrate(from, to, keys...)
	}
	for _, n := range []*node{to, from} {
		n.expect("+OK", "CLUSTER", "SETSLOT", slotOf(low), "NODE", to.id())
	}
}

func redirect(code, key string, to *node) string {
	return fmt.Sprint("-", code, " ", slotOf(key), " ", to.addr())
}

// manage runs redis-cli --cluster.
func (f *fleet) manage(args ...string) string {
	f.t.Helper()
	return f.mustRun("redis-cli", slices.Concat([]string{"--cluster"}, args, []string{"--cluster-yes"})...)
}

func expectText(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Fatalf("want %q in:\n%s", want, text)
		}
	}
}

// awaitAddresses waits until every node shows all at their present addresses and well, and
// gets what each of the others publishes.
func awaitAddresses(nodes []*node) {
	t := nodes[0].f.t
	t.Helper()
	for _, n := range nodes {
		n.healthy()
		testbed.Eventually(t, n.ip+" knows where all are", func() bool {
			shown := n.do("CLUSTER", "NODES").Text
			return !strings.Contains(shown, "fail") &&
				!slices.ContainsFunc(nodes, func(other *node) bool { return !strings.Contains(shown, other.id()+" "+other.addr()+"@") })
		})
	}
	for _, n := range nodes {
		listener := n.dial()
		listener.Expect(`["subscribe" …`, "SUBSCRIBE", n.ip)
		for _, other := range nodes {
			other.expect(":…", "PUBLISH", n.ip, other.ip)
			listener.ExpectNext(fmt.Sprintf(`["message" %q %q]`, n.ip, other.ip))
		}
		listener.Close()
	}
}

// saveAll has each node write down a topology in which the group has reached its level.
func saveAll(nodes []*node) {
	nodes[0].f.t.Helper()
	for _, n := range nodes {
		n.awaitField("cluster_level", "1", "CLUSTER", "INFO")
		n.expect("+OK", "CLUSTER", "SAVECONFIG")
	}
}
