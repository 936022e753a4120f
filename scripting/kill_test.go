package scripting_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/test/testbed"
)

const (
	spin         = "while true do end"
	writeAndSpin = "redis.call('set', KEYS[1], 'dirty') redis.call('rpush', KEYS[1]..':undeclared', 1) " + spin

	busy   = "-BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
	killed = "-ERR Script killed by user with SCRIPT KILL...…"
)

func startImpatient(t *testing.T) *testbed.Embedded {
	t.Helper()
	return testbed.Start(t, server.Set("lua-time-limit", "10"))
}

// overdue starts a script on one key, and returns once it is past the time limit.
func overdue(srv *testbed.Embedded, source, key string) *testbed.Client {
	runner := srv.Dial()
	runner.Send("EVAL", source, "1", key)
	srv.Dial().Await(busy, "EXISTS", key)
	return runner
}

func TestOverdueScriptHoldsUpOnlyItsOwnKeys(t *testing.T) {
	srv := startImpatient(t)
	runner, c := overdue(srv, spin, "b"), srv.Dial()

	c.Expect(busy, "MSET", "a", "1", "b", "1")
	c.Expect(busy, "GET", "{b}same-slot")
	c.Expect(busy, "EVAL", "return redis.call('get', 'b')", "0")
	c.Expect(busy, "KEYS", "*")
	c.Expect("+OK", "SET", "a", "1")
	c.Expect(":2", "EVAL", "return redis.call('incr', KEYS[1])", "1", "a")
	c.Expect("+PONG", "PING")
	c.Expect(":1", "DBSIZE")
	c.Expect(`"lib"`, "FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('f', function() end)")
	c.Expect("+OK", "MULTI")
	c.Expect("+QUEUED", "INCR", "a")
	c.Expect("+QUEUED", "INCR", "b")
	c.Expect("-EXECABORT Transaction discarded because of: "+busy[1:], "EXEC")

	c.Expect("+OK", "SCRIPT", "KILL")
	runner.ExpectNext(killed)
	c.Expect(`["2" $nil]`, "MGET", "a", "b")
	runner.Expect(":1", "EVAL", "return 1", "0")
}

func TestOverdueScriptWithNoKeysOrAllHoldsUpEverything(t *testing.T) {
	for name, args := range map[string][]string{
		"no keys":  {spin, "0"},
		"all keys": {"redis.call('dbsize') " + spin, "1", "k"},
	} {
		t.Run(name, func(t *testing.T) {
			srv := startImpatient(t)
			runner, c := srv.Dial(), srv.Dial()
			runner.Send(append([]string{"EVAL"}, args...)...)
			c.Await(busy, "PING")
			c.Expect(busy, "SHUTDOWN")
			c.Expect("+OK", "SCRIPT", "KILL")
			runner.ExpectNext(killed)
			c.Expect("+PONG", "PING")
		})
	}
}

func TestOnlyForceKillsAScriptThatHasWritten(t *testing.T) {
	srv := startImpatient(t)
	c := srv.Dial()
	c.Expect("+OK", "SET", "k", "clean")
	runner := overdue(srv, writeAndSpin, "k")
	c.Await(busy, "EXISTS", "k:undeclared")

	c.Expect("-UNKILLABLE …SCRIPT KILL FORCE.", "SCRIPT", "KILL")
	c.Expect(busy, "FUNCTION", "KILL", "FORCE")
	c.Expect("+OK", "SCRIPT", "KILL", "FORCE")
	runner.ExpectNext(killed)
	c.Expect(`["clean" $nil]`, "MGET", "k", "k:undeclared")
	c.Expect("-NOTBUSY …", "SCRIPT", "KILL", "FORCE")

	srv.Restart()
	srv.Dial().Expect(`["k"]`, "KEYS", "*")
}

