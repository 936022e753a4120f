package lock_test

import (
	"errors"
	"io"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/moonsett/moonsett/internal/rdb"
	"github.com/moonsett/moonsett/internal/safefile"
	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/plugins/lock"
	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/test/testbed"
)

const hour = "3600000"

func start(t *testing.T, options ...server.Option) *testbed.Embedded {
	t.Helper()
	return testbed.Start(t, append(options, server.Plugins(lock.Plugin()))...)
}

// A fence checks that tokens rise.
type fence struct {
	t    *testing.T
	last int64
}

func (f *fence) pass(reply testbed.Reply) {
	f.t.Helper()
	if reply.Type != ':' || reply.Int() <= f.last || reply.Int() >= 1<<53 {
		f.t.Fatalf("after token %d came %s", f.last, reply)
	}
	f.last = reply.Int()
}

func TestOnlyTheOwnerHasASay(t *testing.T) {
	t.Parallel()
	c := start(t).Dial()
	token := c.Do("LOCK.ACQUIRE", "k", "a:1", hour).Text
	c.Expect("$nil", "LOCK.ACQUIRE", "k", "b", hour)
	c.Expect("$nil", "LOCK.ACQUIRE", "k", "b", hour, "WAIT", "1")
	c.Expect(":0", "LOCK.RELEASE", "k", "b")
	c.Expect(":0", "LOCK.EXTEND", "k", "a", "1")
	c.Expect(":1", "LOCK.EXTEND", "k", "a:1", "9999999")
	c.Expect(`["owner" "a:1" "token" :`+token+` "ttl" :9… "waiters" :0]`, "LOCK.INFO", "k")
	c.Expect(":1", "LOCK.RELEASE", "k", "a:1")
	c.Expect(":0", "LOCK.RELEASE", "k", "a:1")
	c.Expect(":0", "LOCK.EXTEND", "k", "a:1", hour)
	c.Expect("$nil", "LOCK.INFO", "k")
	c.Expect(":0", "DBSIZE")
}

func TestARetryWhoseReplyWasLostGetsTheSameHold(t *testing.T) {
	srv := start(t)
	token := srv.Dial().Do("LOCK.ACQUIRE", "k", "a", hour).String()
	c := srv.Dial()
	c.Expect(token, "LOCK.ACQUIRE", "k", "a", "9999999", "WAIT", "0")
	c.Expect(":9…", "PTTL", "k")
	c.Expect(":1", "LOCK.RELEASE", "k", "a")
	c.Expect(":0", "EXISTS", "k")
}

func TestBadArgumentsChangeNothing(t *testing.T) {
	t.Parallel()
	c := start(t).Dial()
	for _, ttl := range []string{"0", "-1", "x", "9223372036854775807"} {
		c.Expect("-ERR ttl-ms is not an integer or out of range", "LOCK.ACQUIRE", "k", "a", ttl)
		c.Expect("-ERR ttl-ms is not an integer or out of range", "LOCK.EXTEND", "k", "a", ttl)
	}
	c.Expect("-ERR syntax error", "LOCK.ACQUIRE", "k", "a", hour, "WAIT")
	c.Expect("-ERR timeout-ms is not an integer or out of range", "LOCK.ACQUIRE", "k", "a", hour, "WAIT", "-1")
	c.Do("SET", "text", "plain")
	c.Do("RPUSH", "list", "x")
	for _, key := range []string{"text", "list"} {
		c.Expect("-WRONGTYPE …", "LOCK.ACQUIRE", key, "a", hour)
		c.Expect("-WRONGTYPE …", "LOCK.RELEASE", key, "a")
		c.Expect("-WRONGTYPE …", "LOCK.INFO", key)
	}
	c.Expect(":2", "DBSIZE")
}

// queue adds a waiter for each TTL, in order. Its owner is its number.
func queue(srv *testbed.Embedded, ttls ...string) (waiters []*testbed.Client) {
	c := srv.Dial()
	for i, ttl := range ttls {
		waiters = append(waiters, srv.Dial())
		waiters[i].Send("LOCK.ACQUIRE", "k", strconv.Itoa(i), ttl, "WAIT", "0")
		c.Await(`…"waiters" :`+strconv.Itoa(i+1)+"]", "LOCK.INFO", "k")
	}
	return waiters
}

