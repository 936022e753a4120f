package server_test

import (
	"context"
	"errors"
	"net"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

// clientsOfEveryKind returns clients that are in the midst of something.
func clientsOfEveryKind(srv *testbed.Embedded) []*testbed.Client {
	queueing, monitor := srv.Dial(), srv.Dial()
	queueing.Expect("+OK", "MULTI")
	monitor.Expect("+OK", "MONITOR")
	clients := []*testbed.Client{
		queueing, monitor, servertest.Subscribed(srv.Dial, "news"), servertest.Tracking(srv.Dial, "BCAST"),
		servertest.BlockOn(srv.Dial, "BLPOP", "q", "0").Client, servertest.BlockOn(srv.Dial, "XREAD", "BLOCK", "0", "STREAMS", "s", "$").Client,
	}
	srv.Dial().Expect("+OK", "CLIENT", "PAUSE", "1000000", "WRITE")
	return append(clients, servertest.BlockOn(srv.Dial, "SET", "k", "paused").Client)
}

func TestStoppingEndsEveryClientAndGoroutine(t *testing.T) {
	for name, stop := range map[string]func(*testbed.Embedded) error{
		"Shutdown": func(srv *testbed.Embedded) error { return srv.Shutdown(t.Context()) },
		"Close":    (*testbed.Embedded).Close,
	} {
		t.Run(name, func(t *testing.T) {
			before := goleak.IgnoreCurrent()
			t.Cleanup(func() {
				testbed.Eventually(t, "no goroutine is left", func() bool {
					err := goleak.Find(before)
					if err != nil {
						t.Log(err)
					}
					return err == nil
				})
			})
			srv := testbed.Start(t)
			srv.Dial().Expect("+OK", "SET", "k", "kept")
			clients := clientsOfEveryKind(srv)
			if err := stop(srv); err != nil {
				t.Fatal(err)
			}
			for _, c := range clients {
				servertest.ExpectHangUp(t, c)
			}
			srv.Restart()
			srv.Dial().Expect(`"kept"`, "GET", "k")
		})
	}
}

func TestShutdownGivesUpWhenItsContextEnds(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	servertest.Subscribed(srv.Dial, "news") // and never reads
	srv.Dial().Expect(":1", "PUBLISH", "news", strings.Repeat("x", 16<<20))
	servertest.HoldKey(srv, "k", "redis.call('set', 'k', 'undone')")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := srv.Shutdown(ctx); !errors.Is(err, context.Canceled) {
		t.Fatalf("Shutdown returned %v", err)
	}
	srv.Restart()
	srv.Dial().Expect("$nil", "GET", "k")
}

func TestServeTakesFurtherListeners(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	served := make(chan error, 1)
	go func() { served <- srv.Serve(l) }()
	testbed.Dial(t, l.Addr().String()).Expect("+OK", "SET", "k", "v")
	if err := errors.Join(l.Close(), <-served); !errors.Is(err, net.ErrClosed) {
		t.Errorf("Serve of a closed listener returned %v", err)
	}
	srv.Dial().Expect(`"v"`, "GET", "k")
}

func TestStoppingTheNodesOfAClusterEndsEveryGoroutine(t *testing.T) {
	before := goleak.IgnoreCurrent()
	t.Cleanup(func() {
		testbed.Eventually(t, "no goroutine is left", func() bool { return goleak.Find(before) == nil })
	})
	var nodes []*testbed.Embedded
	for range 3 {
		busPort, err := testbed.FreePort()
		if err != nil {
			t.Fatal(err)
		}
		nodes = append(nodes, testbed.Start(t,
			server.Set("cluster-enabled", "yes"), server.Set("cluster-port", busPort), server.Set("replication-ack", "sync")))
	}
	host, port, _ := net.SplitHostPort(nodes[0].Addr)
	primary := nodes[0].Dial()
	primary.Expect("+OK", "CLUSTER", "ADDSLOTSRANGE", "0", "16383")
	for _, replica := range nodes[1:] {
		replica.Dial().Expect("+OK", "CLUSTER", "MEET", host, port)
		replica.Dial().Expect("+OK", "CLUSTER", "REPLICATE", primary.Do("CLUSTER", "MYID").Text)
	}
	primary.Await("…in_sync_replicas:2…", "INFO")
	primary.Expect("[+OK :0]", "EVAL", "return {redis.call('set', 'k', 1), redis.call('publish', 'news', 1)}", "0")
	// The replicas are closed first, so the primary is left with a write that they never confirm.
	if err := errors.Join(nodes[1].Close(), nodes[2].Close()); err != nil {
		t.Fatal(err)
	}
	primary.Send("SET", "k", "2")
}
