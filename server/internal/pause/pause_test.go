package pause_test

import (
	"testing"

	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestPauseHoldsBackWritesAndExpiry(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(_ *testing.T, dial func() *testbed.Client) {
		c := dial()
		servertest.ExecAll(c, "[+OK +OK]", "SET brief v PX 1", "CLIENT PAUSE 1000000 WRITE")
		writer, script := servertest.BlockOn(dial, "SET", "k", "v"), servertest.BlockOn(dial, "EVAL", "return 1", "0")
		c.Await("$nil", "GET", "brief")
		c.Expect(":1", "DBSIZE")
		c.Expect("$nil", "EVAL_RO", "return redis.call('get', 'k')", "0")
		c.Expect("+OK", "CLIENT", "UNPAUSE")
		writer.ExpectNext("+OK")
		script.ExpectNext(":1")
		servertest.AwaitFigure(c, "expired_keys", 1)
		c.Expect("+OK", "CLIENT", "PAUSE", "10")
		c.Expect(`"v"`, "GET", "k")
	})
}

func TestUnblockLeavesAPausedClientPaused(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	c := srv.Dial()
	c.Expect("+OK", "CLIENT", "PAUSE", "1000000", "WRITE")
	writer := servertest.BlockOn(srv.Dial, "SET", "k", "v")
	c.Expect(":0", "CLIENT", "UNBLOCK", writer.ID)
	c.Expect("+OK", "CLIENT", "UNPAUSE")
	writer.ExpectNext("+OK")
}
