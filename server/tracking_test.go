package server_test

import (
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/moonsett/moonsett/internal/testbed"
	"github.com/moonsett/moonsett/server"
)

func tracking(dial func() *testbed.Client, options ...string) *testbed.Client {
	c := dial()
	c.Expect("%[…]", "HELLO", "3")
	c.Expect("+OK", append([]string{"CLIENT", "TRACKING", "ON"}, options...)...)
	return c
}

func TestInvalidationsCanBeRedirected(t *testing.T) {
	alsoOnRedis(t, func(_ *testing.T, dial func() *testbed.Client) {
		writer, listener := dial(), dial()
		id := listener.Do("CLIENT", "ID").Text
		listener.Do("SUBSCRIBE", "__redis__:invalidate")
		c := tracking(dial, "REDIRECT", id)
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
	alsoOnRedis(t, func(_ *testing.T, dial func() *testbed.Client) {
		c := tracking(dial, "NOLOOP")
		execAll(c, `[+OK "mine"]`, "SET k mine", "GET k")
		dial().Expect("+OK", "SET", "k", "theirs")
		c.Expect(`>["invalidate" ["k"]]`, "PING")
	})
}

func TestNoLoopIsToldOfAPopThatItsPushServed(t *testing.T) {
	alsoOnRedis(t, func(_ *testing.T, dial func() *testbed.Client) {
		c, w := tracking(dial, "BCAST", "NOLOOP"), blockOn(dial, "BLMOVE", "q", "done", "LEFT", "LEFT", "0")
		c.Expect(":1", "RPUSH", "q", "a")
		w.ExpectNext(`"a"`)
		c.Expect(`>["invalidate" […"done"…]]`, "PING")
	})
}

func TestTrackingTableIsBounded(t *testing.T) {
	srv := testbed.Start(t, server.Set("tracking-table-max-keys", "2"))
	c, observer := tracking(srv.Dial), srv.Dial()
	c.Expect("[_ _ _]", "MGET", "a", "b", "c")
	c.ExpectNext(`>["invalidate" ["…"]]`)
	observer.Expect(`…tracking_total_keys:2\r\ntracking_total_items:2\r…`, "INFO")
	c.Close()
	awaitFigure(observer, "tracking_total_keys", 0)
}

// An invalidation that overtook its reply would leave the cache stale for good.
func TestCacheEndsUpRightUnderRacingWrites(t *testing.T) {
	const writes = 1000
	srv := testbed.Start(t, unsynced)
	c, writer := tracking(srv.Dial), srv.Dial().Conn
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
