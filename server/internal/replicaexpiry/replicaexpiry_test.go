package replicaexpiry_test

import (
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestAWritableReplicaExpiresItsOwnKeysInASlotThatIsNeverIdle(t *testing.T) {
	t.Parallel()
	primary := testbed.Start(t, servertest.Unsynced)
	replica := testbed.Start(t, servertest.Unsynced, server.Set("lua-time-limit", "0"), server.Set("replica-read-only", "no"))
	c := replica.Dial()
	c.Follow(primary.Addr)
	servertest.KeepSending(t, replica, 8, func(c *testbed.Conn, _ int) {
		_, _ = c.Do("EVAL", "for i = 1, 1e5 do end", "1", "{t}busy") // it only has to hold the slot
	})
	c.Expect("+OK", "MSET", "{t}lasting", "v", "{t}short", "v")
	c.Expect(":1", "PEXPIRE", "{t}lasting", "1000000")
	c.Expect(":1", "PEXPIRE", "{t}short", "100")
	c.Await(":1", "DBSIZE")
	c.Expect(`"v"`, "GET", "{t}lasting")
}
