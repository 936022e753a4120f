//go:build long

package cluster_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

// The last release's modules may have to be downloaded, so it is built before TestMain leaves
// the machine's network.
func init() {
	if os.Getenv(inNamespace) == "" {
		_, _ = testbed.BuildReleased() // the tests that need it tell of a failure
	}
}

// An upgrade is a trial whose nodes begin as the last release.
type upgrade struct {
	*trial
	today string // the path of the program
}

func (u upgrade) isUpgraded(n *node) bool { return n.program == u.today }

// replace stops each node as a supervisor would, and starts today's program in its place.
func (u upgrade) replace(nodes ...*node) {
	u.t.Helper()
	for _, n := range nodes {
		// The last release can hang as it stops.
		process := n.Process
		process.Signal(syscall.SIGTERM)
		tooLate := time.AfterFunc(15*time.Second, process.Kill)
		if _, err := process.Wait(); err != nil {
			u.t.Fatal(err)
		}
		tooLate.Stop()
		n.kill()
		n.program = u.today
		n.start()
		u.done("upgraded " + n.ip)
	}
}

// done waits until a step has been got over, and gives the next one objects of its own.
func (u upgrade) done(step string) {
	u.t.Helper()
	u.t.Logf("%v: %s", time.Duration(u.history.now()), step)
	u.awaitWhole()
	u.awaitProgress()
	u.era.Add(1)
}

// electLike restarts leaders until there is one of the same release as a node.
func (u upgrade) electLike(n *node) {
	u.t.Helper()
	testbed.Eventually(u.t, "the leader has the release of "+n.ip, func() bool {
		leaders := u.leaders()
		if len(leaders) != 1 {
			return false
		}
		if u.isUpgraded(leaders[0]) == u.isUpgraded(n) {
			return true
		}
		leaders[0].kill()
		leaders[0].start()
		u.done("restarted the leader, " + leaders[0].ip)
		return false
	})
}

// promote makes a node its shard's primary by a manual failover.
func (u upgrade) promote(n *node) {
	u.t.Helper()
	if u.sentinels != nil {
		n.expect("+OK", "CONFIG", "SET", "replica-priority", "1")
		defer n.expect("+OK", "CONFIG", "SET", "replica-priority", "100")
	}
	var asked time.Time
	testbed.Eventually(u.t, n.ip+" is the primary", func() bool {
		// A failover that is refused, or called off, is asked for again.
		switch {
		case n.isPrimary():
			return true
		case time.Since(asked) < faultTimeout*time.Millisecond:
		case u.sentinels == nil:
			n.do("CLUSTER", "FAILOVER")
			asked = time.Now()
		case u.sentinels[0].do("SENTINEL", "REPLICAS", "main").Fits(`…"slave-priority" "1"…`):
			u.sentinels[0].do("SENTINEL", "FAILOVER", "main")
			asked = time.Now()
		}
		return false
	})
	u.done("promoted " + n.ip)
}

// publish waits until a subscriber on one node hears what is published on another.
func (u upgrade) publish(from, to *node) {
	u.t.Helper()
	c := u.newCaller(0)
	testbed.Eventually(u.t, to.ip+" hears from "+from.ip, func() bool {
		defer c.close()
		if !c.exchange(to.addr(), "SUBSCRIBE", "news").Fits(`["subscribe" …`) {
			return false
		}
		listener := c.conns[to.addr()]
		if listener == nil || c.exchange(from.addr(), "PUBLISH", "news", from.ip).Type != ':' {
			return false
		}
		defer time.AfterFunc(callTime, func() { listener.Close() }).Stop()
		message, _ := listener.Receive() // a failure shows in the message
		return message.Fits(fmt.Sprintf(`["message" "news" %q]`, from.ip))
	})
}

// moveSlots takes the slot of each kind of object to the other shard.
func (u upgrade) moveSlots() {
	u.t.Helper()
	c := u.newCaller(0)
	defer c.close()
	for tag := range kinds {
		testbed.Eventually(u.t, "the slot of "+tag+" has moved", func() bool { return c.move(tag) })
	}
	u.done("moved slots")
}

