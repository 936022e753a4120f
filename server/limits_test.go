package server_test

import (
	"bytes"
	"flag"
	"fmt"
	"net"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

var idleClients = flag.Int("idle-clients", 900, "how many idle connections to measure")

var megabyte = strings.Repeat("x", 1<<20)

// repeated returns the bytes of a pipeline.
func repeated(times int, args ...string) []byte {
	var request resp.Buffer
	request.Command(args...)
	return bytes.Repeat(request.Bytes(), times)
}

func write(t *testing.T, c *testbed.Client, data []byte) {
	t.Helper()
	if _, err := c.Write(data); err != nil {
		t.Fatal(err)
	}
}

func TestGreedyClientsAreRefusedUnderACapOnMemory(t *testing.T) {
	t.Parallel()
	const threeGB = "--as=3221225472"
	srv := testbed.Launch{NoRace: true, Wrapper: []string{testbed.Require(t, "prlimit"), threeGB}}.Start(t, "--appendfsync", "no")
	c := srv.Dial()
	c.Expect("+OK", "SET", "k", megabyte)
	c.Expect(":1", "SADD", "set", megabyte)
	c.Expect(`["proto-max-bulk-len" "536870912"]`, "CONFIG", "GET", "proto-max-bulk-len")

	for _, tt := range [][2]string{
		{"*1\r\n$536870912\r\n", "invalid bulk length"},
		{"*2147483648\r\n", "invalid multibulk length"},
		{megabyte[:70000], "too big inline request"},
		{"*" + megabyte[:70000], "too big mbulk count string"},
		{"*1\r\n$" + megabyte[:70000], "too big bulk count string"},
	} {
		rude := srv.Dial()
		write(t, rude, []byte(tt[0]))
		rude.ExpectNext("-ERR Protocol error: " + tt[1])
		servertest.ExpectHangUp(t, rude)
	}
	// Together these declare ten times the cap.
	for range 1000 {
		write(t, srv.Dial(), []byte("*2000000000\r\n$30000000\r\nx"))
	}

	endless := srv.Dial()
	go func() {
		for next, err := []byte("*2000000000\r\n"), error(nil); err == nil; next = []byte("$1048576\r\n" + megabyte + "\r\n") {
			_, err = endless.Write(next)
		}
	}()
	endless.ExpectNext("-ERR Protocol error: request is larger than client-query-buffer-limit")

	c.Expect("-ERR string exceeds maximum allowed size…", "SETRANGE", "huge", "536870911", "x")
	c.Expect("-ERR bit offset is not an integer or out of range", "SETBIT", "huge", "4294967295", "1")
	c.Expect("-ERR Insufficient memory…", "LCS", "k", "k")
	c.Expect("-ERR value is out of range…", "SRANDMEMBER", "set", "-9000000000")
	c.Expect("-ERR the reply is too large…", "SRANDMEMBER", "set", "-100000")
	c.Expect("-ERR the reply is too large…", strings.Fields("MGET"+strings.Repeat(" k", 10000))...)

	c.Expect("+OK", "MULTI")
	r := c.Do("SET", "k", megabyte)
	for r.Text == "QUEUED" {
		r = c.Do("SET", "k", megabyte)
	}
	if !r.Fits("-ERR transaction is larger than client-query-buffer-limit") {
		t.Errorf("a transaction without end got %s", r)
	}
	c.Expect("-EXECABORT …", "EXEC")

	// This one fits the default of 1 GB, and so would be committed.
	var grow []string
	for i := range 100 {
		grow = append(grow, fmt.Sprint("SETRANGE big:", i, " 10000000 x"))
	}
	servertest.ExecAll(c, "-EXECABORT …needs more memory…", grow...)

	for range 40 {
		write(t, srv.Dial(), repeated(2000, "GET", "k"))
	}
	testbed.Eventually(t, "clients that do not read are dropped", func() bool { return servertest.InfoFigure(c, "evicted_clients") >= 20 })
	c.Expect(":2", "DBSIZE")
}

func TestGuestsMaySendLittle(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t, server.Set("requirepass", "secret"))
	for request, want := range map[string]string{"*11\r\n": "multibulk", "*1\r\n$16385\r\n": "bulk"} {
		guest := srv.Dial()
		write(t, guest, []byte(request))
		guest.ExpectNext("-ERR Protocol error: unauthenticated " + want + " length")
	}
	// Replies to a guest must not pile up either.
	guest := srv.Dial()
	testbed.Eventually(t, "a guest that does not read is dropped", func() bool {
		_, err := guest.Write(repeated(10000, "HELLO"))
		return err != nil
	})
}

