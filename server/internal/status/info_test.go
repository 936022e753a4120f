package status_test

import (
	"strings"
	"testing"

	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestInfoCountsWhatHappened(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(t *testing.T, dial func() *testbed.Client) { //nolint:thelper // it is the test
		c := dial()
		servertest.Subscribed(dial, "news").Do("PSUBSCRIBE", "n*")
		servertest.Tracking(dial, "BCAST", "PREFIX", "other:")
		c.Expect("+OK", "SET", "before", "reset")
		c.Expect(`"reset"`, "GET", "before")
		c.Expect("+OK", "CONFIG", "RESETSTAT")
		for _, command := range []string{
			"SET k v EX 1000", "GET k", "MGET k none nor", "INCR k", "LPUSH k a", "GET", "NOPE", "SELECT 2", "SADD s a",
			"EVAL redis.call('get','s') 0",
		} {
			c.Do(strings.Fields(command)...)
		}
		info := c.Do("INFO", "all")
		for _, line := range []string{
			"connected_clients:3", "tracking_clients:1", "tracking_total_prefixes:1", "pubsub_channels:1", "pubsub_patterns:1",
			"total_connections_received:0", "total_commands_processed:10", "keyspace_hits:3", "keyspace_misses:2",
			"total_error_replies:5", "errorstat_ERR:count=3", "errorstat_WRONGTYPE:count=2",
			"cmdstat_get:calls=2,…,rejected_calls=1,failed_calls=1", "cmdstat_eval:calls=1,…,rejected_calls=0,failed_calls=1",
			"db0:keys=2,expires=1,avg_ttl=…", "db2:keys=1,expires=0,avg_ttl=0", "number_of_cached_scripts:1",
			"redis_version:7.0.15", "role:master", "tcp_port:" + c.RemoteAddr().String()[len("127.0.0.1:"):],
		} {
			name, _, _ := strings.Cut(line, ":")
			_, rest, _ := strings.Cut(info.Text, "\n"+name+":")
			value, _, _ := strings.Cut(rest, "\r")
			if got := (testbed.Reply{Type: '+', Text: name + ":" + value}); !got.Fits("+" + line) {
				t.Errorf("got %s, want %s", got.Text, line)
			}
		}
	})
}

func TestInfoCountsEveryByte(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	c, w := srv.Dial(), servertest.BlockOn(srv.Dial, "BLPOP", "q", "0")
	const size, slack = 100_000, 20_000
	in, out := servertest.InfoFigure(c, "total_net_input_bytes"), servertest.InfoFigure(c, "total_net_output_bytes")
	w.Send("ECHO", strings.Repeat("x", size))
	c.Expect(":1", "RPUSH", "q", "a")
	w.ExpectNext(`["q" "a"]`)
	w.ExpectNext(`"x…"`)
	w.Expect("+PONG", "PING")
	in, out = servertest.InfoFigure(c, "total_net_input_bytes")-in, servertest.InfoFigure(c, "total_net_output_bytes")-out
	if min(in, out) < size || max(in, out) > size+slack {
		t.Errorf("an echo of %d bytes counts as %d in and %d out", size, in, out)
	}
}
