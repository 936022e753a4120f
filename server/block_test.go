package server_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestWaitersAreServedInOrderBeforeTheNextCommand(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(_ *testing.T, dial func() *testbed.Client) {
		first := servertest.BlockOn(dial, "BLPOP", "other", "q", "q", "0")
		second := servertest.BlockOn(dial, "BRPOP", "q", "0")
		third := servertest.BlockOn(dial, "BLMPOP", "0", "1", "q", "LEFT", "COUNT", "5")
		fourth := servertest.BlockOn(dial, "BLPOP", "q", "0")
		c := dial()
		c.Send("RPUSH", "q", "a", "b", "c", "d")
		c.Send("LPOP", "q")
		c.ExpectNext(":4")
		c.ExpectNext("$nil")
		first.ExpectNext(`["q" "a"]`)
		second.ExpectNext(`["q" "d"]`)
		third.ExpectNext(`["q" ["b" "c"]]`)
		c.Expect(":1", "RPUSH", "q", "e")
		fourth.ExpectNext(`["q" "e"]`)
		c.Expect(":1", "RPUSH", "other", "stays")
		c.Expect(":1", "LLEN", "other")
	})
}

func TestAServedClientNoLongerCountsAsBlocked(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(t *testing.T, dial func() *testbed.Client) {
		t.Helper()
		c := dial()
		for range 20 {
			w := servertest.BlockOn(dial, "BLPOP", "q", "0")
			write(t, c, []byte("RPUSH q a\r\nINFO clients\r\n")) // together, to be ahead of the waiter
			c.ExpectNext(":1")
			c.ExpectNext("…blocked_clients:0…")
			w.ExpectNext(`["q" "a"]`)
		}
	})
}

func TestWhatServesAWaiter(t *testing.T) {
	t.Parallel()
	cases := []struct{ wait, transaction, want string }{
		{"BLPOP q 0", "RPUSH q a, DEL q, SET q text, DEL q, RPUSH q b", `["q" "b"]`},
		{"BLPOP q 0", "RPUSH r a, RENAME r q", `["q" "a"]`},
		{"BLPOP q 0", "RPUSH r a, COPY r q", `["q" "a"]`},
		{"BLPOP q 0", "RPUSH r 2 1, SORT r STORE q", `["q" "1"]`},
		{"BLPOP q 0", "SELECT 1, RPUSH q a, MOVE q 0, SELECT 0", `["q" "a"]`},
		{"BLPOP q 0", "SELECT 1, RPUSH q a, SWAPDB 0 1, SELECT 0", `["q" "a"]`},
		{"BLPOP q r 0", "RPUSH r a, RPUSH q b", `["r" "a"]`},
		{"BLPOP q 0", "EVAL redis.call('rpush','q','a','b')redis.call('lpop','q') 0", `["q" "b"]`},
		{"BZPOPMIN z 0", "ZADD z 2 b, ZADD z 1 a", `["z" "a" "1"]`},
		{"BZPOPMAX z 0", "ZADD y 1 a 2 b, ZUNIONSTORE z 1 y", `["z" "b" "2"]`},
		{"BZMPOP 0 1 z MIN COUNT 2", "ZADD z 1 a 2 b 3 c", `["z" [["a" "1"] ["b" "2"]]]`},
		{"BRPOPLPUSH q text 0", "SET text x, RPUSH q a", "-WRONGTYPE…"},
		{"XREAD BLOCK 0 STREAMS s $", "XADD s 1-1 f v", `[["s" [["1-1" ["f" "v"]]]]]`},
	}
	servertest.AlsoOnRedis(t, func(_ *testing.T, dial func() *testbed.Client) {
		c := dial()
		for _, tc := range cases {
			c.Expect("+OK", "FLUSHALL")
			w := servertest.BlockOn(dial, strings.Fields(tc.wait)...)
			servertest.ExecAll(c, "[…]", strings.Split(tc.transaction, ", ")...)
			w.ExpectNext(tc.want)
		}
	})
}

