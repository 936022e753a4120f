//go:build long

package cluster_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// served returns the first reply to a client that starts at one of two nodes, follows redirects to
// the other, and tries again while it is refused.
func served(first, other *node, args ...string) (reply testbed.Reply) {
	first.f.t.Helper()
	testbed.Eventually(first.f.t, args[0]+" is served", func() bool {
		if reply = first.do(args...); reply.Fits("-ASK …") || reply.Fits("-MOVED …") {
			c := other.dial()
			defer c.Close()
			c.Expect("+OK", "ASKING")
			reply = c.Do(args...)
		}
		return reply.Type != '-'
	})
	return reply
}

// expectAfterRestart restarts the source of a move, which then gives up each key that the target has too.
func expectAfterRestart(source, target *node, key, want string) {
	source.f.t.Helper()
	source.kill()
	source.start()
	if got := served(source, target, "GET", key); !got.Fits(want) {
		source.f.t.Fatalf("%s is %s, although %s was acknowledged", key, got, want)
	}
}

func TestAKeyStaysInDoubtWhenTheLeaseEndsDuringTheNextMigrate(t *testing.T) {
	t.Parallel()
	f := newCluster(t, 2*hasty, syncAck...)
	shards := f.form(3, 1)
	a, b, c := shards[0][0], shards[1][0], shards[2][0]
	a.expect("+OK", "MSET", low+"first", "old", low+"second", "old")
	beginMove(a, b)

	// A refused database leaves a doubt as a timeout does, but so soon that the next MIGRATE is the first to settle it.
	link, mover := testbed.StartProxy(t, b.addr()), a.dial()
	link.StallAfter(0)
	mover.Send("MIGRATE", b.ip, port, low+"first", "1", "60000")
	mover.Send("MIGRATE", link.Host, link.Port, low+"second", "0", "60000")
	b.await(":2", "DBSIZE")

	// Without a majority the lease ends, and nobody can end the term.
	b.Pause()
	c.Pause()
	a.await("-CLUSTERDOWN …", "GET", "{f}")
	link.Cut()
	mover.ExpectNext("-ERR Target instance replied with error: ERR SELECT…")
	mover.ExpectNext("-CLUSTERDOWN …")
	b.Resume()
	c.Resume()

	served(a, b, "SET", low+"first", "new")
	expectAfterRestart(a, b, low+"first", `"new"`)
}

// delay holds back what one node sends another on the connections that it has now, if it fits a rule of nftables.
// The kernel goes on trying after they are closed, so it arrives when deliver is called.
func delay(from, to *node, rule string) (deliver func()) {
	f := from.f
	f.t.Helper()
	sockets := func() (ports []string, unsent bool) {
		for line := range strings.Lines(f.mustRun("ss", "-Htn", "src", from.ip, "dst", to.addr())) {
			words := strings.Fields(line)
			ports, unsent = append(ports, strings.TrimPrefix(words[3], from.ip+":")), unsent || words[2] != "0"
		}
		return ports, unsent
	}
	ports, _ := sockets()
	f.drop(fmt.Sprintf("%s tcp sport { %s } %s", packets([]*node{from}, []*node{to}), strings.Join(ports, ", "), rule))
	return func() {
		f.t.Helper()
		f.heal()
		testbed.Eventually(f.t, "all has arrived", func() bool {
			_, unsent := sockets()
			return !unsent
		})
	}
}

// startingWith is a rule for packets whose data starts with a text of up to 16 bytes.
func startingWith(text string) string { return fmt.Sprintf("@ih,0,%d 0x%x", 8*len(text), text) }

// delayMigrate has a MIGRATE of low time out on its way.
func delayMigrate(from, to *node, options ...string) (deliver func()) {
	from.f.t.Helper()
	send := func(key, timeout string) testbed.Reply {
		return from.do(append([]string{"MIGRATE", to.ip, port, key, "0", timeout}, options...)...)
	}
	from.expect("+OK", "MSET", low, "old", low+"early", "old")
	beginMove(from, to)
	send(low+"early", "60000") // which opens the link
	arrive := delay(from, to, startingWith("*"))
	if reply := send(low, "100"); !reply.Fits("-IOERR …") {
		from.f.t.Fatal(reply)
	}
	return func() {
		from.f.t.Helper()
		arrive()
		to.await("…cmdstat_waitaof:calls=2,…", "INFO", "commandstats")
	}
}

func TestAKeyThatArrivesAfterItsMigrateWasGivenUpIsRefused(t *testing.T) {
	t.Parallel()
	shards := newCluster(t, patient, syncAck...).form(2, 1)
	a, b := shards[0][0], shards[1][0]
	deliver := delayMigrate(a, b)
	a.await("+OK", "SET", low, "new")
	deliver()
	expectAfterRestart(a, b, low, `"new"`)
}

func TestAMigrateThatIsRepeatedOnANewConnectionLeavesOneCopy(t *testing.T) {
	t.Parallel()
	shards := newCluster(t, patient, syncAck...).form(2, 1)
	a, b := shards[0][0], shards[1][0]
	a.expect("+OK", "MSET", low, "old", low+"early", "old")
	beginMove(a, b)
	link, mover := testbed.StartProxy(t, b.addr()), a.dial()
	mover.Expect("+OK", "MIGRATE", link.Host, link.Port, low+"early", "0", "60000")
	link.StallAfter(0)
	mover.Send("MIGRATE", link.Host, link.Port, low, "0", "60000")
	b.await(":2", "DBSIZE")
	link.Cut()
	link.Flow()
	mover.ExpectNext("-…BUSYKEY …")
	served(a, b, "SET", low, "new")
	expectAfterRestart(a, b, low, `"new"`)
}
