//go:build long

package replication_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestAChainCopiesItsPrimaryWithOrWithoutDisks(t *testing.T) {
	t.Parallel()
	for name, args := range map[string][2][]string{"diskless primary": {diskless, nil}, "diskless replica": {nil, diskless}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			primary := moonsett(t, args[0]...)
			fill(primary)
			replica := primary.AddReplica(moonsett, args[1]...)

			// The last one joins a stream that will not select its database again.
			writer := primary.Dial()
			writer.Expect("+OK", "SELECT", "5")
			writer.Expect(":1", "INCR", "n")
			primary.ExpectCopies(replica)
			last := replica.AddReplica(moonsett)
			writer.Expect(":2", "INCR", "n")
			primary.ExpectCopies(replica, last)
		})
	}
}

func TestReplicasThatArriveTogetherShareASnapshot(t *testing.T) {
	t.Parallel()
	primary := moonsett(t, "--repl-diskless-sync-delay", "3")
	fill(primary)
	replicas := []*testbed.Node{moonsett(t), moonsett(t)}
	for _, replica := range replicas {
		replica.Follow(primary.NewLink())
		primary.Do("INCR", "n")
	}
	primary.ExpectCopies(replicas...)
	primary.ExpectInfo("sync_full", "2")
	primary.ExpectInfo("sync_snapshots", "1")
}

// startStalledSync returns a replica with data of its own, in the middle of a full sync.
func startStalledSync(t *testing.T) (primary, replica *testbed.Node) {
	t.Helper()
	primary, replica = moonsett(t), moonsett(t)
	fill(primary)
	replica.Expect("+OK", "SET", "old", "v")
	link := primary.NewLink()
	link.StallAfter(200_000)
	replica.Follow(link)
	replica.AwaitInfo("master_sync_read_bytes", "19…")
	replica.ExpectInfo("master_sync_in_progress", "1")
	replica.Server.AwaitLog("loading a snapshot")
	return primary, replica
}

func TestBothSidesServeDuringAFullSync(t *testing.T) {
	t.Parallel()
	primary, replica := startStalledSync(t)
	primary.Expect(":1", "INCR", "n")
	replica.Expect(`["v" $nil]`, "MGET", "old", "fill1")
	replica.Expect("-NOMASTERLINK …", "SYNC")

	replica.Expect("+OK", "CONFIG", "SET", "replica-serve-stale-data", "no")
	replica.Expect("-MASTERDOWN …", "GET", "old")
	replica.Expect("-MASTERDOWN …", "EVAL", "#!lua flags=no-writes\nreturn 1", "0")
	replica.Expect(`["slave" … "sync" :-1]`, "ROLE")

	replica.Link.Flow()
	primary.ExpectCopies(replica)
	replica.Server.AwaitLog("loaded the snapshot")
}

func TestABrokenTransferLeavesTheOldDataWhole(t *testing.T) {
	t.Parallel()
	primary, replica := startStalledSync(t)
	replica.Link.Redirect("")
	replica.Server.AwaitLog("load the snapshot")
	replica.Expect(`["old"]`, "KEYS", "*")

	replica.Link.StallAfter(200_000)
	replica.Link.Redirect(primary.Addr)
	replica.AwaitInfo("master_sync_read_bytes", "19…")
	replica.Restart()
	replica.Expect(`["old"]`, "KEYS", "*")

	replica.Link.Flow()
	replica.Follow(replica.Link)
	primary.ExpectCopies(replica)
}

func TestASilentLinkIsGivenUp(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t, "--repl-ping-replica-period", "1")
	replica.Expect("+OK", "CONFIG", "SET", "repl-timeout", "1")
	primary.Do("INCR", "n")
	primary.ExpectCopies(replica)
	replica.Link.StallAfter(0)
	primary.Do("INCR", "n")
	replica.Server.AwaitLog("timeout")
	replica.Expect("+OK", "CONFIG", "SET", "repl-timeout", "60")
	replica.Link.Flow()
	primary.ExpectCopies(replica)
}

func TestWritesAfterTheBacklogIsDroppedAreNotMissed(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t, "--repl-backlog-ttl", "1")
	replica.Link.Redirect("")
	primary.AwaitInfo("repl_backlog_active", "0")
	primary.Expect(":1", "INCR", "n")
	replica.Link.Redirect(primary.Addr)
	primary.ExpectCopies(replica)
	primary.ExpectInfo("sync_full", "2")
}

