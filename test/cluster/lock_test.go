//go:build long

package cluster_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

const longTTL = "600000"

// A fence checks that the tokens of the lock low rise.
type fence struct {
	t    *testing.T
	last int64
}

// ask sends a command after ASKING until the node is ready for it.
func (f *fence) ask(n *node, args ...string) (reply testbed.Reply) {
	f.t.Helper()
	testbed.Eventually(f.t, fmt.Sprint(n.ip, " takes ", args[0]), func() bool {
		c := n.dial()
		defer c.Close()
		c.Expect("+OK", "ASKING")
		reply = c.Do(args...)
		return reply.Type != '-'
	})
	return reply
}

func (f *fence) pass(n *node, args ...string) {
	f.t.Helper()
	token := f.ask(n, args...)
	if token.Int() <= f.last {
		f.t.Fatalf("%s gives %s after %d", n.ip, token, f.last)
	}
	f.last = token.Int()
}

func (f *fence) acquire(n *node) {
	f.t.Helper()
	f.pass(n, "LOCK.ACQUIRE", low, "me", longTTL)
}

// retake gets a new token without letting the key go, so the source of a move gives it.
func (f *fence) retake(n *node) {
	f.t.Helper()
	const script = "redis.call('lock.release', KEYS[1], 'me') return redis.call('lock.acquire', KEYS[1], 'me', ARGV[1])"
	f.pass(n, "EVAL", script, "1", low, longTTL)
}

func (f *fence) release(n *node) {
	f.t.Helper()
	if reply := f.ask(n, "LOCK.RELEASE", low, "me"); !reply.Fits(":1") {
		f.t.Fatalf("the release gives %s", reply)
	}
}

func (f *fence) cycle(n *node) {
	f.t.Helper()
	f.acquire(n)
	f.release(n)
}

// leap puts a node's sequence months ahead of all others, as very many restarts would.
func (f *fence) leap(n *node) {
	f.t.Helper()
	n.expect("+OK", "MOONSETT", "TRANSFER", "0", "0", fmt.Sprint(max(f.last, time.Now().UnixMicro())+1e13))
}

// lose kills a primary that has no replica, and has another node forget it.
func lose(lost, other *node) {
	lost.f.t.Helper()
	id := lost.id()
	lost.kill()
	other.await("+OK", "CLUSTER", "FORGET", id)
}

func stabilize(nodes ...*node) {
	for _, n := range nodes {
		n.f.t.Helper()
		n.await("+OK", "CLUSTER", "SETSLOT", slotOf(low), "STABLE")
	}
}

func TestTokensRiseWhoeverGivesTheNext(t *testing.T) {
	t.Parallel()
	// a owns the slot.
	for name, story := range map[string]func(f *fence, a, b, c *node){
		"the target is forgotten": func(f *fence, a, b, _ *node) {
			beginMove(a, b)
			f.leap(b)
			f.cycle(b)
			lose(b, a)
			f.cycle(a)
		},
		"the source is forgotten": func(f *fence, a, b, c *node) {
			f.acquire(a)
			beginMove(a, b)
			f.leap(a)
			f.retake(a)
			stabilize(b)
			lose(a, c)
			c.await("+OK", "CLUSTER", "ADDSLOTS", slotOf(low))
			f.cycle(c)
		},
		"the source restarts": func(f *fence, a, b, _ *node) {
			f.acquire(a)
			beginMove(a, b)
			for range 2 {
				a.kill()
				a.start()
				f.retake(a)
			}
			f.release(a)
			f.cycle(b)
		},
		"the move goes on to a third shard": func(f *fence, a, b, c *node) {
			beginMove(a, b)
			f.leap(b)
			f.cycle(b)
			beginMove(a, c)
			client := c.dial()
			client.Expect("+OK", "ASKING")
			client.Expect("-TRYAGAIN …", "LOCK.ACQUIRE", low, "me", longTTL)
			stabilize(b)
			f.cycle(c)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			shards := newCluster(t, 3*hasty, "--replication-ack", "sync", "--cluster-require-full-coverage", "no").form(3, 1)
			story(&fence{t: t}, shards[0][0], shards[1][0], shards[2][0])
		})
	}
}

