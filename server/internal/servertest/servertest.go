// Package servertest holds what the tests of the server and of its features share.
package servertest

import (
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/test/testbed"
)

// Unsynced spares a test of many commands the wait for the disk.
var Unsynced = server.Set("appendfsync", "no")

// AlsoOnRedis runs a test on Moonsett, and on a real Redis to show that it is true.
func AlsoOnRedis(t *testing.T, test func(t *testing.T, dial func() *testbed.Client)) {
	t.Helper()
	t.Run("moonsett", func(t *testing.T) { test(t, testbed.Start(t, Unsynced).Dial) })
	t.Run("redis", func(t *testing.T) {
		addr := testbed.StartRedis(t)
		test(t, func() *testbed.Client { return testbed.Dial(t, addr) })
	})
}

// LoggedSeed returns the seed in the variable SEED, or else a new one.
func LoggedSeed(t *testing.T) uint64 {
	t.Helper()
	seed, err := strconv.ParseUint(os.Getenv("SEED"), 10, 64)
	if err != nil {
		seed = rand.Uint64()
	}
	t.Logf("SEED=%d", seed)
	return seed
}

// InfoFigure returns a number that INFO shows, or -1.
func InfoFigure(c *testbed.Client, name string) int64 {
	m := regexp.MustCompile(`\n` + name + `:(\d+)\r`).FindStringSubmatch(c.Do("INFO").Text)
	if m == nil {
		return -1
	}
	return testbed.Reply{Text: m[1]}.Int()
}

// AwaitFigure waits until INFO shows a number.
func AwaitFigure(c *testbed.Client, name string, want int64) {
	c.Await(`…\n`+name+":"+strconv.FormatInt(want, 10)+`\r…`, "INFO")
}

// ClientField returns a field of a client's line in CLIENT LIST, or "".
func ClientField(c *testbed.Client, id, name string) string {
	for field := range strings.FieldsSeq(c.Do("CLIENT", "LIST", "ID", id).Text) {
		if value, ok := strings.CutPrefix(field, name+"="); ok {
			return value
		}
	}
	return ""
}

// A Waiter is a client that has blocked.
type Waiter struct {
	*testbed.Client
	ID string
}

// BlockOn returns a new client once it has blocked on a command.
func BlockOn(dial func() *testbed.Client, args ...string) Waiter {
	c, observer := dial(), dial()
	defer observer.Close()
	id := c.Do("CLIENT", "ID").Text
	c.Send(args...)
	observer.Await("… flags=b …", "CLIENT", "LIST", "ID", id)
	return Waiter{c, id}
}

// HoldKey starts a script that holds key and runs body, and never ends. It returns
// a function that kills and undoes the script.
func HoldKey(srv *testbed.Embedded, key, body string) (release func()) {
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

// ExpectHangUp reads what is left for a client, which the server must then drop.
func ExpectHangUp(t *testing.T, c *testbed.Client) {
	t.Helper()
	for {
		if _, err := c.Conn.Receive(); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatal("the connection is still open")
		} else if err != nil {
			return
		}
	}
}

// ExecAll runs inline commands as a transaction, whose reply must fit want.
func ExecAll(c *testbed.Client, want string, commands ...string) {
	c.Expect("+OK", "MULTI")
	for _, command := range commands {
		c.Expect("+QUEUED", strings.Fields(command)...)
	}
	c.Expect(want, "EXEC")
}

// Subscribed returns a new client that listens to a channel.
func Subscribed(dial func() *testbed.Client, channel string) *testbed.Client {
	c := dial()
	c.Expect(`["subscribe" "`+channel+`" :1]`, "SUBSCRIBE", channel)
	return c
}

// Tracking returns a new RESP3 client that has turned tracking on.
func Tracking(dial func() *testbed.Client, options ...string) *testbed.Client {
	c := dial()
	c.Expect("%[…]", "HELLO", "3")
	c.Expect("+OK", append([]string{"CLIENT", "TRACKING", "ON"}, options...)...)
	return c
}

// SavedAs writes a file into a new folder, and returns its path.
func SavedAs(t *testing.T, text string) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// MigrateTo returns a MIGRATE command with a long timeout.
func MigrateTo(addr, key, db string, options ...string) []string {
	host, port, _ := net.SplitHostPort(addr)
	return append([]string{"MIGRATE", host, port, key, db, "60000"}, options...)
}

// KeepSending has some clients repeat a request until the test ends.
func KeepSending(t *testing.T, srv *testbed.Embedded, clients int, request func(c *testbed.Conn, i int)) {
	t.Helper()
	var stop atomic.Bool
	var running sync.WaitGroup
	var count atomic.Int64
	for range clients {
		c := srv.Dial().Conn
		running.Go(func() {
			for !stop.Load() {
				request(c, int(count.Add(1)))
			}
		})
	}
	t.Cleanup(func() {
		stop.Store(true)
		running.Wait()
	})
}