func TestAnOldPrimaryThatWentOnWritingIsReplaced(t *testing.T) {
	t.Parallel()
	old, promoted := startPair(t)
	promoted.Expect("+OK", "REPLICAOF", "NO", "ONE")
	old.Expect("+OK", "SET", "a", "1")
	promoted.Expect("+OK", "SET", "b", "1")
	promoted.Expect("+OK", "SET", "c", "1")
	old.Follow(promoted.NewLink())
	promoted.ExpectCopies(old)
	promoted.ExpectInfo("sync_full", "1")
}

func TestAReplicaAheadOfARestoredPrimaryIsReplaced(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t)
	primary.Expect("+OK", "SET", "kept", "v")
	primary.Server.Terminate()
	backup := filepath.Join(t.TempDir(), "backup")
	copyFolder(t, backup, primary.Server.Dir)
	primary.Restart()
	primary.Expect("+OK", "SET", "lost", "v")
	primary.ExpectCopies(replica)

	primary.Kill()
	copyFolder(t, primary.Server.Dir, backup)
	replica.Link.StallAfter(0)
	primary.Restart()
	// Its offset passes the replica's, with other writes.
	fill(primary)
	replica.Link.Flow()
	primary.ExpectCopies(replica)
	primary.ExpectInfo("sync_full", "1")
	replica.Expect(`["v" $nil]`, "MGET", "kept", "lost")
}

// copyFolder replaces one folder by a copy of another.
func copyFolder(t *testing.T, to, from string) {
	t.Helper()
	if err := os.RemoveAll(to); err != nil {
		t.Fatal(err)
	}
	if err := os.CopyFS(to, os.DirFS(from)); err != nil {
		t.Fatal(err)
	}
}

func TestAPrimaryThatComesBackEmptyWipesNoReplica(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]testbed.Starter{"Moonsett": moonsett, "Redis": redis} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			primary, empty := start(t), start(t)
			replica := primary.AddReplica(moonsett)
			primary.Expect("+OK", "SET", "k", "v")
			primary.ExpectCopies(replica)

			replica.Link.Redirect(empty.Addr)
			for range 2 {
				replica.AwaitInfo("master_sync_refused", "the primary has come back …")
				replica.Server.AwaitLog("keeps its data")
				replica.Expect(`"v"`, "GET", "k")
				replica.Restart()
			}
			replica.AwaitInfo("master_sync_refused", "the primary has come back …")
			replica.Follow(replica.Link)
			empty.ExpectCopies(replica)
		})
	}
}

func TestAChainThatComesBackEmptyWipesNoReplica(t *testing.T) {
	t.Parallel()
	primary := moonsett(t, diskless...)
	middle := primary.AddReplica(moonsett, diskless...)
	last := middle.AddReplica(moonsett)
	primary.Expect("+OK", "SET", "k", "v")
	primary.ExpectCopies(last)

	// While the primary has the data, the middle one may lose it.
	middle.Restart()
	primary.Expect(":1", "INCR", "n")
	primary.ExpectCopies(last)

	middle.Kill()
	primary.Restart()
	last.Link.StallAfter(0)
	middle.Restart()
	middle.AwaitInfo("master_link_status", "up")
	last.Link.Flow()
	last.AwaitInfo("master_sync_refused", "the primary has come back …")
	last.Expect(`"v"`, "GET", "k")
}

func TestAChainFollowsWhereItsHeadIsSent(t *testing.T) {
	t.Parallel()
	primary, middle := startPair(t)
	last, other := middle.AddReplica(moonsett), moonsett(t)
	primary.Expect("+OK", "SET", "k", "v")
	primary.ExpectCopies(last)
	middle.Follow(other.NewLink())
	other.ExpectCopies(middle, last)
}

func TestASlowReplicaIsCutOffAtItsOutputLimit(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t, append(diskless, "--client-output-buffer-limit", "replica 2mb 0 0")...)
	replica.Link.StallAfter(0)
	value := strings.Repeat("x", 1<<20)
	for i := 0; primary.Info("connected_slaves") != "0"; i++ {
		primary.Expect("+OK", "SET", "k", value)
		if i == 100 {
			t.Fatal("the replica is 100 MB behind, and still there")
		}
	}
	primary.Server.AwaitLog("client-output-buffer-limit")
	replica.Link.Flow()
	primary.ExpectCopies(replica)
}
