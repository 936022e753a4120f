//go:build long

package cluster_test

import (
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// followers returns the owner of low and another primary, and the leader, which is a third.
func followers(t *testing.T) (a, b, leader *node) {
	t.Helper()
	t.Parallel()
	f := newCluster(t, patient, syncAck...)
	f.form(3, 1)
	saveAll(f.nodes)
	a, leader = f.nodes[0], leaderAmong(f.nodes)
	if a == leader {
		a = f.nodes[1]
		beginMove(leader, a)
		endMove(leader, a)
	}
	return a, without(f.nodes, a, leader)[0], leader
}

func TestTokensRiseWhenAMoveBeginsLate(t *testing.T) {
	a, b, leader := followers(t)
	tokens := &fence{t: t}
	tokens.cycle(a)
	deliver := delay(a, leader, startingWith(`{"Method":"propo`))
	a.expect("-CLUSTERDOWN …", "CLUSTER", "SETSLOT", slotOf(low), "MIGRATING", b.id())
	tokens.leap(a)
	tokens.cycle(a)
	deliver()
	a.await(redirect("ASK", low, b), "GET", low)
	tokens.cycle(b)
}

func TestTokensRiseWhenASlotIsGivenUpLate(t *testing.T) {
	a, b, leader := followers(t)
	tokens := &fence{t: t}
	beginMove(a, b)
	tokens.leap(b)
	tokens.cycle(b)
	a.f.separate([]*node{a}, []*node{leader})
	a.expect("-CLUSTERDOWN …", "CLUSTER", "SETSLOT", slotOf(low), "NODE", leader.id())
	stabilize(b)
	a.f.heal()
	tokens.cycle(leader)
}

func TestTokensRiseWhenTheTargetHasMissedThatAMoveWasResumed(t *testing.T) {
	a, b, leader := followers(t)
	tokens := &fence{t: t}
	tokens.acquire(a)
	beginMove(a, b)
	// The target reserves numbers now, and so needs no leader for the next.
	tokens.pass(b, "LOCK.ACQUIRE", low+"other", "me", longTTL)
	a.f.separate([]*node{b}, []*node{leader})
	stabilize(a)
	tokens.leap(a)
	tokens.retake(a)
	a.await("+OK", "CLUSTER", "SETSLOT", slotOf(low), "MIGRATING", b.id())
	tokens.release(a)

	c := b.dial()
	c.Expect("+OK", "ASKING")
	if token := c.Do("LOCK.ACQUIRE", low, "me", longTTL); token.Type != '-' {
		t.Fatalf("the target gives %s after %d", token, tokens.last)
	}
	a.f.heal()
	tokens.cycle(b)
}

func TestALateKeyIsRefusedOnceItsSlotHasBeenAddedAgain(t *testing.T) {
	t.Parallel()
	f := newCluster(t, 2*hasty, append(syncAck, "--cluster-require-full-coverage", "no")...)
	shards := f.form(3, 1)
	a, b := shards[0][0], shards[1][0]
	f.drop(packets(shards[0], shards[1]) + " " + startingWith(`{"Method":"settl`))
	deliver := delayMigrate(a, b, "REPLACE")
	lose(a, b)
	b.await("+OK", "CLUSTER", "ADDSLOTS", slotOf(low))
	b.await("+OK", "SET", low, "new")
	deliver()
	b.expect(`"new"`, "GET", low)
}

func TestALateKeyIsRefusedOnceItsMoveHasEndedElsewhere(t *testing.T) {
	t.Parallel()
	shards := newCluster(t, patient, syncAck...).form(2, 2)
	a, b, heir := shards[0][0], shards[1][0], shards[1][1]
	a.expect("+OK", "MSET", low, "old", low+"early", "old")
	beginMove(a, b)
	migrate(a, b, low+"early")
	deliver := delay(a, b, startingWith("*"))
	heir.expect("+OK", "CLUSTER", "FAILOVER")
	b.follows(heir)
	a.expect("-IOERR …", "MIGRATE", b.ip, port, low, "0", "100")
	a.await(`"old"`, "GET", low)
	heir.inSync(1)
	endMove(a, heir)
	heir.expect(":1", "DEL", low)
	b.expect("+OK", "CLUSTER", "FAILOVER")
	heir.follows(b)
	b.inSync(1)
	deliver()
	b.await("…cmdstat_waitaof:calls=2,…", "INFO", "commandstats")
	b.expect("$nil", "GET", low)
}

// awaitOneCopy waits until two nodes have one key between them.
func awaitOneCopy(a, b *node) {
	a.f.t.Helper()
	testbed.Eventually(a.f.t, "the key is on one node", func() bool { return a.do("DBSIZE").Int()+b.do("DBSIZE").Int() == 1 })
}

func TestAnImporterThatHasMissedTheEndOfAMoveLeavesNoCopy(t *testing.T) {
	a, b, leader := followers(t)
	a.expect("+OK", "SET", low, "v")
	beginMove(a, b)
	migrate(a, b, low)
	a.f.separate([]*node{b}, []*node{leader})
	stabilize(a)
	b.do("MIGRATE", a.ip, port, low, "0", "60000", "COPY")
	a.f.heal()
	awaitOneCopy(a, b)
}

func TestAnEarlierTargetLeavesNoCopyOnTheNext(t *testing.T) {
	a, b, c := followers(t)
	a.expect("+OK", "SET", low, "v")
	beginMove(a, b)
	migrate(a, b, low)
	beginMove(a, c)
	b.expect("…", "CLUSTER", "BUMPEPOCH") // which brings its view up to date
	b.do("MIGRATE", c.ip, port, low, "0", "60000", "COPY")
	awaitOneCopy(b, c)

	// The key goes by way of its owner.
	callOff(a, b)
	migrate(b, a, low)
	stabilize(b)
	beginMove(a, c)
	endMove(a, c)
	c.expect(`"v"`, "GET", low)
}
