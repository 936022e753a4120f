//go:build long

package cluster_test

import (
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// twoPrimaries returns the owner of low and another. The first is the only voter.
func twoPrimaries(t *testing.T, args ...string) (a, b *node) {
	t.Helper()
	t.Parallel()
	shards := newCluster(t, patient, append(args, syncAck...)...).form(2, 1)
	return shards[0][0], shards[1][0]
}

// callOff ends the move of low's slot on both sides.
func callOff(from, to *node) {
	from.f.t.Helper()
	for _, n := range []*node{from, to} {
		n.expect("+OK", "CLUSTER", "SETSLOT", slotOf(low), "STABLE")
	}
}

// delayRelease has a give up low's slot at its second try, and get it back with a key. The first try arrives with deliver.
func delayRelease(a, leader *node) (deliver func()) {
	t := a.f.t
	t.Helper()
	beginMove(leader, a)
	endMove(leader, a)
	beginMove(a, leader)
	arrive := delay(a, leader, startingWith(`{"Method":"propo`))
	a.await("+OK", "CLUSTER", "SETSLOT", slotOf(low), "NODE", leader.id())
	leader.await("+OK", "SET", low, "kept")
	beginMove(leader, a)
	testbed.Eventually(t, "the slot thaws", func() bool { return !a.do("GET", low).Fits("-TRYAGAIN …") })
	endMove(leader, a)
	a.await(`"kept"`, "GET", low)
	return func() {
		t.Helper()
		arrive()
		a.expect("…", "CLUSTER", "BUMPEPOCH") // which follows it through Raft
	}
}

func TestALateProposalDoesNotEndADoubt(t *testing.T) {
	leader, a := twoPrimaries(t)
	deliver := delayRelease(a, leader)
	a.await("+OK", "CLUSTER", "SETSLOT", slotOf(low), "MIGRATING", leader.id()) // its first try may be held back too
	link, mover := testbed.StartProxy(t, leader.addr()), a.dial()
	link.StallAfter(0)
	mover.Send("MIGRATE", link.Host, link.Port, low, "0", "60000")
	leader.await(":1", "DBSIZE")
	deliver()
	link.Cut()
	mover.ExpectNext("-IOERR …")
	leader.await("+OK", "CLUSTER", "SETSLOT", slotOf(low), "NODE", leader.id())
	leader.await("+OK", "SET", low, "new")
	beginMove(leader, a)
	expectAfterRestart(leader, a, low, `"new"`)
}

func TestALateProposalDoesNotGiveASlotAwayAgain(t *testing.T) {
	leader, a := twoPrimaries(t)
	delayRelease(a, leader)()
	if got := served(a, leader, "GET", low); !got.Fits(`"kept"`) {
		t.Fatalf("the key is %s", got)
	}
}

func TestALateKeyIsRefusedByATargetThatHasBeenAReplicaMeanwhile(t *testing.T) {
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
	a.await("+OK", "SET", low, "new")
	heir.inSync(1)
	b.expect("+OK", "CLUSTER", "FAILOVER")
	heir.follows(b)
	b.inSync(1)
	deliver()
	b.await("…cmdstat_waitaof:calls=2,…", "INFO", "commandstats")
	expectAfterRestart(a, b, low, `"new"`)
}

func TestALateKeyIsRefusedIfItsTicketWas(t *testing.T) {
	a, b := twoPrimaries(t)
	b.expect("+OK", "ACL", "SETUSER", "mover", "on", ">secret", "~*", "+@all", "-@admin")
	deliver := delayMigrate(a, b, "AUTH2", "mover", "secret")
	a.await("+OK", "SET", low, "new")
	deliver()
	expectAfterRestart(a, b, low, `"new"`)
}

func TestACopyOnTheTargetDoesNotReplaceLaterWrites(t *testing.T) {
	a, b := twoPrimaries(t)
	a.expect("+OK", "SET", low, "old")
	beginMove(a, b)
	a.expect("+OK", "MIGRATE", b.ip, port, low, "0", "60000", "COPY")
	served(a, b, "SET", low, "new")
	expectAfterRestart(a, b, low, `"new"`)
}

func TestAWriteThatFollowsMigrateInATransactionIsKept(t *testing.T) {
	a, b := twoPrimaries(t)
	a.expect("+OK", "SET", low, "old")
	beginMove(a, b)
	c := a.dial()
	c.Expect("+OK", "MULTI")
	c.Expect("+QUEUED", "MIGRATE", b.ip, port, low, "0", "60000")
	c.Expect("+QUEUED", "SET", low, "new")
	c.Expect("[… +OK]", "EXEC")
	expectAfterRestart(a, b, low, `"new"`)
}

func TestAWriteThatFollowsTheReleaseOfItsSlotInATransactionIsKept(t *testing.T) {
	a, b := twoPrimaries(t)
	c, id := a.dial(), b.id()
	c.Expect("+OK", "MULTI")
	c.Expect("+QUEUED", "CLUSTER", "SETSLOT", slotOf(low), "NODE", id)
	c.Expect("+QUEUED", "SET", low, "new")
	c.Expect("[… +OK]", "EXEC")
	if got := served(a, b, "GET", low); !got.Fits(`"new"`) {
		t.Fatalf("the key is %s", got)
	}
}

// expectGoneAfterCrash kills a in the middle of an endless transaction, and deletes low. That must
// stay gone when its slot has moved to b, whose id is given, and back.
func expectGoneAfterCrash(a, b *node, id string) {
	a.f.t.Helper()
	a.await("-BUSY …", "PING")
	a.kill()
	a.start()
	served(a, b, "DEL", low)
	b.await("+OK", "CLUSTER", "SETSLOT", slotOf(low), "NODE", id)
	beginMove(b, a)
	endMove(b, a)
	if got := served(a, b, "GET", low); !got.Fits("$nil") {
		a.f.t.Fatalf("the key is back, as %s", got)
	}
}

func TestASlotIsNotGivenUpOnTheStrengthOfAnUnfinishedTransaction(t *testing.T) {
	a, b := twoPrimaries(t, "--busy-reply-threshold", "1")
	a.expect("+OK", "SET", low, "old")
	beginMove(a, b)
	c, id := a.dial(), b.id()
	c.Expect("+OK", "MULTI")
	c.Expect("+QUEUED", "DEL", low)
	c.Expect("+QUEUED", "CLUSTER", "SETSLOT", slotOf(low), "NODE", id)
	c.Expect("+QUEUED", "EVAL", "while true do end", "0")
	c.Send("EXEC")
	expectGoneAfterCrash(a, b, id)
}

func TestAMigrateAfterTheMoveIsCalledOffLeavesNoCopy(t *testing.T) {
	a, b := twoPrimaries(t)
	a.expect("+OK", "SET", low, "old")
	beginMove(a, b)
	a.expect("+OK", "CLUSTER", "SETSLOT", slotOf(low), "STABLE")
	link, mover := testbed.StartProxy(t, b.addr()), a.dial()
	link.StallAfter(0)
	mover.Send("MIGRATE", link.Host, link.Port, low, "0", "60000")
	b.await("…cmdstat_waitaof:calls=1,…", "INFO", "commandstats")
	link.Cut()
	mover.ExpectNext("-IOERR …")
	a.await("+OK", "SET", low, "new")
	beginMove(a, b)
	expectAfterRestart(a, b, low, `"new"`)
}

// sendBack calls off a move of low, and has the key arrive back at its owner with no answer until cut is called.
func sendBack(owner, importer *node) (cut func()) {
	t := owner.f.t
	t.Helper()
	owner.expect("+OK", "SET", low, "old")
	beginMove(owner, importer)
	migrate(owner, importer, low)
	callOff(owner, importer)
	link, mover := testbed.StartProxy(t, owner.addr()), importer.dial()
	link.StallAfter(0)
	mover.Send("MIGRATE", link.Host, link.Port, low, "0", "60000")
	owner.await(":1", "DBSIZE")
	return func() {
		t.Helper()
		link.Cut()
		mover.ExpectNext("-IOERR …")
	}
}

func TestAKeyThatIsDeletedOnItsWayBackStaysDeleted(t *testing.T) {
	a, b := twoPrimaries(t)
	cut := sendBack(a, b)
	deleted := a.do("DEL", low).Fits(":1")
	cut()
	if !deleted {
		a.await(":1", "DEL", low)
	}
	b.await("+…", "MIGRATE", a.ip, port, low, "0", "60000")
	callOff(a, b)
	if got := served(a, b, "GET", low); !got.Fits("$nil") {
		t.Fatalf("the key is back, as %s", got)
	}
}

func TestAMoveThatResumesWhileAKeyIsOnItsWayBackLeavesOneCopy(t *testing.T) {
	a, b := twoPrimaries(t)
	cut := sendBack(a, b)
	resume := []string{"CLUSTER", "SETSLOT", slotOf(low), "MIGRATING", b.id()}
	a.do(resume...)
	b.expect("…", "CLUSTER", "BUMPEPOCH") // which brings its view up to date
	cut()
	a.await("+OK", resume...)
	served(a, b, "SET", low, "new")
	expectAfterRestart(a, b, low, `"new"`)
}

func TestAnAskThatIsFollowedLateDoesNotMakeASecondCopy(t *testing.T) {
	a, b := twoPrimaries(t)
	beginMove(a, b)
	a.expect(redirect("ASK", low, b), "INCR", low)
	late := b.dial()
	late.Expect("+OK", "ASKING")
	endMove(a, b)
	beginMove(b, a)
	endMove(b, a)
	a.expect(":100", "INCRBY", low, "100")
	beginMove(a, b)
	if late.Do("INCR", low).Type == '-' {
		a.expect(":101", "INCR", low)
	}
	expectAfterRestart(a, b, low, `"101"`)
}

func TestAnElementThatABlockedClientTakesOnItsWayBackStaysTaken(t *testing.T) {
	a, b := twoPrimaries(t)
	consumer := a.dial()
	consumer.Send("BLPOP", low, "0")
	a.awaitField("blocked_clients", "1", "INFO")
	beginMove(a, b)
	served(a, b, "RPUSH", low, "job")
	callOff(a, b)
	link, mover := testbed.StartProxy(t, a.addr()), b.dial()
	link.StallAfter(0)
	mover.Send("MIGRATE", link.Host, link.Port, low, "0", "60000")
	a.awaitField("blocked_clients", "0", "INFO")
	link.Cut()
	mover.ExpectNext("-IOERR …")
	first := consumer.Receive()
	b.await("+…", "MIGRATE", a.ip, port, low, "0", "60000")
	callOff(a, b)
	if second := served(a, b, "LPOP", low); (first.Type != '-') == second.Fits(`"job"`) {
		t.Fatalf("one element was pushed, and the pops got %s and %s", first, second)
	}
}

func TestAKeyThatAScriptDeletesUndeclaredOnItsWayBackStaysDeleted(t *testing.T) {
	a, b := twoPrimaries(t)
	cut := sendBack(a, b)
	deleted := a.do("EVAL", "return redis.call('DEL', ARGV[1])", "0", low).Fits(":1")
	cut()
	if !deleted {
		a.await(":1", "DEL", low)
	}
	b.await("+…", "MIGRATE", a.ip, port, low, "0", "60000")
	callOff(a, b)
	if got := served(a, b, "GET", low); !got.Fits("$nil") {
		t.Fatalf("the key is back, as %s", got)
	}
}

func TestASlotIsNotGivenUpOnTheStrengthOfAnUnfinishedSettlement(t *testing.T) {
	a, b := twoPrimaries(t, "--busy-reply-threshold", "1")
	a.expect("+OK", "SET", low, "old")
	beginMove(a, b)
	c, id := a.dial(), b.id()
	c.Send("MIGRATE", b.ip, port, low, "0", "60000", "COPY")
	c.Send("MULTI")
	c.Send("CLUSTER", "SETSLOT", slotOf(low), "NODE", id)
	c.Send("EVAL", "while true do end", "0")
	c.Send("EXEC")
	expectGoneAfterCrash(a, b, id)
}

func TestAMigrateThatWasSentBeforeTheMoveBeganLeavesNoCopy(t *testing.T) {
	a, b := twoPrimaries(t)
	a.expect("+OK", "SET", low, "old")
	a.expect("-…MOVED …", "MIGRATE", b.ip, port, low, "0", "60000") // which opens the link
	deliver := delay(a, b, startingWith("*"))
	a.expect("-IOERR …", "MIGRATE", b.ip, port, low, "0", "100")
	a.expect("+OK", "SET", low, "new")
	beginMove(a, b)
	b.expect("…", "CLUSTER", "BUMPEPOCH") // which brings its view up to date
	deliver()
	b.await("…cmdstat_waitaof:calls=2,…", "INFO", "commandstats")
	expectAfterRestart(a, b, low, `"new"`)
}

func TestAKeyThatAScriptDeletesUndeclaredAsItArrivesStaysDeleted(t *testing.T) {
	a, b := twoPrimaries(t)
	a.expect("+OK", "SET", low, "old")
	beginMove(a, b)
	link, mover, c := testbed.StartProxy(t, b.addr()), a.dial(), b.dial()
	link.StallAfter(0)
	mover.Send("MIGRATE", link.Host, link.Port, low, "0", "60000")
	b.await(":1", "DBSIZE")
	c.Expect("+OK", "ASKING")
	deleted := c.Do("EVAL", "return redis.call('DEL', ARGV[1])", "0", low).Fits(":1")
	link.Cut()
	mover.ExpectNext("-IOERR …")
	if !deleted {
		served(a, b, "DEL", low)
	}
	if got := served(a, b, "GET", low); !got.Fits("$nil") {
		t.Fatalf("the key is back, as %s", got)
	}
}
