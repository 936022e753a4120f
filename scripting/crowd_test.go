package scripting_test

import (
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/test/testbed"
)

// crowd has n clients start a script, each on a slot of its own.
func crowd(dial func() *testbed.Client, n int, source string) []*testbed.Client {
	clients := make([]*testbed.Client, n)
	for i := range clients {
		clients[i] = dial()
	}
	for i, c := range clients {
		c.Send("EVAL", source, "1", "crowd:"+strconv.Itoa(i))
	}
	return clients
}

func expectAll(clients []*testbed.Client, want string) {
	for _, c := range clients {
		c.ExpectNext(want)
	}
}

func awaitPings(c *testbed.Client, n int) {
	c.Await(fmt.Sprintf("…cmdstat_ping:calls=%d,…", n), "INFO", "commandstats")
}

// awaitReruns waits until the only script has been rerun at least n times.
func awaitReruns(t *testing.T, c *testbed.Client, n int64) {
	t.Helper()
	testbed.Eventually(t, "scripts wait for memory", func() bool {
		stats := c.Do("SCRIPT", "STATS").Items
		return len(stats) > 0 && stats[0].Items[7].Int() >= n
	})
}

func startOnTwoCores(t *testing.T, args ...string) *testbed.Binary {
	t.Helper()
	t.Setenv("GOMAXPROCS", "2")
	return testbed.Launch{NoRace: true}.Start(t, args...)
}

func TestEndlessScriptsDoNotHoldUpQuickOnes(t *testing.T) {
	srv := testbed.Start(t, server.Set("lua-time-limit", "0"))
	c, n := srv.Dial(), runtime.GOMAXPROCS(0)+24
	c.Do("PLUGIN", "LOAD", `#!lua name=p
		redis.register_command{name='nested', arity=1, callback=function() return redis.call('ping') end}`)
	endless := crowd(srv.Dial, n, "redis.call('nested') "+untilGo+"return 1")
	awaitPings(c, n)
	c.Expect(":1", "EVAL", "return redis.call('incr', KEYS[1])", "1", "quick")
	letGo(srv)
	expectAll(endless, ":1")
}

func TestShutdownReachesScriptsThatWait(t *testing.T) {
	srv := startOnTwoCores(t, "--lua-time-limit", "0", "--lua-memory-limit", "8mb")
	c := srv.Dial()
	crowd(srv.Dial, 100, "redis.call('set', KEYS[1], 1) local s = string.rep('x', 3e6) "+spin)
	awaitReruns(t, c, 10)
	c.Send("SHUTDOWN", "NOSAVE")
	if status := srv.Wait(); status != 0 {
		t.Errorf("exit status %d", status)
	}
	srv.Restart()
	srv.Dial().Expect(":0", "DBSIZE")
}

// startShortOfMemory starts a server on which only one script at a time can have a string of 20 MB.
// It returns clients to hold that memory, to wait for it, and to watch.
func startShortOfMemory(t *testing.T) (srv *testbed.Embedded, holder, waiter, c *testbed.Client) {
	t.Helper()
	srv = testbed.Start(t, server.Set("lua-time-limit", "0"), server.Set("lua-memory-limit", "32mb"))
	return srv, srv.Dial(), srv.Dial(), srv.Dial()
}

// holdMemory starts a script that makes such a string, s, and goes on with rest. It returns once
// the string is made.
func holdMemory(holder, c *testbed.Client, rest string, keys ...string) {
	source := "local s = string.rep('x', 2e7) redis.call('ping') " + rest
	holder.Send(append([]string{"EVAL", source, strconv.Itoa(len(keys))}, keys...)...)
	awaitPings(c, 1)
}

func TestAScriptThatWaitsForMemoryHoldsOnlyItsSlots(t *testing.T) {
	t.Parallel()
	for name, grow := range map[string]string{
		"itself":      "local s = string.rep('x', 2e7)",
		"in a plugin": "redis.pcall('grow')",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv, holder, waiter, c := startShortOfMemory(t)
			c.Do("PLUGIN", "LOAD", `#!lua name=p
				redis.register_command{name='grow', arity=1, callback=function() return #string.rep('x', 2e7) end}`)
			holdMemory(holder, c, untilGo+"return #s", "a")
			sha := c.Do("SCRIPT", "LOAD", "redis.call('incr', KEYS[1]) "+grow+" return redis.call('get', KEYS[1])").Text
			waiter.Do("MULTI")
			waiter.Do("INCR", "b")
			waiter.Do("EVALSHA", sha, "1", "b")
			waiter.Send("EXEC")
			c.Await(fmt.Sprintf(`…["script" "%s" "calls" :0 "errors" :0 "reruns" :1 …`, sha), "SCRIPT", "STATS")
			c.Expect(":1", "EVAL", "return redis.call('incr', KEYS[1])", "1", "c")
			letGo(srv)
			holder.ExpectNext(":20000000")
			waiter.ExpectNext(`[:1 "2"]`)
			c.Expect("…cmdstat_incr:calls=4,…", "INFO", "commandstats") // only the script ran again
		})
	}
}

