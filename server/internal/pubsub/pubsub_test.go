package pubsub_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestUndoneScriptPublishesNothing(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	c, sub := srv.Dial(), servertest.Subscribed(srv.Dial, "news")
	c.Expect("-ERR…", "EVAL", "#!lua flags=atomic\nredis.call('publish', 'news', 'failed') error('no')", "0")
	servertest.HoldKey(srv, "k", "redis.call('publish', 'news', 'killed')")()
	c.Expect("-ERR…", "EVAL", "redis.call('publish', 'news', 'kept') error('no')", "0")
	sub.ExpectNext(`["message" "news" "kept"]`)
}

func TestScriptThatRunsAgainIsSeenOnce(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t, server.Set("notify-keyspace-events", "E$"))
	c := srv.Dial()
	runner := srv.Dial()
	sub := servertest.Subscribed(srv.Dial, "news")
	events := servertest.Subscribed(srv.Dial, "__keyevent@0__:incrby")
	release := servertest.HoldKey(srv, "held", "")
	runner.Send("EVAL", "redis.call('incr', 'n') redis.call('publish', 'news', 'once') return redis.call('get', 'held')", "0")
	c.Await("…cmdstat_publish:calls=1,…", "INFO", "commandstats")
	c.Expect("$nil", "GET", "n") // the first run is over
	release()
	runner.ExpectNext("$nil")
	sub.ExpectNext(`["message" "news" "once"]`)
	sub.Expect(`["pong" ""]`, "PING")
	events.ExpectNext(`["message" "__keyevent@0__:incrby" "n"]`)
	events.Expect(`["pong" ""]`, "PING")
}

func TestWhatWaitsForAScriptsCommitCountsAsItsMemory(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t, server.Set("lua-memory-limit", "4mb"))
	c := srv.Dial()
	expectStopped := func(call string) {
		c.Expect("-…exceeded lua-memory-limit…", "EVAL", "for i = 1, 200 do redis.call("+call+", ARGV[1]..i) end", "0", strings.Repeat("x", 100_000))
	}
	expectStopped("'publish', 'news'")
	c.Expect("+OK", "CONFIG", "SET", "notify-keyspace-events", "Em")
	expectStopped("'get'")
	c.Expect("+OK", "CONFIG", "SET", "notify-keyspace-events", "")
	c.Expect("+OK", "CLIENT", "TRACKING", "ON")
	expectStopped("'get'")
	srv.Dial().Expect("+OK", "MONITOR")
	expectStopped("'echo'")
}

func TestSubscribersGetMessagesInOneOrder(t *testing.T) {
	t.Parallel()
	const publishers, each = 4, 200
	srv := testbed.Start(t, servertest.Unsynced)
	first, second := servertest.Subscribed(srv.Dial, "news"), servertest.Subscribed(srv.Dial, "news")
	clients := make([]*testbed.Client, publishers)
	for i := range each * publishers {
		if i < publishers {
			clients[i] = srv.Dial()
		}
		clients[i%publishers].Send("PUBLISH", "news", strconv.Itoa(i))
	}
	var seen [publishers]int64
	for range each * publishers {
		message := first.Receive()
		second.ExpectNext(message.String())
		i := message.Items[2].Int()
		if i/publishers != seen[i%publishers] {
			t.Fatalf("message %d came after %d others of its publisher", i, seen[i%publishers])
		}
		seen[i%publishers]++
	}
}

func TestSubscriberThatNeverReadsIsCutOff(t *testing.T) {
	t.Parallel()
	const limit = 4 << 20
	srv := testbed.Start(t, server.Set("client-output-buffer-limit", fmt.Sprint("pubsub ", limit, " 0 0")))
	c, deaf := srv.Dial(), srv.Dial()
	id := deaf.Do("CLIENT", "ID").Text
	deaf.Expect(`["subscribe" "news" :1]`, "SUBSCRIBE", "news")
	var most int64
	message := strings.Repeat("x", limit/16)
	testbed.Eventually(t, "the subscriber is dropped", func() bool {
		most = max(most, testbed.Reply{Text: servertest.ClientField(c, id, "omem")}.Int())
		return c.Do("PUBLISH", "news", message).Int() == 0
	})
	if most < limit/2 || most >= limit {
		t.Errorf("omem rose to %d, with a limit of %d", most, limit)
	}
	servertest.ExpectHangUp(t, deaf)
	c.Expect("[]", "PUBSUB", "CHANNELS")
}
