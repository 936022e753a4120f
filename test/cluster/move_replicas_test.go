//go:build long

package cluster_test

import (
	"fmt"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestAKeyMovesOnlyWhenTheTargetsReplicaKeepsUp(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	shards := f.form(2, 2)
	a, b, heir := shards[0][0], shards[1][0], shards[1][1]
	a.expect("+OK", "MSET", low+"early", "1", low+"late", "2")
	beginMove(a, b)
	migrate(a, b, low+"early")

	stallReplication(b, heir)
	a.expect("-NOREPLICAS The target, "+b.addr()+", needs 1 of its replicas …", "MIGRATE", b.ip, port, low+"late", "0", "300")
	a.expect(`"2"`, "GET", low+"late")
	heir.expect("+OK", "CLUSTER", "FAILOVER", "FORCE")
	b.follows(heir)
	heir.inSync(1)
	endMove(a, heir)
	heir.expect(`["1" "2"]`, "MGET", low+"early", low+"late")
}

func TestAKeyInDoubtIsKeptUntilTheTargetsReplicaHasIt(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	shards := f.form(2, 2)
	a, b := shards[0][0], shards[1][0]
	a.expect("+OK", "SET", low, "old")
	beginMove(a, b)

	// The replica stalls once the target has been asked, and before it gets the key.
	link, mover := testbed.StartProxy(t, b.addr()), a.dial()
	b.expect("+OK", "CLIENT", "PAUSE", longTTL, "WRITE")
	mover.Send("MIGRATE", link.Host, link.Port, low, "0", "60000")
	b.await("…cmdstat_moonsett|transfer:calls=1,…", "INFO", "commandstats")
	stallReplication(b, shards[1][1])
	link.StallAfter(0)
	b.expect("+OK", "CLIENT", "UNPAUSE")
	b.await(":1", "DBSIZE")
	link.Cut()
	mover.ExpectNext("-IOERR …")

	a.awaitLog("needs 1 of its replicas")
	a.expect(":1", "DBSIZE")
	f.heal()
	a.await(":0", "DBSIZE")
	shards[1][1].expect(":1", "DBSIZE")
}

func TestKeysMoveSafelyToAndFromTheLastRelease(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	nodes := []*node{f.prepare(), f.prepare(), f.prepare(), f.prepare()}
	a, b := nodes[2], nodes[0]
	b.program, nodes[1].program = testbed.Released(t), testbed.Released(t)
	startAll(nodes...)
	f.join(nodes, 2)
	b.expect("+OK", "MSET", low+"first", "1", low+"second", "2")
	for _, pair := range [][2]*node{{b, a}, {a, b}, {b, a}} {
		beginMove(pair[0], pair[1])
		endMove(pair[0], pair[1])
		pair[1].expect(`["1" "2"]`, "MGET", low+"first", low+"second")
	}

	beginMove(a, b)
	// After this b has nothing more to write for the move, which would have MIGRATE refused before it sends a key.
	migrate(a, b, low+"second")
	stallReplication(b, nodes[1])
	a.expect("-NOREPLICAS …", "MIGRATE", b.ip, port, low+"first", "0", fmt.Sprint(hasty))
	a.awaitLog("needs 1 of its replicas")
	a.expect(":1", "DBSIZE")
	f.heal()
	a.await(":0", "DBSIZE")
}

func TestAKeyIsOnTheTargetsDiskWhateverTheMoverMayAskThere(t *testing.T) {
	t.Parallel()
	shards := newCluster(t, patient, "--appendfsync", "no").form(2, 1)
	a, b := shards[0][0], shards[1][0]
	b.expect("+OK", "ACL", "SETUSER", "mover", "on", ">secret", "~*", "+select", "+restore-asking")
	const keys = 20 // since the disk soon gets each anyway
	for i := range keys {
		a.expect("+OK", "SET", fmt.Sprint(low, i), "old")
	}
	beginMove(a, b)
	b.expect("…", "CLUSTER", "BUMPEPOCH") // which brings its view up to date
	mover, c := a.dial(), b.dial()
	for i := range keys {
		mover.Expect("+OK", "MIGRATE", b.ip, port, fmt.Sprint(low, i), "0", "60000", "AUTH2", "mover", "secret")
		// WAITAOF tells whether all that its connection has seen is on disk.
		c.Expect(fmt.Sprint(":", i+1), "CLUSTER", "COUNTKEYSINSLOT", slotOf(low))
		c.Expect("[:1 :0]", "WAITAOF", "0", "0", "0")
	}
}
