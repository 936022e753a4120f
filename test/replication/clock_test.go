//go:build long

package replication_test

import (
	"strconv"
	"testing"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

func awaitTime(t *testing.T, unixMillis int64) {
	t.Helper()
	testbed.Eventually(t, "the time has come", func() bool { return time.Now().UnixMilli() > unixMillis })
}

func TestALateReplicaRestoresAKeyWhoseTimeHasPassed(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t)
	primary.Expect("+OK", "SET", "k", "v")
	payload := primary.Do("DUMP", "k").Text
	replica.Link.StallAfter(0)
	primary.Do("MULTI")
	primary.Do("RESTORE", "copy", "50", payload)
	primary.Do("PERSIST", "copy")
	primary.Expect("[+OK :1]", "EXEC")
	primary.Do("EVAL", "redis.call('INCR', 'n') redis.call('RESTORE', 'past', 1, ARGV[1], 'ABSTTL')", "0", payload)
	awaitTime(t, time.Now().UnixMilli()+50)
	replica.Link.Flow()
	primary.ExpectCopies(replica)
}

func TestAnExpireThatChangedNothingChangesNothingOnALateReplica(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t)
	replica.Link.StallAfter(0)
	primary.Do("MULTI")
	primary.Do("SET", "k", "v", "EX", "1000")
	primary.Do("EVAL", "redis.call('INCR', 'n') return redis.call('EXPIRE', 'k', 1000, 'GT')", "0")
	primary.Expect("[+OK :0]", "EXEC")
	awaitTime(t, time.Now().UnixMilli())
	replica.Link.Flow()
	primary.ExpectCopies(replica)
}

func TestAWriteAtTheEndOfAPauseDeletesTheExpiredKeysThatItMeets(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t, diskless...)
	primary.Expect("+OK", "SET", "short", "v")
	for i := range 200 {
		primary.Expect("+OK", "SET", "k", "longer", "PX", "3")
		primary.Expect("+OK", "CLIENT", "PAUSE", "5", "WRITE")
		primary.Expect(":…", "BITOP", "OR", "copy"+strconv.Itoa(i), "k", "short")
	}
	primary.ExpectCopies(replica)
}

func TestAWriteAfterAPauseInItsTransactionDeletesThemToo(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t, diskless...)
	primary.Expect("+OK", "SET", "short", "v")
	for i := range 20 {
		primary.Expect("+OK", "SET", "k", "longer", "PX", "1")
		awaitTime(t, time.Now().UnixMilli()+1)
		primary.Do("MULTI")
		primary.Do("CLIENT", "PAUSE", "1", "WRITE")
		primary.Do("BITOP", "OR", "copy"+strconv.Itoa(i), "k", "short")
		primary.Expect("[+OK :1]", "EXEC")
	}
	primary.ExpectCopies(replica)
}

func TestAStaleReplicaRunsOnlyScriptsThatAllowIt(t *testing.T) {
	t.Parallel()
	replica := moonsett(t, "--replica-serve-stale-data", "no")
	replica.Follow(testbed.StartProxy(t, ""))
	replica.Expect("-MASTERDOWN …", "EVAL", "return 1", "0")
	replica.Expect(":1", "EVAL", "#!lua flags=no-writes,allow-stale\nreturn 1", "0")
}
