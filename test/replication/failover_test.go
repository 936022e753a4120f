package replication_test

import (
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// A writer increments n until it is stopped, or gets anything but a number.
type writer struct {
	running  sync.WaitGroup
	stopping atomic.Bool
	acked    atomic.Int64
}

// startWriter returns once the writes are under way.
func startWriter(t *testing.T, n *testbed.Node) *writer {
	t.Helper()
	w, c := new(writer), n.Dial()
	w.running.Go(func() {
		for !w.stopping.Load() {
			if reply, err := c.Conn.Do("INCR", "n"); err != nil || reply.Type != ':' {
				return
			}
			w.acked.Add(1)
		}
	})
	t.Cleanup(func() { w.stopping.Store(true) })
	testbed.Eventually(t, "some writes are done", func() bool { return w.acked.Load() >= 20 })
	return w
}

func (w *writer) stop() (acked int64) {
	w.stopping.Store(true)
	w.running.Wait()
	return w.acked.Load()
}

func TestFailoverLosesNoWrite(t *testing.T) {
	t.Parallel()
	old, successor := startPair(t)
	other := old.AddReplica(moonsett)
	sha := old.Do("SCRIPT", "LOAD", incr).Text
	blocked := old.Dial()
	blocked.Send("BLPOP", "l", "0")
	old.AwaitInfo("blocked_clients", "1")
	writers := []*writer{startWriter(t, old), startWriter(t, old), startWriter(t, old)}

	old.Expect("+OK", "FAILOVER", "TO", "127.0.0.1", portOf(successor))
	blocked.ExpectNext("-UNBLOCKED …")
	var acked int64
	for _, w := range writers {
		w.running.Wait()
		acked += w.stop()
	}
	successor.AwaitInfo("role", "master") // the old primary steps down first, as in Redis
	successor.Expect(":"+strconv.FormatInt(acked+1, 10), "EVALSHA", sha, "1", "n")
	successor.ExpectCopies(old, other)
	successor.ExpectInfo("sync_full", "0")
	old.AwaitInfo("master_failover_state", "no-failover")

	// And back, to whichever replica is first.
	successor.Expect("+OK", "FAILOVER")
	old.AwaitInfo("role", "master")
	old.Do("INCR", "n")
	old.ExpectCopies(successor, other)
}

func TestFailoverKeepsScriptsThatAreLoadedMeanwhile(t *testing.T) {
	t.Parallel()
	old, successor := startPair(t)
	old.Expect(":1", "WAIT", "1", "0")
	old.Expect("+OK", "FAILOVER")
	for i := 0; old.Info("role") == "master"; i++ {
		old.Do("SCRIPT", "LOAD", "return "+strconv.Itoa(i))
	}
	successor.AwaitInfo("role", "master")
	successor.ExpectCopies(old)
	successor.ExpectInfo("sync_full", "0")
}

func TestFailoverChecksItsArguments(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t)
	replica.Expect("-ERR FAILOVER is not valid when server is a replica.", "FAILOVER")
	primary.Expect("-ERR No failover in progress.", "FAILOVER", "ABORT")
	primary.Expect("-ERR FAILOVER target HOST and PORT is not a replica.", "FAILOVER", "TO", "127.0.0.1", portOf(primary))
	primary.Expect("-ERR FAILOVER with force option requires …", "FAILOVER", "FORCE", "TIMEOUT", "1")
	primary.Expect("-ERR FAILOVER timeout must be greater than 0", "FAILOVER", "TIMEOUT", "0")
	primary.Expect("-ERR syntax error", "FAILOVER", "TO", "127.0.0.1")
	replica.Link.Redirect("")
	primary.AwaitInfo("connected_slaves", "0")
	primary.Expect("-ERR FAILOVER requires connected replicas.", "FAILOVER")
}

func TestAFailoverThatIsGivenUpReleasesItsWriters(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t)
	replica.Server.Pause()
	held := primary.Dial()
	held.Expect(":1", "INCR", "n")

	primary.Expect("+OK", "FAILOVER", "TIMEOUT", "50")
	held.Expect(":2", "INCR", "n")
	primary.Server.AwaitLog("no replica caught up")

	abort := func() {
		t.Helper()
		primary.Expect("-ERR REPLICAOF not allowed while failing over.", "REPLICAOF", "NO", "ONE")
		primary.Expect("+OK", "FAILOVER", "ABORT")
		primary.ExpectInfo("master_failover_state", "no-failover")
		primary.ExpectInfo("role", "master")
	}
	primary.Expect("+OK", "FAILOVER")
	primary.ExpectInfo("master_failover_state", "waiting-for-sync")
	held.Send("INCR", "n")
	primary.AwaitInfo("blocked_clients", "1")
	abort()
	held.ExpectNext(":3")

	primary.Expect("+OK", "FAILOVER", "TO", "127.0.0.1", portOf(replica), "TIMEOUT", "1", "FORCE")
	primary.AwaitInfo("master_failover_state", "failover-in-progress")
	held.Expect("-READONLY …", "INCR", "n")
	abort()
	held.Expect(":4", "INCR", "n")
	replica.Server.Resume()
	primary.ExpectCopies(replica)
}

func TestAForcedFailoverDropsWhatTheReplicaLacks(t *testing.T) {
	t.Parallel()
	old, successor := startPair(t)
	successor.Link.StallAfter(0)
	old.Expect("+OK", "SET", "lost", "v")
	old.Expect("+OK", "FAILOVER", "TO", "127.0.0.1", portOf(successor), "TIMEOUT", "10", "FORCE")
	successor.AwaitInfo("role", "master")
	successor.ExpectCopies(old)
	old.Expect("$nil", "GET", "lost")
}