func TestWaiterIsPassedOverForAnotherType(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(_ *testing.T, dial func() *testbed.Client) {
		c := dial()
		list := servertest.BlockOn(dial, "BLPOP", "k", "0")
		sorted := servertest.BlockOn(dial, "BZPOPMIN", "k", "0")
		c.Expect(":1", "ZADD", "k", "1", "a")
		sorted.ExpectNext(`["k" "a" "1"]`)
		c.Expect(":1", "RPUSH", "k", "b")
		list.ExpectNext(`["k" "b"]`)
	})
}

func TestOnePushRunsAChainOfMoves(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(_ *testing.T, dial func() *testbed.Client) {
		chain := []servertest.Waiter{
			servertest.BlockOn(dial, "BLMOVE", "c", "a", "LEFT", "RIGHT", "0"),
			servertest.BlockOn(dial, "BRPOPLPUSH", "b", "c", "0"),
			servertest.BlockOn(dial, "BLMOVE", "a", "b", "LEFT", "RIGHT", "0"),
			servertest.BlockOn(dial, "BLMOVE", "a", "end", "LEFT", "RIGHT", "0"),
		}
		c := dial()
		c.Expect(":1", "RPUSH", "a", "x")
		c.Expect(`["x"]`, "LRANGE", "end", "0", "-1")
		c.Expect(":0", "EXISTS", "a", "b", "c")
		for _, w := range chain {
			w.ExpectNext(`"x"`)
		}
	})
}

func TestRequestsBehindAWaitRunAfterIt(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(_ *testing.T, dial func() *testbed.Client) {
		c, w := dial(), servertest.BlockOn(dial, "BLPOP", "q", "0")
		value := strings.Repeat("v", 100_000)
		w.Send("SET", "k", value)
		w.Send("GET", "k")
		c.Expect(":0", "EXISTS", "k")
		c.Expect(":1", "RPUSH", "q", "a")
		w.ExpectNext(`["q" "a"]`)
		w.ExpectNext("+OK")
		w.ExpectNext(strconv.Quote(value))
	})
}

func TestWaiterThatHangsUpTakesNothing(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	c, w := srv.Dial(), servertest.BlockOn(srv.Dial, "BLPOP", "q", "0")
	w.Send("PING") // unread input must not hide the end
	w.Close()
	servertest.AwaitFigure(c, "blocked_clients", 0)
	c.Await(`""`, "CLIENT", "LIST", "ID", w.ID)
	c.Expect(":1", "RPUSH", "q", "a")
	c.Expect(":1", "LLEN", "q")
}

// In a transaction, the push comes before the waiter's goroutine can have run.
func TestWaiterThatIsUnblockedOrKilledTakesNothing(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(t *testing.T, dial func() *testbed.Client) { //nolint:thelper // it is the test
		c := dial()
		for range 10 {
			timedOut, failed, killed := servertest.BlockOn(dial, "BLPOP", "q", "0"), servertest.BlockOn(dial, "BLPOP", "q", "0"), servertest.BlockOn(dial, "BLPOP", "q", "0")
			servertest.ExecAll(c, "[:1 :1 :0 :1 :1]", "RPUSH q a",
				"CLIENT UNBLOCK "+timedOut.ID, "CLIENT UNBLOCK "+timedOut.ID, "CLIENT UNBLOCK "+failed.ID+" ERROR", "CLIENT KILL ID "+killed.ID)
			c.Expect(`"a"`, "LPOP", "q")
			timedOut.ExpectNext("*nil")
			failed.ExpectNext("-UNBLOCKED client unblocked via CLIENT UNBLOCK")
			servertest.ExpectHangUp(t, killed.Client)

			served := servertest.BlockOn(dial, "BLPOP", "q", "0")
			c.Send("RPUSH", "q", "b")
			c.Send("CLIENT", "UNBLOCK", served.ID)
			c.ExpectNext(":1")
			c.ExpectNext(":0")
			served.ExpectNext(`["q" "b"]`)
		}
	})
}

