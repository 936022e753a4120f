//go:build long

package replication_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// writeEachType changes a key of each type, in two databases.
func writeEachType(t *testing.T, n *testbed.Node) {
	t.Helper()
	for _, command := range []string{
		"SELECT 2", "INCR n", "SELECT 0", "SET timed v EX 1000", "RPUSH list a b", "SADD set a b c", "SPOP set",
		"HINCRBYFLOAT hash f 0.1", "ZINCRBY zset 1.5 m", "XADD stream * f v", "PFADD hll a b", "GEOADD geo 13.4 52.5 m",
	} {
		if reply := n.Do(strings.Fields(command)...); reply.Type == '-' {
			t.Fatalf("%s: %s", command, reply)
		}
	}
	n.Expect(":…", "EVAL", incr, "1", "n")
	n.Expect(`"lib"`, "FUNCTION", "LOAD", "REPLACE", library)
}

func TestMovingInFromRedis(t *testing.T) {
	t.Parallel()
	for _, sockets := range []string{"yes", "no"} {
		t.Run("repl-diskless-sync "+sockets, func(t *testing.T) {
			t.Parallel()
			primary := redis(t, "--repl-diskless-sync", sockets)
			fill(primary)
			writeEachType(t, primary)
			replica := primary.AddReplica(moonsett)
			writeEachType(t, primary)
			primary.Expect(":1", "WAIT", "1", "0")
			replica.Expect("+OK", "SAVE")
			replica.Restart()
			writeEachType(t, primary)
			primary.ExpectCopies(replica)
			primary.ExpectInfo("sync_full", "1")

			primary.Expect("+OK", "FAILOVER", "TO", "127.0.0.1", portOf(replica))
			replica.AwaitInfo("role", "master")
			replica.Expect(":4", "FCALL", "bump", "1", "n")
			replica.ExpectCopies(primary)
			replica.ExpectInfo("sync_full", "0")
		})
	}
}

func TestMovingOutToRedis(t *testing.T) {
	t.Parallel()
	for _, load := range []string{"disabled", "swapdb"} {
		t.Run("repl-diskless-load "+load, func(t *testing.T) {
			t.Parallel()
			primary := moonsett(t)
			fill(primary)
			writeEachType(t, primary)
			replica := primary.AddReplica(redis, "--repl-diskless-load", load)
			writeEachType(t, primary)
			primary.Expect(":1", "WAIT", "1", "0")
			replica.Link.Cut()
			primary.Do("INCR", "other")
			primary.ExpectCopies(replica)
			primary.ExpectInfo("script_runs_whole", "0")
			primary.ExpectInfo("sync_full", "1")

			primary.Expect("+OK", "FAILOVER", "TO", "127.0.0.1", portOf(replica))
			replica.AwaitInfo("role", "master")
			replica.Expect(":3", "FCALL", "bump", "1", "n")
			replica.ExpectCopies(primary)
		})
	}
}

func TestMovingInAndOutByFile(t *testing.T) {
	t.Parallel()
	first, second := t.TempDir(), t.TempDir()
	from := redis(t, "--dir", first)
	writeEachType(t, from)
	from.Expect("+OK", "SAVE")
	digest := from.Do("DEBUG", "DIGEST").String()

	through := moonsett(t, "--dir", first)
	through.Expect(digest, "DEBUG", "DIGEST")
	through.Expect("+OK", "SAVE")
	if err := os.Rename(filepath.Join(first, "dump.rdb"), filepath.Join(second, "dump.rdb")); err != nil {
		t.Fatal(err)
	}
	to := redis(t, "--dir", second)
	to.Expect(digest, "DEBUG", "DIGEST")
	to.Expect(":2", "FCALL", "bump", "1", "n")
}

func TestARedisDownTheChainGetsOnlyEffects(t *testing.T) {
	t.Parallel()
	primary, middle := startPair(t)
	runsWhole := func() bool {
		before := primary.Info("script_runs_whole")
		primary.Expect(":…", "EVAL", incr, "1", "n")
		return primary.Info("script_runs_whole") != before
	}
	last := middle.AddReplica(redis)
	testbed.Eventually(t, "scripts go as effects", func() bool { return !runsWhole() })
	primary.ExpectCopies(middle, last)

	// It misses a whole script, and so must not resume.
	last.Link.Redirect("")
	testbed.Eventually(t, "scripts go whole again", runsWhole)
	primary.ExpectCopies(middle)
	middle.Expect("+OK", "CONFIG", "RESETSTAT")
	last.Link.Redirect(middle.Addr)
	primary.ExpectCopies(last)
	middle.ExpectInfo("sync_full", "1")
	if stats := last.Do("INFO", "commandstats").Text; strings.Contains(stats, "cmdstat_eval") {
		t.Errorf("Redis has run a script:\n%s", stats)
	}
}
