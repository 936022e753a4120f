package test

import (
	"errors"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

// A kill leaves the page cache alone, so it cannot show that a write was synced.
// These tests have strace stall or fail pwritev and fdatasync, which sync the
// journal, and msync, which syncs the rest.

func TestRepliesWaitForTheSync(t *testing.T) {
	t.Parallel()
	for _, test := range []struct{ name, write, reply, read, result string }{
		{"new value", "SET k new", "+OK", "GET k", `"new"`},
		{"deleted key", "DEL k", ":1", "GET k", "$nil"},
		{"refused lock", "SET lock a NX", "+OK", "SET lock b NX", "$nil"},
		{"count of keys", "SET more v", "+OK", "DBSIZE", ":3"},
		{"script", "EVAL return(redis.call('APPEND','k','er')) 0", ":5", "EVAL return(redis.call('GET','k')) 0", `"older"`},
	} {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			srv := startAtRest(t)
			writer, reader, bystander := srv.Dial(), srv.Dial(), srv.Dial()
			strace := tamperWithSync(t, srv, stall)
			writer.Send(strings.Fields(test.write)...)
			awaitSync(t, strace)
			reader.Send(strings.Fields(test.read)...)

			bystander.Expect(`"v"`, "GET", "untouched")
			expectSilence(t, writer, reader)
			strace.Kill()
			writer.ExpectNext(test.reply)
			reader.ExpectNext(test.result)
		})
	}
}

func TestExecWaitsForTheSync(t *testing.T) {
	t.Parallel()
	srv := startAtRest(t)
	c := srv.Dial()
	strace := tamperWithSync(t, srv, stall)
	c.Expect("+OK", "MULTI")
	c.Expect("+QUEUED", "SET", "k", "new")
	c.Send("EXEC")
	awaitSync(t, strace)
	expectSilence(t, c)
	strace.Kill()
	c.ExpectNext("[+OK]")
}

func TestEverysecDoesNotWaitForTheSync(t *testing.T) {
	t.Parallel()
	srv := startAtRest(t, "--appendfsync", "everysec")
	strace := tamperWithSync(t, srv, stall)
	srv.Dial().Expect("+OK", "SET", "k", "new")
	awaitSync(t, strace)
	srv.Dial().Expect(`"new"`, "GET", "k")
}

func TestNothingIsAcknowledgedAfterAFailedSync(t *testing.T) {
	t.Parallel()
	srv := startAtRest(t)
	writers := make([]*testbed.Client, 8)
	for i := range writers {
		writers[i] = srv.Dial()
		writers[i].Expect("+OK", "SET", "before:"+strconv.Itoa(i), "v")
	}
	tamperWithSync(t, srv, "error=EIO")
	for i, c := range writers {
		if reply, err := c.Conn.Do("SET", "after:"+strconv.Itoa(i), "v"); err == nil && reply.Type != '-' {
			t.Fatalf("write %d was answered with %s", i, reply)
		}
	}
	if status := srv.Wait(); status <= 0 {
		t.Errorf("exit status %d", status)
	}
	expectText(t, srv.Log(), "moonsett: ", "input/output error")

	srv.Restart()
	c := srv.Dial()
	for i := range writers {
		c.Expect(`"v"`, "GET", "before:"+strconv.Itoa(i))
	}
	c.Expect(`"old"`, "GET", "k")
	c.Expect("+OK", "SET", "k", "new")
}

// startAtRest starts a server that has two keys and nothing to fold. So its next
// sync is that of the next write.
func startAtRest(t *testing.T, args ...string) *testbed.Binary {
	t.Helper()
	testbed.Require(t, "strace")
	srv := testbed.StartBinary(t, args...)
	srv.Dial().Expect("+OK", "MSET", "k", "old", "untouched", "v")
	stop(t, srv)
	srv.Restart()
	return srv
}

// stall holds a sync for half an hour, in microseconds, or until strace is killed.
const stall = "delay_enter=1800000000"

// tamperWithSync attaches strace to the server, to inject a fault into its syncs.
func tamperWithSync(t *testing.T, srv *testbed.Binary, fault string) *testbed.Process {
	t.Helper()
	strace, err := testbed.Spawn(srv.Dir, testbed.Require(t, "strace"),
		"-f", "-p", strconv.Itoa(srv.Pid()), "-e", "signal=none", "-e", "trace=pwritev,fdatasync,msync", "-e", "inject=pwritev,fdatasync,msync:"+fault)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(strace.Kill)
	if err := strace.AwaitLog(" attached"); err != nil {
		if strings.Contains(strace.Log(), "Operation not permitted") {
			testbed.Missing(t, "an strace that may attach to a process")
		}
		t.Fatal(err)
	}
	return strace
}

func awaitSync(t *testing.T, strace *testbed.Process) {
	t.Helper()
	if err := strace.WatchLog("shows a sync", regexp.MustCompile(`(pwritev|fdatasync)\(`).MatchString); err != nil {
		t.Fatal(err)
	}
}

// expectSilence gives a reply that is wrongly on its way the time to arrive.
func expectSilence(t *testing.T, clients ...*testbed.Client) {
	t.Helper()
	for i, c := range clients {
		if err := c.SetReadDeadline(time.Now().Add(150 * time.Millisecond)); err != nil {
			t.Fatal(err)
		}
		early := make([]byte, 64)
		if n, err := c.Read(early); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("client %d read %q, %v before the sync", i, early[:n], err)
		}
	}
}