func TestWaiterHoldsNoLock(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	c, w := srv.Dial(), servertest.BlockOn(srv.Dial, "BLMOVE", "q", "done", "LEFT", "LEFT", "0")
	c.Expect("+OK", "MSET", "q", "text", "done", "text")
	c.Expect("+OK", "FLUSHALL")
	c.Expect("-ERR…", "EVAL", "#!lua flags=atomic\nredis.call('rpush', 'q', 'undone') error('no')", "0")
	c.Expect(":1", "RPUSH", "q", "a")
	w.ExpectNext(`"a"`)
}

func TestMoveKeepsItsTurnWhileAScriptHoldsItsDestination(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	c := srv.Dial()
	mover, popper := servertest.BlockOn(srv.Dial, "BLMOVE", "q", "held", "LEFT", "LEFT", "0"), servertest.BlockOn(srv.Dial, "BLPOP", "q", "0")
	release := servertest.HoldKey(srv, "held", "")
	c.Expect(":2", "RPUSH", "q", "a", "b")
	c.Expect(":2", "LLEN", "q")
	release()
	mover.ExpectNext(`"a"`)
	popper.ExpectNext(`["q" "b"]`)
	c.Expect(`["a"]`, "LRANGE", "held", "0", "-1")
}

func TestMoveThatIsToldBusyPassesOnItsTurn(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	c := srv.Dial()
	mover, popper := servertest.BlockOn(srv.Dial, "BLMOVE", "q", "held", "LEFT", "LEFT", "0"), servertest.BlockOn(srv.Dial, "BLPOP", "q", "0")
	defer servertest.HoldKey(srv, "held", "")()
	c.Expect(":1", "RPUSH", "q", "a")
	c.Expect("+OK", "CONFIG", "SET", "busy-reply-threshold", "1")
	mover.ExpectNext("-BUSY…")
	popper.ExpectNext(`["q" "a"]`)
}

func TestNoWaiterIsServedDuringAPause(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	c := srv.Dial()
	first := servertest.BlockOn(srv.Dial, "BLPOP", "q", "0")
	second := servertest.BlockOn(srv.Dial, "BLPOP", "q", "0")
	servertest.ExecAll(c, "[:1 +OK]", "RPUSH q a", "CLIENT PAUSE 1000000 WRITE")
	c.Await(":1", "CLIENT", "UNBLOCK", first.ID)
	first.ExpectNext("*nil")
	c.Expect(":1", "LLEN", "q")
	c.Expect("+OK", "CLIENT", "UNPAUSE")
	second.ExpectNext(`["q" "a"]`)
}

func TestServedWaitSurvivesARestart(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	popper, mover := servertest.BlockOn(srv.Dial, "BLPOP", "q", "0"), servertest.BlockOn(srv.Dial, "BRPOPLPUSH", "q", "done", "0")
	srv.Dial().Send("RPUSH", "q", "a", "b", "c")
	popper.ExpectNext(`["q" "a"]`)
	mover.ExpectNext(`"c"`)
	srv.Restart()
	servertest.ExecAll(srv.Dial(), `[["b"] ["c"]]`, "LRANGE q 0 -1", "LRANGE done 0 -1")
}

