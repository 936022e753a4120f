//go:build long

package cluster_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestClientsWaitOutASlowMigrate(t *testing.T) {
	t.Parallel()
	shards := newCluster(t, patient).form(2, 1)
	a, b := shards[0][0], shards[1][0]
	waiter, mover, reader := a.dial(), a.dial(), a.dial()
	a.expect("+OK", "SET", low+"early", "v")
	a.expect(":…", "LOCK.ACQUIRE", low, "first", "600000")
	waiter.Send("LOCK.ACQUIRE", low, "second", "600000", "WAIT", "600000")
	a.awaitField("blocked_clients", "1", "INFO")
	beginMove(a, b)
	migrate(a, b, low+"early") // which opens the link

	// Nothing shows that a request is waiting, so each gets time to be refused instead.
	const chance = 300 * time.Millisecond
	b.Pause()
	mover.Send("MIGRATE", b.ip, port, low, "0", "60000")
	time.Sleep(chance)
	reader.Send("LOCK.INFO", low)
	time.Sleep(chance)
	b.Resume()
	mover.ExpectNext("+OK")
	reader.ExpectNext(redirect("ASK", low, b))
	waiter.ExpectNext(redirect("ASK", low, b))
}

func TestTokensRiseAcrossMovesOfTheSlot(t *testing.T) {
	t.Parallel()
	shards := newCluster(t, patient).form(2, 1)
	from, to := shards[0][0], shards[1][0]
	var last int64
	cycle := func(n *node, when string) {
		t.Helper()
		c := n.dial()
		c.Expect("+OK", "ASKING")
		token := c.Do("LOCK.ACQUIRE", low, "me", "600000")
		if token.Int() <= last {
			t.Fatalf("%s, the token is %s after %d", when, token, last)
		}
		last = token.Int()
		c.Expect("+OK", "ASKING")
		c.Expect(":1", "LOCK.RELEASE", low, "me")
	}
	// Each side's sequence is put far ahead of the clock, and of the other's.
	leap := func(n *node) { n.expect("+OK", "MOONSETT", "TRANSFER", "0", "0", fmt.Sprint(last+1e13)) }
	cycle(from, "at first")
	for range 2 {
		leap(from)
		cycle(from, "before a move")
		beginMove(from, to)
		cycle(to, "during a move")
		endMove(from, to)
		cycle(to, "after a move")
		from, to = to, from
	}
	beginMove(from, to)
	leap(to)
	cycle(to, "during a move that is called off")
	for _, n := range []*node{from, to} {
		n.expect("+OK", "CLUSTER", "SETSLOT", slotOf(low), "STABLE")
	}
	from.await("$nil", "GET", low)
	cycle(from, "after it is called off")

	leap(from)
	cycle(from, "before the slot is given up")
	to.expect("+OK", "CLUSTER", "DELSLOTS", slotOf(low))
	to.expect("+OK", "CLUSTER", "ADDSLOTS", slotOf(low))
	cycle(to, "after it is taken up")

	leap(to)
	cycle(to, "before the owner leaves")
	to.expect("+OK", "CLUSTER", "RESET")
	from.expect("+OK", "CONFIG", "SET", "cluster-require-full-coverage", "no")
	from.expect("+OK", "CLUSTER", "ADDSLOTS", slotOf(low))
	cycle(from, "after it has left")
	from.expect("-ERR The floor is out of range", "MOONSETT", "TRANSFER", "0", "0", fmt.Sprint(1<<53))
}