func TestClientThatDoesNotReadWaitsAndLosesNothing(t *testing.T) {
	t.Parallel()
	const requests = 80
	srv := testbed.Start(t, servertest.Unsynced)
	c, slow := srv.Dial(), srv.Dial()
	id := slow.Do("CLIENT", "ID").Text
	c.Expect("+OK", "SET", "k", megabyte)
	write(t, slow, append(repeated(requests, "GET", "k"), repeated(1, "INCR", "done")...))
	if err := slow.Conn.Conn.(*net.TCPConn).CloseWrite(); err != nil {
		t.Fatal(err)
	}
	backlog := func() int64 { return testbed.Reply{Text: servertest.ClientField(c, id, "omem")}.Int() }
	testbed.Eventually(t, "replies pile up", func() bool { return backlog() > 16<<20 })
	for range 100 {
		c.Expect("$nil", "GET", "done")
		if backlog() > 34<<20 {
			t.Fatalf("%d bytes wait", backlog())
		}
	}
	for i := range requests {
		if slow.Receive().Text != megabyte {
			t.Fatalf("reply %d is wrong", i)
		}
	}
	slow.ExpectNext(":1")
}

func TestTrackerThatNeverReadsIsCutOff(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t, server.Set("appendonly", "no"), server.Set("save", ""))
	c, deaf := srv.Dial(), srv.Dial()
	deaf.Do("HELLO", "3")
	deaf.Expect("+OK", "CLIENT", "TRACKING", "ON", "BCAST")
	testbed.Eventually(t, "it is dropped", func() bool {
		c.Expect("+OK", "SET", "{quick to hash}"+megabyte, "v")
		return servertest.InfoFigure(c, "connected_clients") == 1
	})
}

func TestMaxMemoryClientsDropsTheLargestThatItMay(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t, servertest.Unsynced)
	c, small, large, exempt := srv.Dial(), srv.Dial(), srv.Dial(), srv.Dial()
	exempt.Expect("+OK", "CLIENT", "NO-EVICT", "ON")
	for client, megabytes := range map[*testbed.Client]int{small: 1, large: 3, exempt: 5} {
		client.Expect("+OK", "MULTI")
		for range megabytes {
			client.Expect("+QUEUED", "SET", "k", megabyte)
		}
	}
	c.Expect("+OK", "CONFIG", "SET", "maxmemory", "100mb", "maxmemory-clients", "2%")
	c.Expect(`["maxmemory-clients" "2%"]`, "CONFIG", "GET", "maxmemory-clients")
	servertest.ExpectHangUp(t, large)
	small.Expect("[+OK]", "EXEC")
	exempt.Expect("[+OK +OK +OK +OK +OK]", "EXEC")

	greedy, unfinished := srv.Dial(), srv.Dial()
	greedy.Send("MGET", "k", "k", "k", "k")
	servertest.ExpectHangUp(t, greedy)
	_, _ = unfinished.Write(repeated(1, "ECHO", megabyte, megabyte, megabyte, megabyte)[:3<<20]) // it may be dropped on the way
	servertest.ExpectHangUp(t, unfinished)
	servertest.AwaitFigure(c, "evicted_clients", 3)
}

func TestIdleConnectionsAreCheap(t *testing.T) {
	t.Parallel()
	const mostEach = 250e6 / 10000
	srv := testbed.Launch{NoRace: true}.Start(t, "--maxclients", strconv.Itoa(*idleClients))
	resident := func() int {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", srv.Pid()))
		if err != nil {
			t.Skip("only Linux shows a process's memory")
		}
		kilobytes, _ := strconv.Atoi(string(regexp.MustCompile(`VmRSS:\s*(\d+)`).FindSubmatch(status)[1]))
		return kilobytes << 10
	}
	before := resident()
	for range *idleClients {
		srv.Dial().Expect("$nil", "GET", "k")
	}
	after := resident()
	t.Logf("%d MB at the start, and %d MB with %d connections", before/1e6, after/1e6, *idleClients)
	if each := (after - before) / *idleClients; each > mostEach {
		t.Errorf("a connection takes %d bytes", each)
	}
}

func TestCostlyPatternIsAnError(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t, servertest.Unsynced).Dial()
	name, pattern := megabyte[:20000]+"y", "*"+megabyte[:10000]+"y"
	c.Expect(":1", "SADD", name, name)
	for _, args := range [][]string{{"KEYS"}, {"SCAN", "0", "COUNT", "100000", "MATCH"}, {"SSCAN", name, "0", "MATCH"}} {
		c.Expect("-ERR the pattern takes too many steps to match", append(args, pattern)...)
	}
}
