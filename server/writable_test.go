package server_test

import (
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestAWritableReplicaExpiresItsOwnKeysInASlotThatIsNeverIdle(t *testing.T) {
	primary, s := testbed.Start(t, unsynced), newStage(t, server.Set("replica-read-only", "no"))
	s.c.Follow(primary.Addr)
	keepSending(t, s.Embedded, 8, func(c *testbed.Conn, _ int) {
		_, _ = c.Do("EVAL", "for i = 1, 1e5 do end", "1", "{t}busy") // it only has to hold the slot
	})
	s.c.Expect("+OK", "MSET", "{t}lasting", "v", "{t}short", "v")
	s.c.Expect(":1", "PEXPIRE", "{t}lasting", "1000000")
	s.c.Expect(":1", "PEXPIRE", "{t}short", "100")
	s.c.Await(":1", "DBSIZE")
	s.c.Expect(`"v"`, "GET", "{t}lasting")
}
