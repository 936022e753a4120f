package tracking_test

import (
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestInvalidationsCanBeRedirected(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(_ *testing.T, dial func() *testbed.Client) {
		writer, listener := dial(), dial()
		id := listener.Do("CLIENT", "ID").Text
		listener.Do("SUBSCRIBE", "__redis__:invalidate")
		c := servertest.Tracking(dial, "REDIRECT", id)
		c.Expect(":"+id, "CLIENT", "GETREDIR")
		c.Expect("[_ _]", "MGET", "a", "b")
		writer.Expect("+OK", "SET", "a", "1")
		listener.ExpectNext(`["message" "__redis__:invalidate" ["a"]]`)
		writer.Expect(":1", "CLIENT", "KILL", "ID", id)
		writer.Expect("+OK", "SET", "b", "1")
		c.ExpectNext(`>["tracking-redir-broken" :` + id + "]")
		c.Expect(`…"broken_redirect"…`, "CLIENT", "TRACKINGINFO")
	})
}

func TestNoLoopTracksWhatATransactionWritesAndThenReads(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(_ *testing.T, dial func() *testbed.Client) {
		c := servertest.Tracking(dial, "NOLOOP")
		servertest.ExecAll(c, `[+OK "mine"]`, "SET k mine", "GET k")
		dial().Expect("+OK", "SET", "k", "theirs")
		c.Expect(`>["invalidate" ["k"]]`, "PING")
	})
}

func TestNoLoopIsToldOfAPopThatItsPushServed(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(_ *testing.T, dial func() *testbed.Client) {
		c, w := servertest.Tracking(dial, "BCAST", "NOLOOP"), servertest.BlockOn(dial, "BLMOVE", "q", "done", "LEFT", "LEFT", "0")
		c.Expect(":1", "RPUSH", "q", "a")
		w.ExpectNext(`"a"`)
		c.Expect(`>["invalidate" […"done"…]]`, "PING")
	})
}

func TestTrackingTableIsBounded(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t, server.Set("tracking-table-max-keys", "2"))
	c, observer := servertest.Tracking(srv.Dial), srv.Dial()
	c.Expect("[_ _ _]", "MGET", "a", "b", "c")
	c.ExpectNext(`>["invalidate" ["…"]]`)
	observer.Expect(`…tracking_total_keys:2\r\ntracking_total_items:2\r…`, "INFO")
	c.Close()
	servertest.AwaitFigure(observer, "tracking_total_keys", 0)
}

// An invalidation that overtook its reply would leave the cache stale for good.
func TestCacheEndsUpRightUnderRacingWrites(t *testing.T) {
	t.Parallel()
	const writes = 1000
	srv := testbed.Start(t, servertest.Unsynced)
	c, writer := servertest.Tracking(srv.Dial), srv.Dial().Conn
	var writing sync.WaitGroup
	var stop atomic.Bool
	defer writing.Wait()
	defer stop.Store(true)
	writing.Go(func() {
		for i := 0; i < writes && !stop.Load(); i++ {
			if _, err := writer.Do("INCR", "n"); err != nil {
				t.Error(err)
				return
			}
		}
	})
	for c.Do("GET", "n").Text != strconv.Itoa(writes) {
		c.ExpectNext(`>["invalidate" ["n"]]`)
	}
}

func TestEachPrefixOfAKeyIsTold(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(_ *testing.T, dial func() *testbed.Client) {
		clients := map[string]*testbed.Client{}
		for _, prefix := range []string{"", "a", "aa", "ab", "aba", "abb", "abc", "abcd", "b"} {
			clients[prefix] = servertest.Tracking(dial, "BCAST", "PREFIX", prefix)
		}
		servertest.Tracking(dial, "BCAST", "PREFIX", "ab").Expect("+OK", "CLIENT", "TRACKING", "OFF")
		writer, key := dial(), "abc"
		writer.Expect("+OK", "SET", key, "v")
		writer.Expect(`…tracking_total_prefixes:9\r…`, "INFO")
		for prefix, c := range clients {
			if strings.HasPrefix(key, prefix) {
				c.ExpectNext(`>["invalidate" ["abc"]]`)
			}
			c.Expect("+PONG", "PING")
		}
	})
}

// Redis names the same ones, but may then answer OK as well.
func TestTheFirstOverlapIsNamed(t *testing.T) {
	t.Parallel()
	c := servertest.Tracking(testbed.Start(t, servertest.Unsynced).Dial, "BCAST", "PREFIX", "m1", "PREFIX", "k", "PREFIX", "m2")
	for prefixes, want := range map[string]string{
		"z ab y ac a": "'ab' overlaps with another provided prefix 'a'",
		"z y y":       "'y' overlaps with another provided prefix 'y'",
		"a m":         "'m' overlaps with an existing prefix 'm1'",
		"m2x":         "'m2x' overlaps with an existing prefix 'm2'",
	} {
		c.Expect("-ERR Prefix "+want+"…", strings.Fields("CLIENT TRACKING ON BCAST PREFIX "+strings.ReplaceAll(prefixes, " ", " PREFIX "))...)
	}
	c.Expect("+OK", "CLIENT", "TRACKING", "ON", "BCAST", "PREFIX", "z", "PREFIX", "l")
	c.Expect(`…["k" "l" "m1" "m2" "z"]…`, "CLIENT", "TRACKINGINFO")
}

func TestAWriteDoesNoWorkForOtherPrefixes(t *testing.T) {
	srv := testbed.Start(t, servertest.Unsynced)
	writer := srv.Dial()
	write := func() { writer.Do("MSET", "5:", "v", "5:a", "v", "5:b", "v") }
	alone := testing.AllocsPerRun(100, write)
	for client := range 10 {
		options := []string{"BCAST"}
		for i := range 1000 {
			options = append(options, "PREFIX", strconv.Itoa(i)+"-"+strconv.Itoa(client))
		}
		servertest.Tracking(srv.Dial, options...)
	}
	if beside := testing.AllocsPerRun(100, write); beside > alone+10 {
		t.Errorf("a write allocates %v times alone, and %v beside 10,000 prefixes", alone, beside)
	}
}
