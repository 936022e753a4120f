package server_test

import (
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestClientListShowsEachState(t *testing.T) {
	alsoOnRedis(t, func(t *testing.T, dial func() *testbed.Client) { //nolint:thelper // it is the test
		observer := dial()
		for command, fields := range map[string]string{
			"SELECT 3":                 "db=3 flags=N cmd=select multi=-1 redir=-1 resp=2 user=default omem=0",
			"HELLO 3 SETNAME me":       "resp=3 name=me",
			"MULTI":                    "flags=x multi=0",
			"PSUBSCRIBE a*":            "flags=P sub=0 psub=1",
			"SSUBSCRIBE a":             "flags=P ssub=1",
			"MONITOR":                  "flags=O",
			"CLIENT TRACKING ON BCAST": "flags=tB redir=0 cmd=client|tracking",
			"CLIENT NO-EVICT ON":       "flags=e",
		} {
			c := dial()
			id := c.Do("CLIENT", "ID").Text
			c.Do(strings.Fields(command)...)
			for field := range strings.FieldsSeq(fields + " addr=" + c.LocalAddr().String()) {
				name, want, _ := strings.Cut(field, "=")
				if got := clientField(observer, id, name); got != want {
					t.Errorf("after %s, %s is %q, not %q", command, name, got, want)
				}
			}
		}
	})
}

func TestClientKillPicksItsVictims(t *testing.T) {
	alsoOnRedis(t, func(t *testing.T, dial func() *testbed.Client) { //nolint:thelper // it is the test
		c := dial()
		sub := subscribed(dial, "news")
		byAddress := dial()
		other := dial()
		byAddress.Expect("+PONG", "PING")
		other.Expect("+PONG", "PING")
		c.Expect(":0", "CLIENT", "KILL", "TYPE", "pubsub", "ADDR", other.LocalAddr().String())
		c.Expect(":1", "CLIENT", "KILL", "TYPE", "pubsub")
		expectHangUp(t, sub)
		c.Expect("+OK", "CLIENT", "KILL", byAddress.LocalAddr().String())
		expectHangUp(t, byAddress)
		c.Expect(":1", "CLIENT", "KILL", "USER", "default")
		expectHangUp(t, other)
		c.Expect(":1", "CLIENT", "KILL", "LADDR", c.RemoteAddr().String(), "SKIPME", "NO")
		expectHangUp(t, c)
	})
}

func TestClientThatQuitsWithoutReadingCanBeKilled(t *testing.T) {
	alsoOnRedis(t, func(t *testing.T, dial func() *testbed.Client) { //nolint:thelper // it is the test
		c, deaf := dial(), dial()
		id := deaf.Do("CLIENT", "ID").Text
		c.Expect("+OK", "SET", "k", strings.Repeat("x", 1<<20))
		deaf.Send(strings.Fields("MGET" + strings.Repeat(" k", 16))...)
		deaf.Send("QUIT")
		c.Await("…cmdstat_quit:…", "INFO", "commandstats")
		for range 20 {
			c.Expect("… events=…w …", "CLIENT", "LIST", "ID", id)
		}
		c.Expect(":1", "CLIENT", "KILL", "ID", id)
		expectHangUp(t, deaf)
	})
}

func TestPauseHoldsBackWritesAndExpiry(t *testing.T) {
	alsoOnRedis(t, func(_ *testing.T, dial func() *testbed.Client) {
		c := dial()
		execAll(c, "[+OK +OK]", "SET brief v PX 1", "CLIENT PAUSE 1000000 WRITE")
		writer, script := blockOn(dial, "SET", "k", "v"), blockOn(dial, "EVAL", "return 1", "0")
		c.Await("$nil", "GET", "brief")
		c.Expect(":1", "DBSIZE")
		c.Expect("$nil", "EVAL_RO", "return redis.call('get', 'k')", "0")
		c.Expect("+OK", "CLIENT", "UNPAUSE")
		writer.ExpectNext("+OK")
		script.ExpectNext(":1")
		awaitFigure(c, "expired_keys", 1)
		c.Expect("+OK", "CLIENT", "PAUSE", "10")
		c.Expect(`"v"`, "GET", "k")
	})
}

func TestUnblockLeavesAPausedClientPaused(t *testing.T) {
	srv := testbed.Start(t)
	c := srv.Dial()
	c.Expect("+OK", "CLIENT", "PAUSE", "1000000", "WRITE")
	writer := blockOn(srv.Dial, "SET", "k", "v")
	c.Expect(":0", "CLIENT", "UNBLOCK", writer.id)
	c.Expect("+OK", "CLIENT", "UNPAUSE")
	writer.ExpectNext("+OK")
}

func TestMonitorSeesNoLineAfterItsReset(t *testing.T) {
	srv := testbed.Start(t)
	monitor := srv.Dial()
	monitor.Expect("+OK", "MONITOR")
	release := holdKey(srv, "k", "")
	for reply := monitor.Do("RESET"); !reply.Fits("+RESET"); {
		reply = monitor.Receive()
	}
	release()
	for range 10 {
		monitor.Expect("+PONG", "PING")
	}
}

func TestInfoCountsWhatHappened(t *testing.T) {
	alsoOnRedis(t, func(t *testing.T, dial func() *testbed.Client) { //nolint:thelper // it is the test
		c := dial()
		subscribed(dial, "news").Do("PSUBSCRIBE", "n*")
		tracking(dial, "BCAST", "PREFIX", "other:")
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
	srv := testbed.Start(t)
	c, w := srv.Dial(), blockOn(srv.Dial, "BLPOP", "q", "0")
	const size, slack = 100_000, 20_000
	in, out := infoFigure(c, "total_net_input_bytes"), infoFigure(c, "total_net_output_bytes")
	w.Send("ECHO", strings.Repeat("x", size))
	c.Expect(":1", "RPUSH", "q", "a")
	w.ExpectNext(`["q" "a"]`)
	w.ExpectNext(`"x…"`)
	w.Expect("+PONG", "PING")
	in, out = infoFigure(c, "total_net_input_bytes")-in, infoFigure(c, "total_net_output_bytes")-out
	if min(in, out) < size || max(in, out) > size+slack {
		t.Errorf("an echo of %d bytes counts as %d in and %d out", size, in, out)
	}
}