// A lock that reached the target unknown to the source must not be released only on the source.
func TestAKeyWhoseMoveTimedOutIsNotServedUntilItsPlaceIsKnown(t *testing.T) {
	t.Parallel()
	shards := newCluster(t, patient).form(3, 1)
	a, b := shards[0][0], shards[2][0]
	a.expect("+OK", "MSET", low+"first", "1", low+"doubtful", "2", low+"other", "3")
	beginMove(a, b)
	migrate(a, b, low+"first") // which leaves a connection open

	b.Pause()
	a.expect("-IOERR …", "MIGRATE", b.ip, port, low+"doubtful", "0", "100")
	a.expect("-TRYAGAIN …", "DEL", low+"doubtful")
	a.expect(`"3"`, "GET", low+"other")
	b.Resume()

	testbed.Eventually(t, "the key is deleted where it is", func() bool {
		c := a.dial()
		reply := c.Do("DEL", low+"doubtful")
		if reply.Fits("-ASK …") {
			c = b.dial()
			c.Expect("+OK", "ASKING")
			reply = c.Do("DEL", low+"doubtful")
		}
		return reply.Fits(":1")
	})
	endMove(a, b)
	b.expect(`["1" $nil "3"]`, "MGET", low+"first", low+"doubtful", low+"other")
}

func TestARetryOfMigrateThatFailsTooLeavesItsKeyInDoubt(t *testing.T) {
	t.Parallel()
	shards := newCluster(t, patient).form(2, 1)
	a, b := shards[0][0], shards[1][0]
	link := testbed.StartProxy(t, b.addr())
	a.expect("+OK", "MSET", low+"first", "1", low+"second", "2", low+"third", "3")
	beginMove(a, b)
	link.StallAfter(0)
	c := a.dial()
	for _, key := range []string{"first", "second"} {
		c.Send("MIGRATE", link.Host, link.Port, low+key, "0", "200")
	}
	c.ExpectNext("-IOERR …")
	c.ExpectNext("-IOERR …")
	// The target takes this one too, although it refuses the database.
	c.Expect("-ERR Target instance replied with error: ERR SELECT…", "MIGRATE", b.ip, port, low+"third", "1", "60000")
	b.await(":3", "DBSIZE")
	a.await(":0", "DBSIZE")
}

func TestFixMendsAMoveThatAKillCutShort(t *testing.T) {
	t.Parallel()
	const keys = 10
	for _, c := range []struct {
		victim string
		moved  int // fix gives the slot to the side with more keys
	}{{"source", 2}, {"source", 7}, {"target", 2}, {"target", 7}} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			t.Parallel()
			f := newCluster(t, patient)
			shards := f.form(3, 1)
			a, b := shards[0][0], shards[2][0]
			var names []string
			for i := range keys {
				names = append(names, fmt.Sprint(low, i))
				a.expect("+OK", "SET", names[i], names[i])
			}
			beginMove(a, b)
			migrate(a, b, names[:c.moved]...)
			if c.victim == "source" {
				// This is how things stand if it dies between the target's answer and its own deletion.
				a.expect("+OK", "MIGRATE", b.ip, port, names[c.moved], "0", "60000", "COPY")
				a.kill()
				a.start()
			} else {
				b.kill()
				a.expect("-IOERR …", "MIGRATE", b.ip, port, names[c.moved], "0", "60000")
				b.start()
			}
			expectOneCopyEach := func() {
				t.Helper()
				for _, name := range names {
					testbed.Eventually(t, name+" is served", func() bool { return !a.do("GET", name).Fits("-TRYAGAIN …") })
					if served := slices.DeleteFunc([]*node{a, b}, func(n *node) bool { return !n.serves(name) }); len(served) != 1 {
						t.Fatalf("%d nodes serve %s", len(served), name)
					}
				}
			}
			a.healthy()
			b.healthy()
			expectOneCopyEach()
			if out, err := f.run("redis-cli", "--cluster", "check", a.addr()); err == nil {
				t.Fatalf("check finds nothing wrong:\n%s", out)
			}
			f.manage("fix", a.addr())
			expectText(t, f.manage("check", a.addr()), fmt.Sprint(keys, " keys in 3 masters"), "All 16384 slots covered")
			expectOneCopyEach()
		})
	}
}

// serves reports whether a client that insists gets a key whose value is its name.
func (n *node) serves(key string) bool {
	c := n.dial()
	defer c.Close()
	c.Expect("+OK", "ASKING")
	return c.Do("GET", key).Text == key
}
