package replication_test

import (
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestAReplicaResumesUntilTheBacklogRunsOut(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t, "--repl-backlog-size", "100kb")
	for _, cut := range []func(){
		replica.Link.Cut,
		func() { primary.Expect(":1", "CLIENT", "KILL", "TYPE", "replica") },
		func() { replica.Expect(":1", "CLIENT", "KILL", "TYPE", "master") },
	} {
		cut()
		primary.Do("INCR", "n")
		primary.ExpectCopies(replica)
	}
	primary.ExpectInfo("sync_partial_ok", "3")
	primary.ExpectInfo("sync_full", "1")

	replica.Link.Redirect("")
	primary.AwaitInfo("connected_slaves", "0")
	fill(primary)
	primary.Expect("+OK", "SET", "big", strings.Repeat("x", 300_000))
	testbed.Eventually(t, "the backlog is trimmed", func() bool { return primary.Info("repl_backlog_first_byte_offset") != "1" })
	replica.Link.Redirect(primary.Addr)
	primary.ExpectCopies(replica)
	primary.ExpectInfo("sync_partial_err", "1")
	primary.ExpectInfo("sync_full", "2")
}

func TestOthersResumeFromAPromotedReplica(t *testing.T) {
	t.Parallel()
	old, promoted := startPair(t, "--repl-ping-replica-period", "3600")
	sibling, below := old.AddReplica(moonsett), promoted.AddReplica(moonsett)
	old.Expect(":1", "INCR", "n")
	old.ExpectCopies(promoted, sibling, below)

	promoted.Expect("+OK", "REPLICAOF", "NO", "ONE")
	promoted.ExpectInfo("master_replid2", old.Info("master_replid"))
	promoted.Expect(":2", "INCR", "n")
	sibling.Follow(promoted.NewLink())
	old.Follow(promoted.NewLink())
	promoted.ExpectCopies(old, sibling, below)
	promoted.ExpectInfo("sync_full", "1") // the first of the one below
}

func TestEitherSideResumesAfterAKill(t *testing.T) {
	t.Parallel()
	for _, policy := range []string{"always", "everysec"} {
		t.Run(policy, func(t *testing.T) {
			t.Parallel()
			primary := moonsett(t, "--appendfsync", policy)
			replica := primary.AddReplica(moonsett, "--appendfsync", policy)
			last := replica.AddReplica(moonsett, "--appendfsync", policy)
			// A replica that has yet to store its first snapshot has nothing to resume from.
			last.Expect("+OK", "SAVE")
			replica.Expect("+OK", "CONFIG", "RESETSTAT")
			primary.Expect("+OK", "CONFIG", "RESETSTAT")

			for _, victims := range [][]*testbed.Node{{replica}, {primary}, {last}, {primary, primary}, {primary, replica, last}} {
				w := startWriter(t, primary)
				for _, victim := range victims {
					victim.Restart()
				}
				w.stop()
				primary.Do("INCR", "other")
				primary.ExpectCopies(replica, last)
				primary.ExpectInfo("sync_full", "0")
				replica.ExpectInfo("sync_full", "0")
			}
		})
	}
}
