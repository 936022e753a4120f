//go:build long

package replication_test

import (
	"context"
	"syscall"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestWaitCountsTheReplicasThatHaveTheWrite(t *testing.T) {
	t.Parallel()
	primary, prompt := startPair(t)
	slow := primary.AddReplica(moonsett)
	slow.Link.StallAfter(0)
	primary.Expect("+OK", "SET", "k", "v")
	primary.Expect(":1", "WAIT", "1", "0")
	prompt.Expect(`"v"`, "GET", "k")
	primary.Expect(":1", "WAIT", "2", "20")
	primary.Do("MULTI")
	primary.Do("WAIT", "2", "0")
	primary.Expect("[:1]", "EXEC")

	primary.Send("WAIT", "2", "0")
	slow.Link.Flow()
	primary.ExpectNext(":2")
	slow.Expect(`"v"`, "GET", "k")
	slow.Expect("-ERR WAIT cannot be used with replica instances…", "WAIT", "0", "0")
	primary.Expect("-ERR timeout is negative", "WAIT", "0", "-1")
	primary.Expect(":2", "WAIT", "-1", "0")

	waiter := primary.Dial()
	waiter.Send("WAIT", "3", "0")
	primary.AwaitInfo("blocked_clients", "1")
	primary.Follow(testbed.StartProxy(t, ""))
	waiter.ExpectNext("-UNBLOCKED …")
}

func TestWaitAOFMeansOnDisk(t *testing.T) {
	t.Parallel()
	primary := moonsett(t, "--appendfsync", "no")
	replica := primary.AddReplica(moonsett, "--appendfsync", "no")
	memory := primary.AddReplica(moonsett, diskless...)
	primary.Expect("+OK", "SET", "k", "v")
	primary.Expect(":2", "WAIT", "2", "0")
	primary.Expect("[:1 :1]", "WAITAOF", "1", "1", "0")
	primary.Expect("[:1 :1]", "WAITAOF", "1", "2", "20")

	primary.Expect("+OK", "SET", "k", "w")
	primary.Expect("[:1 :1]", "WAITAOF", "1", "1", "0")
	replica.Kill()
	primary.Kill()
	for _, n := range []*testbed.Node{replica, primary} {
		n.Restart()
		n.Expect(`"w"`, "GET", "k")
	}

	memory.Expect("-ERR WAITAOF cannot be used with replica instances…", "WAITAOF", "0", "0", "0")
	memory.Expect("+OK", "REPLICAOF", "NO", "ONE")
	memory.Expect("-ERR WAITAOF cannot be used when numlocal is set …", "WAITAOF", "1", "0", "0")
	memory.Expect("[:0 :0]", "WAITAOF", "0", "0", "0")
}

func TestWritesNeedEnoughGoodReplicas(t *testing.T) {
	t.Parallel()
	primary := moonsett(t, "--min-replicas-to-write", "1")
	primary.Expect("-NOREPLICAS …", "SET", "k", "v")
	primary.Expect("-NOREPLICAS …", "EVAL", incr, "1", "n")
	primary.Expect("$nil", "EVAL", "return redis.call('GET', 'k')", "0")

	replica := primary.AddReplica(moonsett)
	primary.Await("+OK", "SET", "k", "v")
	queued := primary.Dial()
	queued.Do("MULTI")
	queued.Expect("+QUEUED", "SET", "k", "w")

	replica.Server.Pause()
	primary.Expect("+OK", "CONFIG", "SET", "min-replicas-max-lag", "1")
	primary.AwaitInfo("min_slaves_good_slaves", "0")
	primary.Expect("-NOREPLICAS …", "SET", "k", "w")
	queued.Expect("-EXECABORT …NOREPLICAS…", "EXEC")
	primary.Expect(`"v"`, "GET", "k")
	replica.Server.Resume()
	primary.Await("+OK", "SET", "k", "w")
}

func TestAShutdownLetsReplicasCatchUp(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t, "--shutdown-timeout", "100")
	primary.Expect(":1", "WAIT", "1", "0")
	replica.Link.StallAfter(0)
	primary.Expect("+OK", "SET", "k", "v")
	primary.Server.Signal(syscall.SIGTERM)
	testbed.Eventually(t, "the primary serves no more", func() bool {
		_, err := primary.Conn.Do("PING")
		return err != nil
	})
	replica.Link.Flow()
	if status := primary.Server.Wait(); status != 0 {
		t.Errorf("the exit status is %d", status)
	}
	replica.Link.Redirect("")
	replica.Expect(`"v"`, "GET", "k")
}

func TestAShutdownDoesNotWaitForAReplicaThatHasGone(t *testing.T) {
	t.Parallel()
	primary, replica := testbed.Start(t), moonsett(t)
	client := primary.Dial()
	replica.Follow(testbed.StartProxy(t, primary.Addr))
	client.Expect(":1", "WAIT", "1", "0")
	replica.Link.StallAfter(0)
	client.Expect("+OK", "SET", "k", "v")
	// It is dropped for its silence only once the shutdown is waiting.
	client.Expect("+OK", "CONFIG", "SET", "repl-timeout", "2")
	replica.Server.Pause()

	ctx, cancel := context.WithTimeout(t.Context(), testbed.Patience)
	defer cancel()
	if err := primary.Shutdown(ctx); err != nil {
		t.Error(err)
	}
}
