package migrate_test

import (
	"net"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestMigrateMovesKeysToAndFromRedis(t *testing.T) {
	t.Parallel()
	ours := testbed.Start(t, server.Set("requirepass", "secret"))
	theirs := testbed.StartRedis(t, "--requirepass", "secret")
	for _, addrs := range [][2]string{{ours.Addr, theirs}, {theirs, ours.Addr}} {
		from, to := testbed.Dial(t, addrs[0]), testbed.Dial(t, addrs[1])
		for _, c := range []*testbed.Client{from, to} {
			c.Expect("+OK", "AUTH", "secret")
			c.Expect("+OK", "FLUSHALL")
		}
		move := func(want, key string, options ...string) {
			t.Helper()
			from.Expect(want, servertest.MigrateTo(addrs[1], key, "3", append([]string{"AUTH2", "default", "secret"}, options...)...)...)
		}
		from.Expect("+OK", "SET", "text", "v", "EX", "600")
		from.Expect(":2", "RPUSH", "list", "a", "b")
		from.Expect("-ERR Target instance replied with error: NOAUTH …", servertest.MigrateTo(addrs[1], "text", "3")...)
		move("+NOKEY", "missing")
		move("+OK", "text", "COPY")
		move("-ERR Target instance replied with error: BUSYKEY …", "", "KEYS", "text", "missing", "list")
		from.Expect(`["text"]`, "KEYS", "*")
		move("+OK", "text", "REPLACE")
		from.Expect(":0", "DBSIZE")
		move("-ERR When using MIGRATE KEYS option…", "text", "KEYS", "list")
		move("-ERR syntax error", "text", "AUTH")

		to.Expect("+OK", "SELECT", "3")
		to.Expect(`["a" "b"]`, "LRANGE", "list", "0", "-1")
		if left := to.Do("TTL", "text").Int(); left <= 0 || left > 600 {
			t.Errorf("the key has %d s left", left)
		}
	}
}

func TestMigrateKeepsTheKeyUnlessTheTargetHasIt(t *testing.T) {
	t.Parallel()
	source, target := testbed.Start(t), testbed.Start(t)
	c, link := source.Dial(), testbed.StartProxy(t, target.Addr)
	c.Expect("+OK", "MSET", "a", "1", "b", "2")
	via := net.JoinHostPort(link.Host, link.Port)
	c.Expect("+OK", servertest.MigrateTo(via, "a", "0")...)

	link.StallAfter(0)
	c.Expect("-IOERR error or timeout reading…", "MIGRATE", link.Host, link.Port, "b", "0", "50", "AUTH", "secret")
	link.Flow()
	c.Expect("-ERR Target instance replied with error: ERR DB index is out of range", servertest.MigrateTo(via, "b", "99", "REPLACE")...)
	c.Expect(`"2"`, "GET", "b")

	link.Cut() // the connection that was kept
	c.Expect("+OK", "CONFIG", "SET", "slowlog-log-slower-than", "0")
	c.Expect("+OK", servertest.MigrateTo(via, "b", "0", "REPLACE")...)
	c.Expect("+NOKEY", servertest.MigrateTo(via, "b", "0", "AUTH", "secret")...)
	if log := c.Do("SLOWLOG", "GET").String(); strings.Contains(log, "secret") {
		t.Errorf("SLOWLOG shows the password: %s", log)
	}
	source.Restart()
	source.Dial().Expect(":0", "DBSIZE")
}
