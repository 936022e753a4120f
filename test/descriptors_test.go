//go:build long

package test

import (
	"crypto/rand"
	"fmt"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// fileLimit is the ulimit -n of the servers here.
const fileLimit = 256

func withFewFiles(t *testing.T) testbed.Launch {
	t.Helper()
	return testbed.Launch{NoRace: true, Wrapper: []string{testbed.Require(t, "prlimit"), fmt.Sprint("--nofile=", fileLimit)}}
}

// flood opens more connections than the server may have files. Each says its opening, and no more.
func flood(t *testing.T, addr, opening string) {
	t.Helper()
	for range fileLimit + 50 {
		write(t, testbed.Dial(t, addr), opening)
	}
}

func expectFilesToSpare(t *testing.T, srv *testbed.Binary, spare int) {
	t.Helper()
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", srv.Pid()))
	if err != nil || len(open) > fileLimit-spare || strings.Contains(srv.Log(), "too many open files") {
		t.Fatalf("%d of %d files are open, %v", len(open), fileLimit, err)
	}
}

func clientsFigure(t *testing.T, c *testbed.Client, name string) int {
	t.Helper()
	_, rest, _ := strings.Cut(c.Do("INFO", "clients").Text, "\n"+name+":")
	text, _, _ := strings.Cut(rest, "\r")
	figure, err := strconv.Atoi(text)
	if err != nil {
		t.Fatal(err)
	}
	return figure
}

func TestIdleConnectionsToMetricsPortLockNobodyOut(t *testing.T) {
	t.Parallel()
	for name, opening := range map[string]string{
		"silent":         "",
		"half a request": "GET /healthz HTTP/1.1\r\n",
		"kept alive":     "GET /healthz HTTP/1.1\r\nHost: test\r\n\r\n",
		"a body to come": "GET /healthz HTTP/1.1\r\nHost: test\r\nContent-Length: 9\r\n\r\n",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			port := testbed.SparePort(t)
			srv := withFewFiles(t).Start(t, "--metrics-port", port)
			flood(t, "127.0.0.1:"+port, opening)
			for _, path := range []string{"/healthz", "/metrics"} {
				if status, body := testbed.Get(t, port, path); status != http.StatusOK {
					t.Errorf("%s gave %d %.200q", path, status, body)
				}
			}
			expectFilesToSpare(t, srv, fileLimit/2)
			srv.Dial().Expect("+OK", "SAVE")
		})
	}
}

func TestIdleConnectionsToTheGossipPortAreBounded(t *testing.T) {
	t.Parallel()
	port := testbed.SparePort(t)
	srv := withFewFiles(t).Start(t, "--cluster-enabled", "yes", "--cluster-port", port, "--bind", "127.0.0.1")
	addr := "127.0.0.1:" + port
	testbed.Eventually(t, "gossip has started", func() bool {
		nc, err := net.Dial("tcp", addr)
		return err == nil && nc.Close() == nil
	})
	flood(t, addr, "")
	// One that is not encrypted is refused, which shows that all before it have been accepted.
	last := testbed.Dial(t, addr)
	write(t, last, "?")
	_, _ = last.Conn.Receive() // it is not RESP
	expectFilesToSpare(t, srv, fileLimit/2)
	stop(t, srv)
}

func TestIdleGuestsDoNotKeepANodeFromJoining(t *testing.T) {
	t.Parallel()
	member := func() []string { return []string{"--cluster-enabled", "yes", "--cluster-port", testbed.SparePort(t)} }
	srv, other := withFewFiles(t).Start(t, member()...), testbed.StartBinary(t, member()...).Dial()
	for range fileLimit - 50 {
		srv.Dial().Expect("+OK", "MOONSETT", "LINK", "guest")
	}
	expectFilesToSpare(t, srv, fileLimit/2)
	host, port, _ := net.SplitHostPort(srv.Addr)
	other.Expect("+OK", "CLUSTER", "MEET", host, port)
}

func TestClientsThatQuitAndLingerLeaveFilesForTheStore(t *testing.T) {
	t.Parallel()
	srv := withFewFiles(t).Start(t)
	for range 2 * fileLimit {
		_, _ = srv.Dial().Conn.Do("QUIT") // it may be turned away
	}
	expectFilesToSpare(t, srv, 16)
}

func TestNewestClientsMakeWayForAGrowingStore(t *testing.T) {
	t.Parallel()
	srv := withFewFiles(t).Start(t)
	clients := []*testbed.Client{srv.Dial()}
	oldest := clients[0]
	atFirst := clientsFigure(t, oldest, "maxclients")
	for len(clients) < atFirst {
		clients = append(clients, srv.Dial())
		clients[len(clients)-1].Expect("+PONG", "PING")
	}
	value := make([]byte, 1<<20)
	for i := 0; !strings.Contains(srv.Log(), "closed the newest clients"); i++ {
		if i == 1000 {
			t.Fatalf("no client has been closed, and maxclients is %d", clientsFigure(t, oldest, "maxclients"))
		}
		_, _ = rand.Read(value) // it never fails
		oldest.Expect("+OK", "SET", strconv.Itoa(i), string(value))
	}
	testbed.Eventually(t, "the clients fit a lower maxclients", func() bool {
		most := clientsFigure(t, oldest, "maxclients")
		return most < atFirst && clientsFigure(t, oldest, "connected_clients") <= most
	})
	if reply, err := clients[atFirst-1].Conn.Do("PING"); err == nil {
		t.Errorf("the newest client got %s", reply)
	}
	clients[1].Expect("+PONG", "PING")
}