func TestFunctionKillForceUndoesAFunction(t *testing.T) {
	srv := startImpatient(t)
	runner, c := srv.Dial(), srv.Dial()
	c.Do("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('f', function(KEYS) "+writeAndSpin+" end)")
	runner.Send("FCALL", "f", "1", "k")
	c.Await("-BUSY …FUNCTION KILL…", "EXISTS", "k:undeclared")

	c.Expect(`["running_script" ["name" "f" "command" ["FCALL" "f" "1" "k"] "duration_ms" :…`, "FUNCTION", "STATS")
	c.Expect("-UNKILLABLE …FUNCTION KILL FORCE.", "FUNCTION", "KILL")
	c.Expect("+OK", "FUNCTION", "KILL", "FORCE")
	runner.ExpectNext(killed)
	c.Expect(":0", "DBSIZE")
}

func TestKillInsideATransactionUndoesOnlyTheScript(t *testing.T) {
	srv := testbed.Start(t, server.Set("lua-kill-after", "20"))
	c := srv.Dial()
	c.Do("MULTI")
	c.Do("SET", "k", "before")
	c.Do("EVAL", writeAndSpin, "1", "k")
	c.Do("GET", "k")
	c.Expect(`[+OK -ERR Script stopped and undone, because it ran for longer than lua-kill-after.… "before"]`, "EXEC")
	c.Expect(`["k"]`, "KEYS", "*")
}

func TestKillTakesAllOverdueScriptsThatItMay(t *testing.T) {
	srv := startImpatient(t)
	first, second, writer := overdue(srv, spin, "a"), overdue(srv, spin, "b"), overdue(srv, writeAndSpin, "c")
	c := srv.Dial()
	c.Await(busy, "EXISTS", "c:undeclared")
	c.Expect("+OK", "SCRIPT", "KILL")
	first.ExpectNext(killed)
	second.ExpectNext(killed)
	c.Expect("-UNKILLABLE …", "SCRIPT", "KILL")
	c.Expect("+OK", "SCRIPT", "KILL", "FORCE")
	writer.ExpectNext(killed)
}

func TestKillTakesTheOldestIfNoneIsOverdue(t *testing.T) {
	srv := testbed.Start(t, server.Set("lua-time-limit", "0"))
	older, younger, c := srv.Dial(), srv.Dial(), srv.Dial()
	c.Do("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('f', function() redis.call('ping') "+spin+" end)")
	for i, runner := range []*testbed.Client{older, younger} {
		runner.Send("FCALL", "f", "1", strconv.Itoa(i))
		c.Await(fmt.Sprintf("…cmdstat_ping:calls=%d,…", i+1), "INFO", "commandstats")
	}
	c.Expect("+OK", "FUNCTION", "KILL")
	older.ExpectNext(killed)
	c.Expect(`…["FCALL" "f" "1" "1"]…`, "FUNCTION", "STATS")
	c.Expect("+OK", "FUNCTION", "KILL")
	younger.ExpectNext(killed)
}

// None of these would end by itself in the time that a test has.
func TestKillReachesEverywhere(t *testing.T) {
	srv := startImpatient(t)
	for name, source := range map[string]string{
		"pattern":    "string.find(string.rep('a', 100), string.rep('a-', 50)..'b')",
		"sort":       "local t = {} for i = 1, 1e5 do t[i] = -i end while true do table.sort(t) end",
		"comparator": "table.sort({1, 2, 3}, function() " + spin + " end)",
		"pcall":      "while true do pcall(function() " + spin + " end) end",
		"xpcall":     "while true do xpcall(error, function() " + spin + " end) end",
		"coroutine":  "while true do coroutine.resume(coroutine.create(function() " + spin + " end)) end",
		"commands":   "while true do redis.pcall('ping') end",
	} {
		t.Log(name)
		runner := overdue(srv, source, "k")
		srv.Dial().Expect("+OK", "SCRIPT", "KILL")
		runner.ExpectNext(killed)
	}
}