func TestTokensRiseAboveThoseThatANodeGaveBeforeItJoined(t *testing.T) {
	t.Parallel()
	f, tokens := newCluster(t, 3*hasty, "--cluster-require-full-coverage", "no"), &fence{t: t}
	nodes := f.addAll(3)
	lone, heir := nodes[0], nodes[1]
	lone.await("+OK", "CLUSTER", "ADDSLOTS", slotOf(low))
	tokens.cycle(lone)
	tokens.leap(lone)
	tokens.cycle(lone)
	for _, n := range without(nodes, heir) {
		n.expect("+OK", "CLUSTER", "MEET", heir.ip, port)
	}
	heir.awaitVoters(3)
	lose(lone, heir)
	heir.await("+OK", "CLUSTER", "ADDSLOTS", slotOf(low))
	tokens.cycle(heir)
}

func TestTokensRiseWhenAReplicaThatLagsIsPromoted(t *testing.T) {
	t.Parallel()
	nodes, tokens := newCluster(t, 5*hasty).form(1, 3)[0], &fence{t: t}
	primary, heir := nodes[0], nodes[1]
	stallReplication(primary, nodes[1:]...)
	tokens.leap(primary)
	tokens.cycle(primary)
	heir.expect("+OK", "CLUSTER", "FAILOVER", "FORCE")
	tokens.cycle(heir)
}

func TestWaitersAreNotToldOfHoldsThatEndedWhileTheReplicaStalled(t *testing.T) {
	t.Parallel()
	nodes := newCluster(t, patient, syncAck...).form(1, 2)[0]
	primary := nodes[0]
	first := primary.do("LOCK.ACQUIRE", "k", "first", longTTL).Int()
	var waiters []*testbed.Client
	for i := range 4 {
		waiters = append(waiters, primary.dial())
		waiters[i].Send("LOCK.ACQUIRE", "k", fmt.Sprint(i), "400", "WAIT", "0")
		primary.awaitField("blocked_clients", fmt.Sprint(i+1), "INFO", "clients")
	}

	// This waits for 2 s, until the replica is taken off the list.
	stallReplication(primary, nodes[1])
	primary.expect(":1", "LOCK.RELEASE", "k", "first")
	last := first + 1 // of the hold that began with the release
	for i, waiter := range waiters {
		token := waiter.Receive()
		if token.Int() <= last {
			t.Fatalf("waiter %d gets %s after %d", i, token, last)
		}
		last = token.Int()
	}
}

func TestALongHoldIsNotToldOfLateBehindAShortOne(t *testing.T) {
	t.Parallel()
	nodes := newCluster(t, patient, append(syncAck, "--busy-reply-threshold", "0")...).form(1, 2)[0]
	primary := nodes[0]
	// The short hold ends before the replica is taken off the list, and its rerun waits for the script.
	stallReplication(primary, nodes[1])
	c, script := primary.dial(), primary.dial()
	if _, err := c.Write([]byte("LOCK.ACQUIRE long first 5000\r\nLOCK.ACQUIRE short first 200\r\n")); err != nil {
		t.Fatal(err)
	}
	testbed.Eventually(t, "both have run", func() bool {
		calls := primary.field("cmdstat_lock.acquire", "INFO", "commandstats")
		return calls != "" && !strings.HasPrefix(calls, "calls=1,")
	})
	script.Send("EVAL", "while true do end", "1", "short")
	told := make(chan bool, 1)
	go func() {
		_, err := c.Conn.Receive()
		told <- err == nil
	}()

	primary.await(":…", "LOCK.ACQUIRE", "long", "second", longTTL)
	inTime := len(told) > 0
	primary.await("+OK", "SCRIPT", "KILL")
	if <-told && !inTime {
		t.Error("the first client is told of its hold after the second has the lock")
	}
}