func TestAScriptWithAllSlotsSharesTheMemoryLimit(t *testing.T) {
	t.Parallel()
	for name, work := range map[string]string{
		"it grows":                      "local s = string.rep('x', 2e7)",
		"it does what cannot be undone": "redis.pcall('slowlog', 'reset') local s = string.rep('x', 2e7)",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			srv, holder, waiter, c := startShortOfMemory(t)
			sha := c.Do("SCRIPT", "LOAD", "redis.call('dbsize') "+work+" return #s").Text
			holdMemory(holder, c, untilGo+"return #s")
			waiter.Send("EVALSHA", sha, "0")
			c.Await(fmt.Sprintf(`…["script" "%s" "calls" :0 "errors" :0 "reruns" :2 …`, sha), "SCRIPT", "STATS")
			letGo(srv)
			expectAll([]*testbed.Client{holder, waiter}, ":20000000")
			if stats := c.Do("INFO", "commandstats").Text; strings.Contains(stats, "reset:calls=2") {
				t.Errorf("the command ran twice: %s", stats)
			}
		})
	}
}

func TestAScriptThatWaitsForAnOverdueOnesMemoryIsBusyToo(t *testing.T) {
	_, holder, waiter, c := startShortOfMemory(t)
	holdMemory(holder, c, spin, "a")
	waiter.Send("EVAL", "return #string.rep('x', 2e7)", "1", "b")
	c.Await(`…"reruns" :1 …`, "SCRIPT", "STATS")
	c.Expect("+OK", "CONFIG", "SET", "lua-time-limit", "10")
	c.Expect(busy, "GET", "b")
	c.Expect("+OK", "CONFIG", "SET", "lua-time-limit", "0")
	c.Expect("+OK", "SCRIPT", "KILL")
	holder.ExpectNext(killed)
	waiter.ExpectNext(":20000000")
	c.Expect("$nil", "GET", "b")
}

func TestGarbageTakesNoShareOfTheMemoryLimit(t *testing.T) {
	t.Parallel()
	srv, runner, _, c := startShortOfMemory(t)
	runner.Send("EVAL", "for i = 1, 300 do string.rep('x', 1e5) end redis.call('ping') "+untilGo+"return 1", "1", "a")
	awaitPings(c, 1)
	c.Expect(":20000000", "EVAL", "return #string.rep('x', 2e7)", "1", "b")
	letGo(srv)
	runner.ExpectNext(":1")
}

func TestACrowdOnOneUndeclaredKeyGetsNoError(t *testing.T) {
	const clients, calls = 900, 5
	srv := startOnTwoCores(t)
	all := make([]*testbed.Client, clients)
	for i := range all {
		all[i] = srv.Dial()
	}
	for range calls {
		for _, c := range all {
			c.Send("EVAL", "return redis.call('incr', 'hot')", "0")
		}
		expectAll(all, ":…")
	}
	srv.Dial().Expect(fmt.Sprintf(`"%d"`, clients*calls), "GET", "hot")
}

// A new VM is over a thousand objects. The race detector would have the pool drop VMs at random.
func TestARerunNeedsNoNewVM(t *testing.T) {
	t.Parallel()
	const calls = 200
	port := testbed.SparePort(t)
	c := testbed.Launch{NoRace: true}.Start(t, "--metrics-port", port).Dial()
	before := allocatedObjects(t, port)
	for range calls {
		c.Expect("[]", "EVAL", "return redis.call('keys', '*')", "0")
	}
	objects := (allocatedObjects(t, port) - before) / calls
	c.Expect(fmt.Sprintf(`…"reruns" :%d …`, calls), "SCRIPT", "STATS")
	if objects > 300 {
		t.Errorf("a script that is rerun allocates %v objects", objects)
	}
}

// allocatedObjects returns how many a server has allocated so far, by its metrics.
func allocatedObjects(t *testing.T, port string) (count float64) {
	t.Helper()
	_, text := testbed.Get(t, port, "/metrics")
	_, rest, _ := strings.Cut(text, "\ngo_memstats_mallocs_total ")
	if _, err := fmt.Sscan(rest, &count); err != nil {
		t.Fatal(err)
	}
	return count
}