func TestWaitersAreServedInOrderAtReleaseOrExpiry(t *testing.T) {
	srv, tokens := start(t), fence{t: t}
	c := srv.Dial()
	tokens.pass(c.Do("LOCK.ACQUIRE", "k", "first", hour))
	waiters := queue(srv, hour, hour, "1", "1", hour)
	if err := waiters[1].Close(); err != nil {
		t.Fatal(err)
	}
	c.Await(`…"waiters" :4]`, "LOCK.INFO", "k")

	// Not even the transaction that frees the lock gets ahead of the queue.
	c.Do("MULTI")
	c.Do("LOCK.RELEASE", "k", "first")
	c.Do("LOCK.ACQUIRE", "k", "pushy", hour)
	c.Expect("[:1 $nil]", "EXEC")
	tokens.pass(waiters[0].Receive())
	c.Expect(":1", "LOCK.RELEASE", "k", "0")
	// From here on nobody sends anything.
	for _, waiter := range waiters[2:] {
		tokens.pass(waiter.Receive())
	}
	c.Expect(`["owner" "4" … "waiters" :0]`, "LOCK.INFO", "k")
}

func TestHoldsThatExpireAtOnceKeepTheOrder(t *testing.T) {
	srv, tokens := start(t, server.Set("appendfsync", "no")), fence{t: t}
	c := srv.Dial()
	tokens.pass(c.Do("LOCK.ACQUIRE", "k", "first", hour))
	waiters := queue(srv, slices.Repeat([]string{"1"}, 300)...)
	c.Expect(":1", "LOCK.RELEASE", "k", "first")
	for _, waiter := range waiters {
		tokens.pass(waiter.Receive())
	}
}

func TestOtherKindsOfWaiterDoNotQueueForALock(t *testing.T) {
	t.Parallel()
	srv := start(t)
	srv.Dial().Send("BLPOP", "k", "0")
	c := srv.Dial()
	c.Await("…blocked_clients:1…", "INFO", "clients")
	c.Expect(":…", "LOCK.ACQUIRE", "k", "a", hour)
	c.Do("MULTI")
	c.Do("LOCK.ACQUIRE", "k", "b", hour, "WAIT", "0")
	c.Expect("[$nil]", "EXEC")
}

// The primary's sequence is a year ahead, as if the replica's clock were that far behind.
func TestTokensRiseAcrossFailoversWhateverTheClockSays(t *testing.T) {
	t.Parallel()
	tokens := fence{t: t, last: time.Now().AddDate(1, 0, 0).UnixMicro()}
	dir := t.TempDir()
	err := safefile.Write(filepath.Join(dir, "dump.rdb"), func(w io.Writer) error {
		file := rdb.NewWriter(w)
		return errors.Join(file.Write(rdb.Aux{Name: "moonsett-sequence", Value: strconv.FormatInt(tokens.last, 10)}), file.Close())
	})
	if err != nil {
		t.Fatal(err)
	}
	first, second := start(t, server.Set("dir", dir)), start(t)
	a, b := first.Dial(), second.Dial()
	b.Follow(first.Addr)
	tokens.pass(a.Do("LOCK.ACQUIRE", "k", "holder", hour))
	waiter := queue(first, hour)[0]

	a.Expect("+OK", "FAILOVER")
	waiter.ExpectNext("-UNBLOCKED …")
	a.Await("…master_link_status:up…", "INFO", "replication")
	b.Expect("$nil", "LOCK.ACQUIRE", "k", "other", hour)
	b.Expect(":1", "LOCK.RELEASE", "k", "holder")
	tokens.pass(b.Do("LOCK.ACQUIRE", "k", "other", hour))
	b.Expect(":1", "WAIT", "1", "0")

	// This time the replica misses the last token.
	a.Expect("+OK", "REPLICAOF", "NO", "ONE")
	tokens.pass(b.Do("LOCK.ACQUIRE", "unheard", "other", hour))
	tokens.pass(a.Do("LOCK.ACQUIRE", "unheard", "holder", hour))
}