// Short timeouts and CLIENT UNBLOCK race with pushes, and moves with each other.
func TestNoElementIsLostOrDoubled(t *testing.T) {
	t.Parallel()
	const producers, consumers, each = 3, 8, 300
	srv, seed := testbed.Start(t, servertest.Unsynced), servertest.LoggedSeed(t)
	queues := []string{"a", "b", "c"}
	var (
		workers sync.WaitGroup
		stop    atomic.Bool
		mu      sync.Mutex
		popped  []int64
	)
	defer workers.Wait()
	defer stop.Store(true)
	work := func(n int, next func(rng *rand.Rand, queue func() string) []string) {
		c, rng := srv.Dial().Conn, rand.New(rand.NewPCG(seed, uint64(n)))
		queue := func() string { return queues[rng.IntN(len(queues))] }
		workers.Go(func() {
			for args := next(rng, queue); args != nil && !stop.Load(); args = next(rng, queue) {
				reply, err := c.Do(args...)
				if err != nil || reply.Type == '-' {
					t.Errorf("%q: %v %v", args, reply, err)
					return
				}
				if len(reply.Items) == 2 {
					mu.Lock()
					popped = append(popped, reply.Items[1].Int())
					mu.Unlock()
				}
			}
		})
	}
	for n := range consumers {
		work(n, func(rng *rand.Rand, queue func() string) []string {
			timeout := fmt.Sprint(0.001 * float64(1+rng.IntN(5)))
			return [][]string{
				{"BLPOP", queue(), queue(), timeout},
				{"BLMOVE", queue(), queue(), "LEFT", "RIGHT", timeout},
				{"CLIENT", "UNBLOCK", strconv.Itoa(1 + rng.IntN(consumers))},
			}[rng.IntN(3)]
		})
	}
	for n := range producers {
		sent := 0
		work(consumers+n, func(_ *rand.Rand, queue func() string) []string {
			sent++
			if sent > each {
				return nil
			}
			return []string{"RPUSH", queue(), strconv.Itoa(n*each + sent - 1)}
		})
	}
	testbed.Eventually(t, "every element is popped", func() bool {
		mu.Lock()
		defer mu.Unlock()
		return len(popped) >= producers*each || t.Failed()
	})
	stop.Store(true)
	workers.Wait()
	slices.Sort(popped)
	for i, element := range popped {
		if element != int64(i) {
			t.Fatalf("element %d was popped in place of %d", element, i)
		}
	}
	srv.Dial().Expect(":0", "DBSIZE")
}

func TestAnEntryDoesNoWorkForTheRestOfAGroup(t *testing.T) {
	srv := testbed.Start(t, servertest.Unsynced)
	c := srv.Dial()
	c.Expect("+OK", "XGROUP", "CREATE", "s", "g", "$", "MKSTREAM")
	allocsBeside := func(more, all int64) float64 {
		for range more {
			srv.Dial().Send("XREADGROUP", "GROUP", "g", "c", "BLOCK", "0", "STREAMS", "s", ">")
		}
		servertest.AwaitFigure(c, "blocked_clients", all)
		return testing.AllocsPerRun(20, func() { c.Expect(`"…"`, "XADD", "s", "*", "f", "v") })
	}
	// Each round serves 21.
	if few, many := allocsBeside(22, 22), allocsBeside(300, 301); many > few+100 {
		t.Errorf("XADD allocates %v times beside few consumers, and %v beside 300", few, many)
	}
}

func TestWaitersBehindThoseWhoFindNothingAreServed(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(_ *testing.T, dial func() *testbed.Client) {
		c := dial()
		servertest.BlockOn(dial, "BLPOP", "z", "0")
		scored := servertest.BlockOn(dial, "BZPOPMIN", "z", "0")
		c.Expect(":1", "ZADD", "z", "1", "a")
		scored.ExpectNext(`["z" "a" "1"]`)

		consumer := func(group string) servertest.Waiter {
			c.Do("XGROUP", "CREATE", "s", group, "$", "MKSTREAM")
			return servertest.BlockOn(dial, "XREADGROUP", "GROUP", group, "c", "BLOCK", "0", "STREAMS", "s", ">")
		}
		first, _, _, other := consumer("g"), consumer("g"), consumer("g"), consumer("other")
		reader := servertest.BlockOn(dial, "XREAD", "BLOCK", "0", "STREAMS", "s", "$")
		c.Expect(`"1-1"`, "XADD", "s", "1-1", "f", "v")
		for _, served := range []servertest.Waiter{first, other, reader} {
			served.ExpectNext(`…"1-1"…`)
		}
	})
}