func TestShutdownNoSaveKeepsNothingOfARunningTransaction(t *testing.T) {
	srv := testbed.StartBinary(t, "--lua-time-limit", "10")
	runner, c := srv.Dial(), srv.Dial()
	c.Expect("+OK", "SET", "k", "clean")
	runner.Do("MULTI")
	runner.Do("SET", "earlier", "1")
	runner.Do("EVAL", writeAndSpin, "1", "k")
	runner.Send("EXEC")
	c.Await(busy, "EXISTS", "k:undeclared")

	c.Send("SHUTDOWN", "NOSAVE")
	if status := srv.Wait(); status != 0 {
		t.Errorf("exit status %d", status)
	}
	runner.ExpectNext("-EXECABORT …shutting down…")
	srv.Restart()
	srv.Dial().Expect(`["clean" $nil $nil]`, "MGET", "k", "k:undeclared", "earlier")
}

func TestAScriptOverTheMemoryLimitIsUndone(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t, server.Set("lua-time-limit", "0"), server.Set("lua-memory-limit", "4mb")).Dial()
	for _, greedy := range []string{
		"local s = 'x' while true do s = s..s end",
		"while true do redis.call('incr', 'n') end",
		"local t = {string.rep('x', 1000)} for i = 1, 60 do t = {t, t} end return t",
	} {
		c.Expect("-ERR Script stopped and undone, because it exceeded lua-memory-limit.…", "EVAL", "redis.call('set', 'dirty', 1) "+greedy, "0")
		c.Expect(":0", "DBSIZE")
	}
}

func TestATransactionThatKeepsTooMuchToUndoIsUndone(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t, server.Set("client-query-buffer-limit", "10mb")).Dial()
	c.Do("MULTI")
	c.Do("SET", "written", "1")
	for range 25 {
		c.Do("SETRANGE", "k", "2000000", "x")
		c.Do("DEL", "k")
	}
	c.Expect("-EXECABORT …more memory…", "EXEC")
	c.Expect(":0", "DBSIZE")
}

// The second script makes the transaction start again, with every slot.
func TestAKilledScriptDoesNotRunAgainInARerun(t *testing.T) {
	const endless = "redis.call('ping') " + spin
	for _, tt := range []struct{ request, kill []string }{
		{[]string{"EVAL", endless, "1", "k"}, []string{"SCRIPT", "KILL"}},
		{[]string{"EVAL", "redis.call('set', 'k', 1) " + endless, "1", "k"}, []string{"SCRIPT", "KILL", "FORCE"}},
		{[]string{"FCALL", "f", "1", "k"}, []string{"FUNCTION", "KILL"}},
		{[]string{"EVAL", endless, "1", "k"}, []string{"CONFIG", "SET", "lua-kill-after", "200"}},
	} {
		t.Run(strings.Join(tt.kill, " "), func(t *testing.T) {
			srv := testbed.Start(t, server.Set("lua-time-limit", "0"))
			runner, c := srv.Dial(), srv.Dial()
			c.Do("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('f', function() "+endless+" end)")
			runner.Do("MULTI")
			runner.Do(tt.request...)
			runner.Do("EVAL", "return redis.call('dbsize')", "0")
			runner.Send("EXEC")
			awaitPings(c, 1)
			c.Expect("+OK", tt.kill...)
			runner.ExpectNext("[-ERR Script … :0]")
			c.Expect("…cmdstat_ping:calls=1,…", "INFO", "commandstats")
			runner.Expect("+OK", "CONFIG", "SET", "lua-kill-after", "0")
			runner.Expect(":1", "EVAL", "return 1", "0")
		})
	}
}

func TestKillSparesQuickScripts(t *testing.T) {
	const quick = 50 * time.Millisecond
	srv := testbed.Start(t)
	runner, c := srv.Dial(), srv.Dial()
	for i := range 20 {
		start := time.Now()
		runner.Send("EVAL", "redis.call('ping') for i = 1, 2e5 do end return 1", "1", "k")
		awaitPings(c, i+1)
		answer, reply := c.Do("SCRIPT", "KILL"), runner.Receive()
		// On a slow machine the script may not be quick.
		if took := time.Since(start); took < quick && (!answer.Fits("-NOTBUSY …") || !reply.Fits(":1")) {
			t.Fatalf("SCRIPT KILL got %s, and a script of %v got %s", answer, took, reply)
		}
	}
}