// mix puts the group through its work while odd is the only node of its release in its shard. The
// leader is of the other release, as are peer in that shard and stranger outside it.
func (u upgrade) mix(odd, peer, stranger *node) {
	u.t.Helper()
	u.electLike(peer)
	u.promote(peer)
	u.publish(peer, odd)
	u.promote(odd)
	u.publish(odd, peer)
	if u.sentinels == nil {
		u.promote(stranger)
		u.moveSlots()
		u.moveSlots()
	}
	odd.kill()
	testbed.Eventually(u.t, "the other release takes over", func() bool { return slices.ContainsFunc(u.shardOf(odd), (*node).isPrimary) })
	odd.start()
	u.done("failed over from " + odd.ip)
	for _, n := range u.nodes {
		if level := n.record().Topology.Level; level != 0 {
			u.t.Fatalf("%s is at level %d beside the last release", n.ip, level)
		}
	}
}

func TestAGroupIsUpgradedNodeByNodeUnderLoad(t *testing.T) {
	released := testbed.Launch{Program: testbed.Released(t)}
	for name, sentinel := range layouts {
		t.Run(name, func(t *testing.T) {
			today := testbed.Launch{NoRace: true}.Path(t)
			u := upgrade{newTrial(t, sentinel, released, syncAck...), today}
			// The rest is the second shard, or the sentinels.
			shard, rest := slices.Clone(u.nodes[:shardSize]), slices.Clone(u.nodes[shardSize:])
			for _, nodes := range [][]*node{shard, rest} {
				u.random.Shuffle(len(nodes), reflect.Swapper(nodes))
			}
			stop := background(t, clients, u.work)
			u.done("formed")
			u.replace(shard[0], rest[0])
			u.mix(shard[0], shard[2], rest[1])
			u.replace(rest[1], shard[1])
			u.mix(shard[2], shard[0], rest[1])
			u.replace(shard[2], rest[2])

			testbed.Eventually(t, "all have the same topology, at a higher level", func() bool {
				first := u.nodes[0].record().Topology
				return first.Level > 0 && !slices.ContainsFunc(u.nodes, func(n *node) bool { return !reflect.DeepEqual(n.record().Topology, first) })
			})
			u.promote(u.anyOf(without(shard, u.primaries()...)))
			stop()
			u.check()
		})
	}
}

func (f *fleet) addReleased() *node {
	f.t.Helper()
	n := f.prepare()
	n.program = testbed.Released(f.t)
	return n.start()
}

func TestANewNodeJoinsAClusterOfTheLastRelease(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient, syncAck...)
	old := []*node{f.addReleased(), f.addReleased()}
	f.join(old, 2)
	old[0].expect("+OK", "SET", "k", "kept")

	joining, invited := f.add(), f.add()
	joining.expect("+OK", "CLUSTER", "MEET", old[0].ip, port)
	old[1].expect("+OK", "CLUSTER", "MEET", invited.ip, port)
	for _, n := range []*node{joining, invited} {
		n.expect("+OK", "CLUSTER", "REPLICATE", old[0].id())
	}
	old[0].inSync(3)
	joining.expect("+OK", "CLUSTER", "FAILOVER")
	old[0].follows(joining)
	joining.await(":5", "APPEND", "k", "!")

	// The group is not held back by nodes that have left.
	for _, n := range old {
		n.expect("+OK", "CLUSTER", "RESET")
	}
	invited.awaitRise()
}

// awaitRise waits until the node's group has left the level of the last release.
func (n *node) awaitRise() {
	n.f.t.Helper()
	testbed.Eventually(n.f.t, "the level has risen", func() bool { return n.record().Topology.Level > 0 })
}

func TestTheLastReleaseCannotJoinAnUpgradedCluster(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	old, member := f.addReleased(), f.form(1, 2)[0][0]
	member.awaitRise()
	const refusal = "-ERR …older release…upgrade it first"
	old.expect(refusal, "CLUSTER", "MEET", member.ip, port)
	member.expect(refusal, "CLUSTER", "MEET", old.ip, port)
	member.awaitField("cluster_known_nodes", "2", "CLUSTER", "INFO")

	old.stop()
	old.program = ""
	old.start().expect("+OK", "CLUSTER", "MEET", member.ip, port)
}

func TestTheLastReleaseRefusesTheFolderOfAnUpgradedMember(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	old, member := f.addReleased(), f.form(1, 2)[0][0]
	member.awaitRise()
	member.stop()
	old.stop()
	// The rest of the store is its own, or it would refuse that first.
	folder := filepath.Join(old.storeDir(), "cluster")
	if err := errors.Join(os.RemoveAll(folder), os.Rename(filepath.Join(member.storeDir(), "cluster"), folder)); err != nil {
		t.Fatal(err)
	}
	old.spawn()
	if status, err := old.Wait(); err != nil || status != 1 {
		t.Fatalf("it exits with status %d, %v", status, err)
	}
	expectText(t, old.Log(), "member.json has format", "use a newer release")
}
