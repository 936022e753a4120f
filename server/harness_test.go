package server_test

import (
	"errors"
	"math/rand/v2"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/test/testbed"
)

// unsynced spares a test of many commands the wait for the disk.
var unsynced = server.Set("appendfsync", "no")

// alsoOnRedis runs a test on Moonsett, and on a real Redis to show that it is true.
func alsoOnRedis(t *testing.T, test func(t *testing.T, dial func() *testbed.Client)) {
	t.Helper()
	t.Run("moonsett", func(t *testing.T) { test(t, testbed.Start(t, unsynced).Dial) })
	t.Run("redis", func(t *testing.T) {
		addr := testbed.StartRedis(t)
		test(t, func() *testbed.Client { return testbed.Dial(t, addr) })
	})
}

// loggedSeed returns the seed in the variable SEED, or else a new one.
func loggedSeed(t *testing.T) uint64 {
	t.Helper()
	seed, err := strconv.ParseUint(os.Getenv("SEED"), 10, 64)
	if err != nil {
		seed = rand.Uint64()
	}
	t.Logf("SEED=%d", seed)
	return seed
}

// infoFigure returns a number that INFO shows, or -1.
func infoFigure(c *testbed.Client, name string) int64 {
	m := regexp.MustCompile(`\n` + name + `:(\d+)\r`).FindStringSubmatch(c.Do("INFO").Text)
	if m == nil {
		return -1
	}
	return testbed.Reply{Text: m[1]}.Int()
}

func awaitFigure(c *testbed.Client, name string, want int64) {
	c.Await(`…\n`+name+":"+strconv.FormatInt(want, 10)+`\r…`, "INFO")
}

// clientField returns a field of a client's line in CLIENT LIST, or "".
func clientField(c *testbed.Client, id, name string) string {
	for field := range strings.FieldsSeq(c.Do("CLIENT", "LIST", "ID", id).Text) {
		if value, ok := strings.CutPrefix(field, name+"="); ok {
			return value
		}
	}
	return ""
}

// A waiter is a client that has blocked.
type waiter struct {
	*testbed.Client
	id string
}

// blockOn returns a new client once it has blocked on a command.
func blockOn(dial func() *testbed.Client, args ...string) waiter {
	c, observer := dial(), dial()
	defer observer.Close()
	id := c.Do("CLIENT", "ID").Text
	c.Send(args...)
	observer.Await("… flags=b …", "CLIENT", "LIST", "ID", id)
	return waiter{c, id}
}

// holdKey starts a script that holds key and runs body, and never ends. It returns
// a function that kills and undoes the script.
func holdKey(srv *testbed.Embedded, key, body string) (release func()) {
	c, runner := srv.Dial(), srv.Dial()
	c.Expect("+OK", "CONFIG", "SET", "busy-reply-threshold", "0")
	// A call is counted at once, while all else that it does waits for the commit.
	c.Expect("+OK", "CONFIG", "RESETSTAT")
	runner.Send("EVAL", body+" redis.call('time') while true do end", "1", key)
	c.Await("…cmdstat_time:…", "INFO", "commandstats")
	return func() {
		c.Expect("+OK", "SCRIPT", "KILL", "FORCE")
		runner.ExpectNext("-ERR Script killed…")
	}
}

// expectHangUp reads what is left for a client, which the server must then drop.
func expectHangUp(t *testing.T, c *testbed.Client) {
	t.Helper()
	for {
		if _, err := c.Conn.Receive(); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatal("the connection is still open")
		} else if err != nil {
			return
		}
	}
}

// execAll runs inline commands as a transaction, whose reply must fit want.
func execAll(c *testbed.Client, want string, commands ...string) {
	c.Expect("+OK", "MULTI")
	for _, command := range commands {
		c.Expect("+QUEUED", strings.Fields(command)...)
	}
	c.Expect(want, "EXEC")
}
