package server_test

import (
	"strings"
	"testing"

	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestClientListShowsEachState(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(t *testing.T, dial func() *testbed.Client) { //nolint:thelper // it is the test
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
				if got := servertest.ClientField(observer, id, name); got != want {
					t.Errorf("after %s, %s is %q, not %q", command, name, got, want)
				}
			}
		}
	})
}

func TestClientKillPicksItsVictims(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(t *testing.T, dial func() *testbed.Client) { //nolint:thelper // it is the test
		c := dial()
		sub := servertest.Subscribed(dial, "news")
		byAddress := dial()
		other := dial()
		byAddress.Expect("+PONG", "PING")
		other.Expect("+PONG", "PING")
		c.Expect(":0", "CLIENT", "KILL", "TYPE", "pubsub", "ADDR", other.LocalAddr().String())
		c.Expect(":1", "CLIENT", "KILL", "TYPE", "pubsub")
		servertest.ExpectHangUp(t, sub)
		c.Expect("+OK", "CLIENT", "KILL", byAddress.LocalAddr().String())
		servertest.ExpectHangUp(t, byAddress)
		c.Expect(":1", "CLIENT", "KILL", "USER", "default")
		servertest.ExpectHangUp(t, other)
		c.Expect(":1", "CLIENT", "KILL", "LADDR", c.RemoteAddr().String(), "SKIPME", "NO")
		servertest.ExpectHangUp(t, c)
	})
}

func TestClientThatQuitsWithoutReadingCanBeKilled(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(t *testing.T, dial func() *testbed.Client) { //nolint:thelper // it is the test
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
		servertest.ExpectHangUp(t, deaf)
	})
}