func TestALockHasOneHolderAtATime(t *testing.T) {
	t.Parallel()
	const clients, rounds = 8, 100
	srv := start(t, server.Set("appendfsync", "no"))
	var holders, lastToken atomic.Int64
	var all sync.WaitGroup
	for i := range clients {
		c, owner := srv.Dial().Conn, strconv.Itoa(i)
		all.Go(func() {
			for range rounds {
				token, err := c.Do("LOCK.ACQUIRE", "k", owner, hour, "WAIT", "0")
				if n, last := holders.Add(1), lastToken.Swap(token.Int()); err != nil || n != 1 || token.Int() <= last {
					t.Errorf("holder %d got %s after %d, %v", n, token, last, err)
				}
				holders.Add(-1)
				if reply, err := c.Do("LOCK.RELEASE", "k", owner); !reply.Fits(":1") {
					t.Errorf("the release gave %s, %v", reply, err)
				}
			}
		})
	}
	all.Wait()
}

func TestTokensRiseWhateverHappens(t *testing.T) {
	t.Parallel()
	for _, policy := range []string{"always", "everysec"} {
		t.Run(policy, func(t *testing.T) {
			srv, tokens := testbed.StartBinary(t, "--appendfsync", policy), fence{t: t}
			c := srv.Dial()
			tokens.pass(c.Do("LOCK.ACQUIRE", "k", "expires", "1"))
			tokens.pass(c.Do("LOCK.ACQUIRE", "k", "flushed", hour, "WAIT", "0"))
			c.Do("FLUSHALL")
			c.Expect("[:1 :0]", "WAITAOF", "1", "0", "0") // or a kill could bring back the hold of an hour
			for i := range 3 {
				tokens.pass(c.Do("LOCK.ACQUIRE", "k", strconv.Itoa(i), "1", "WAIT", "0"))
				srv.Restart() // by kill -9
				c = srv.Dial()
			}

			// The replica hears nothing of the last holds.
			replica := testbed.StartBinary(t).Dial()
			replica.Follow(srv.Addr)
			replica.Expect("+OK", "REPLICAOF", "NO", "ONE")
			for i := range 10 {
				tokens.pass(c.Do("LOCK.ACQUIRE", "k", "late"+strconv.Itoa(i), "1", "WAIT", "0"))
			}
			tokens.pass(replica.Do("LOCK.ACQUIRE", "k", "promoted", hour, "WAIT", "0"))
		})
	}
}

func TestAHeldLockSurvivesAKill(t *testing.T) {
	t.Parallel()
	srv := testbed.StartBinary(t)
	token := srv.Dial().Do("LOCK.ACQUIRE", "k", "a", hour).String()
	srv.Restart()
	c := srv.Dial()
	c.Expect("$nil", "LOCK.ACQUIRE", "k", "b", hour)
	c.Expect(token, "LOCK.ACQUIRE", "k", "a", hour)
}

func TestARetryInTheQueueSharesTheHold(t *testing.T) {
	t.Parallel()
	srv := start(t)
	c, retry := srv.Dial(), srv.Dial()
	c.Do("LOCK.ACQUIRE", "k", "first", hour)
	waiters := queue(srv, hour, hour, hour)
	retry.Send("LOCK.ACQUIRE", "k", "0", hour, "WAIT", "0")
	c.Await(`…"waiters" :4]`, "LOCK.INFO", "k")
	c.Expect(":1", "LOCK.RELEASE", "k", "first")
	retry.ExpectNext(waiters[0].Receive().String())
}

func TestAHandoverGivesFewWaitersATurn(t *testing.T) {
	var turns atomic.Int64
	counting := lock.Plugin()
	acquire := counting.Commands[0].Run
	counting.Commands[0].Run = func(c plugins.Call) (any, error) {
		turns.Add(1)
		return acquire(c)
	}
	srv, tokens := testbed.Start(t, server.Plugins(counting), server.Set("appendfsync", "no")), fence{t: t}
	c := srv.Dial()
	tokens.pass(c.Do("LOCK.ACQUIRE", "k", "-1", hour))
	waiters := queue(srv, slices.Repeat([]string{hour}, 100)...)
	turns.Store(0)
	for i, waiter := range waiters {
		c.Expect(":1", "LOCK.RELEASE", "k", strconv.Itoa(i-1))
		tokens.pass(waiter.Receive())
	}
	if n := turns.Load(); n > 300 {
		t.Errorf("100 handovers took %d turns", n)
	}
}
