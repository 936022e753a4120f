package server_test

import (
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

// A stalled disk has its test in the folder test, since it needs strace.

var oneLoop = server.Set("event-loops", "1")

// A gate is a plugin whose command GATE key waits until the test lets it through.
type gate struct{ entered, opened chan struct{} }

func newGate() (gate, server.Option) {
	g := gate{make(chan struct{}, 1000), make(chan struct{})}
	return g, server.Plugins(plugins.Plugin{Name: "gate", Commands: []plugins.Command{{
		Name: "GATE", Arity: 2, Keys: plugins.Keys{First: 1}, Run: func(plugins.Call) (any, error) {
			g.entered <- struct{}{}
			<-g.opened
			return plugins.OK, nil
		},
	}}})
}

// expectServed fails the test unless a client can write and read.
func expectServed(bystander *testbed.Client) {
	bystander.Expect("+OK", "SET", "bystander", "v")
	bystander.Expect(`"v"`, "GET", "bystander")
}

func TestAPluginThatSleepsHoldsUpNobodyOnItsLoop(t *testing.T) {
	t.Parallel()
	g, plugin := newGate()
	srv := testbed.Start(t, oneLoop, plugin)
	defer close(g.opened)
	bystander := srv.Dial()
	for i := range 20 {
		srv.Dial().Send("GATE", strconv.Itoa(i))
		<-g.entered
		expectServed(bystander)
	}
}

func TestAnEndlessScriptHoldsUpNobodyOnItsLoop(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t, oneLoop)
	c, bystander := srv.Dial(), srv.Dial()
	c.Expect(`"l"`, "FUNCTION", "LOAD", "#!lua name=l\nredis.register_function('f', function() while true do end end)")
	c.Send("FCALL", "f", "1", "k")
	bystander.Await(`["running_script" ["name" "f" …`, "FUNCTION", "STATS")
	expectServed(bystander)
	bystander.Expect("+OK", "FUNCTION", "KILL")
	c.ExpectNext("-ERR Script killed…")
	expectServed(c)
}

func TestASlowReaderHoldsUpNobodyOnItsLoop(t *testing.T) {
	t.Parallel()
	const gets = 64
	srv := testbed.Start(t, oneLoop)
	c, bystander := srv.Dial(), srv.Dial()
	value := strings.Repeat("x", 1<<20)
	c.Expect("+OK", "SET", "big", value)
	id := c.Do("CLIENT", "ID").Text
	for range gets {
		c.Send("GET", "big")
	}
	testbed.Eventually(t, "the server holds back its requests", func() bool {
		unsent, _ := strconv.Atoi(servertest.ClientField(bystander, id, "omem"))
		return unsent > 16<<20
	})
	expectServed(bystander)
	for range gets {
		if c.Receive().Text != value {
			t.Fatal("a reply differs")
		}
	}
}

// The watchdog would make up for a missing hand-off, but only after holding up the loop.
func TestWhatIsKnownToTakeLongLeavesItsLoopAtOnce(t *testing.T) {
	t.Parallel()
	nap := server.Plugins(plugins.Plugin{Name: "nap", Commands: []plugins.Command{{
		Name: "NAP", Arity: 1, Run: func(plugins.Call) (any, error) {
			time.Sleep(time.Millisecond / 2)
			return nil, nil
		},
	}}})
	for name, request := range map[string][]string{
		"a blocked client": {"BLPOP", "empty", "0.001"},
		"a wait for acks":  {"WAIT", "1", "1"},
		"all slots":        {"FLUSHDB"},
		"administration":   {"CONFIG", "GET", "port"},
		"a slow plugin":    {"NAP"},
		"a slow script":    {"EVAL", "for i = 1, 50000 do end", "1", "k"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := testbed.Start(t, oneLoop, nap, servertest.Unsynced).Dial()
			awaitHandOffs(t, c, func() { c.Do(request...) })
		})
	}
	t.Run("a long pipeline of quick requests", func(t *testing.T) {
		t.Parallel()
		const pipeline = 200
		c := testbed.Start(t, oneLoop, servertest.Unsynced).Dial()
		c.Expect("+OK", "SET", "k", strings.Repeat("x", 1<<20))
		requests := []byte(strings.Repeat("BITCOUNT k 0 99999\r\n", pipeline))
		awaitHandOffs(t, c, func() {
			if _, err := c.Write(requests); err != nil {
				t.Fatal(err)
			}
			for range pipeline {
				c.ExpectNext(":400000")
			}
		})
	})
	t.Run("a taken slot", func(t *testing.T) {
		t.Parallel()
		g, plugin := newGate()
		srv := testbed.Start(t, oneLoop, plugin)
		defer close(g.opened)
		srv.Dial().Send("GATE", "k")
		<-g.entered
		awaitHandOffs(t, srv.Dial(), func() { srv.Dial().Send("GET", "k") })
	})
}

// awaitHandOffs makes requests until many more have been handed off than its own INFO could account for.
func awaitHandOffs(t *testing.T, c *testbed.Client, request func()) {
	t.Helper()
	const requests = 20
	testbed.Eventually(t, "requests are handed off", func() bool {
		before := servertest.InfoFigure(c, "event_loop_handoffs")
		for range requests {
			request()
		}
		return servertest.InfoFigure(c, "event_loop_handoffs")-before > requests/2
	})
}

func TestQuickRequestsStayOnTheirLoop(t *testing.T) {
	t.Parallel()
	const requests = 20
	c := testbed.Start(t, oneLoop, servertest.Unsynced).Dial()
	testbed.Eventually(t, "requests are not handed off", func() bool {
		before := servertest.InfoFigure(c, "event_loop_handoffs")
		for range requests {
			expectServed(c)
		}
		return servertest.InfoFigure(c, "event_loop_handoffs")-before < requests/2
	})
}

func TestAPluginMayLeaveItsThreadLocked(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t, oneLoop, server.Plugins(plugins.Plugin{Name: "pin", Commands: []plugins.Command{{
		Name: "PIN", Arity: 1, Run: func(plugins.Call) (any, error) {
			runtime.LockOSThread()
			return plugins.OK, nil
		},
	}}})).Dial()
	c.Expect("+OK", "PIN")
	c.Expect("+OK", "EVAL", "redis.call('pin') return redis.call('pin')", "0")
	expectServed(c)
}

func TestEventLoopsSetsTheirNumber(t *testing.T) {
	t.Parallel()
	for _, count := range []string{"0", "3"} {
		c := testbed.Start(t, server.Set("event-loops", count)).Dial()
		expectServed(c)
		c.Expect(`…\nevent_loops:`+count+`\r…`, "INFO", "stats")
	}
}
