package scripting_test

import (
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/test/testbed"
)

// untilGo is a script that runs for as long as the test likes. It holds its keys,
// and takes no others, until someone sends ECHO. Only statistics show it others' work.
const untilGo = "while not redis.call('info', 'commandstats'):find('cmdstat_echo') do end "

func letGo(srv *testbed.Embedded) { srv.Dial().Do("ECHO", "go") }

func TestScriptsOnDifferentKeysRunInParallel(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t, server.Set("lua-time-limit", "0"))
	slow, c := srv.Dial(), srv.Dial()
	slow.Send("EVAL", "redis.call('set', KEYS[1], 1) "+untilGo+"return redis.call('incr', KEYS[1])", "1", "a")
	c.Await("…cmdstat_set:calls=1,…", "INFO", "commandstats")
	c.Expect(":1", "EVAL", "return redis.call('incr', KEYS[1])", "1", "b")
	c.Send("GET", "a")
	letGo(srv)
	slow.ExpectNext(":2")
	c.ExpectNext(`"2"`)
}

func TestRerunLeavesNoTraceButInTheStats(t *testing.T) {
	t.Parallel()
	var log testbed.Log
	srv := testbed.Start(t, server.Set("lua-time-limit", "0"), server.Logger(slog.New(slog.NewTextHandler(&log, nil))))
	holder, runner, listener, c := srv.Dial(), srv.Dial(), srv.Dial(), srv.Dial()
	listener.Do("SUBSCRIBE", "news")
	holder.Send("EVAL", "redis.call('set', KEYS[1], 10) "+untilGo, "1", "taken")
	c.Await("…cmdstat_set:calls=1,…", "INFO", "commandstats")

	// No pcall may hide from the server that the key was taken.
	sha := c.Do("SCRIPT", "LOAD", `redis.call('incr', KEYS[1]) redis.call('publish', 'news', 'once') redis.log(redis.LOG_WARNING, 'logged', 1)
		return select(2, pcall(redis.pcall, 'incr', 'taken'))`).Text
	runner.Do("MULTI")
	runner.Do("INCR", "before")
	runner.Do("EVALSHA", sha, "1", "own")
	runner.Send("EXEC")
	c.Await(fmt.Sprintf(`…["script" "%s" "calls" :0 "errors" :0 "reruns" :1 …`, sha), "SCRIPT", "STATS")
	c.Expect("[$nil $nil]", "MGET", "own", "before") // it waits without them

	letGo(srv)
	runner.ExpectNext("[:1 :11]")
	c.Expect(`["1" "1"]`, "MGET", "own", "before")
	c.Do("PUBLISH", "news", "end")
	listener.ExpectNext(`["message" "news" "once"]`)
	listener.ExpectNext(`["message" "news" "end"]`)
	if n := log.Count(`msg="logged 1"`); n != 1 {
		t.Errorf("the line was logged %d times", n)
	}
	c.Expect(fmt.Sprintf(`…["script" "%s" "calls" :1 "errors" :0 "reruns" :1 …`, sha), "SCRIPT", "STATS")
}

func TestRerunChecksTheWatchAgain(t *testing.T) {
	t.Parallel()
	srv := testbed.Start(t, server.Set("lua-time-limit", "0"))
	holder, runner, c := srv.Dial(), srv.Dial(), srv.Dial()
	holder.Send("EVAL", "redis.call('set', KEYS[1], 10) "+untilGo, "1", "taken")
	c.Await("…cmdstat_set:calls=1,…", "INFO", "commandstats")
	runner.Do("WATCH", "watched")
	runner.Do("MULTI")
	runner.Do("UNWATCH")
	runner.Do("EVAL", "return redis.call('incr', 'taken')", "0")
	runner.Send("EXEC")
	c.Await(`…"reruns" :1 …`, "SCRIPT", "STATS")
	c.Expect("+OK", "SET", "watched", "1")
	letGo(srv)
	runner.ExpectNext("*nil")
	c.Expect(`"10"`, "GET", "taken")
}

func TestStatsCountCallsErrorsAndTime(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t).Dial()
	sha := c.Do("SCRIPT", "LOAD", "for i = 1, 1e4 do end return redis.call('incrby', 'n', ARGV[1])").Text
	for _, arg := range []string{"1", "x", "2"} {
		c.Do("EVALSHA", sha, "0", arg)
	}
	stats := c.Do("SCRIPT", "STATS")
	if !stats.Fits(fmt.Sprintf(`[["script" "%s" "calls" :3 "errors" :1 "reruns" :0 "total_usec" :… "worst_usec" :…]]`, sha)) {
		t.Fatalf("got %s", stats)
	}
	if total, worst := stats.Items[0].Items[9].Int(), stats.Items[0].Items[11].Int(); worst <= 0 || worst >= total || 3*(worst+1) < total {
		t.Errorf("three calls took %d µs, and the worst %d µs", total, worst)
	}
}

func TestCacheIsBoundedButKeepsWhatWasLoaded(t *testing.T) {
	t.Parallel()
	const limit, scripts = 1000, 3000
	srv := testbed.Start(t)
	c := srv.Dial()
	pinned := c.Do("SCRIPT", "LOAD", "return 'pinned'").Text
	c.Do("EVAL", "return 'pinned later'", "0")
	later := c.Do("SCRIPT", "LOAD", "return 'pinned later'").Text
	c.Do("EVAL", "return 'in use'", "0")
	inUse := c.Do("EVAL", "return redis.sha1hex(ARGV[1])", "0", "return 'in use'").Text
	for i := range scripts {
		c.Send("EVAL", "return "+strconv.Itoa(i), "0")
		c.Send("EVALSHA", inUse, "0")
	}
	for i := range scripts {
		c.ExpectNext(":" + strconv.Itoa(i))
		c.ExpectNext(`"in use"`)
	}
	for range 2 {
		c.Expect(fmt.Sprintf(`…number_of_cached_scripts:%d\r…`, limit+2), "INFO", "memory")
		c.Expect("[:1 :1 :1]", "SCRIPT", "EXISTS", pinned, later, inUse)
		srv.Restart()
		c = srv.Dial()
	}
	c.Expect(`"pinned"`, "EVALSHA", pinned, "0")
	c.Expect("+OK", "SCRIPT", "FLUSH")
	srv.Restart()
	srv.Dial().Expect("[:0 :0 :0]", "SCRIPT", "EXISTS", pinned, later, inUse)
}

func TestCacheIsBoundedInBytesToo(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t, server.Set("appendfsync", "no")).Dial()
	for i := range 5 {
		c.Expect(":"+strconv.Itoa(i), "EVAL", fmt.Sprintf("return %d --%s", i, strings.Repeat("x", 10<<20)), "0")
	}
	c.Expect(`…number_of_cached_scripts:3\r…`, "INFO", "memory")
}

func TestNoRunSeesWhatAnEarlierOneDid(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t).Dial()
	c.Do("HSET", "h", "f", "v")
	c.Do("FUNCTION", "LOAD", "#!lua name=lib\nlocal n = 0\nredis.register_function('count', function() n = n + 1 return n end)")
	for range 20 {
		c.Expect(`["0.33333333333333" "f" :1 :0]`, "EVAL",
			`local seen = {cjson.encode(1/3), redis.call('hgetall', 'h')[1], #ARGV, #KEYS}
			cjson.encode_number_precision(2) redis.setresp(3) redis.call('select', 1) ARGV[2], KEYS[1] = 1, 1
			return seen`, "0", "arg")
		c.Expect(":1", "FCALL", "count", "0")
	}
}

func TestFunctionsAreStoredAndUndoneLikeData(t *testing.T) {
	t.Parallel()
	library := func(name string, result int) string {
		return fmt.Sprintf("#!lua name=%s\nredis.register_function('%[1]s', function() return %d end)", name, result)
	}
	srv := testbed.Start(t)
	c := srv.Dial()
	c.Do("FUNCTION", "LOAD", library("kept", 1))
	c.Do("FUNCTION", "LOAD", library("deleted", 1))
	c.Do("FUNCTION", "DELETE", "deleted")
	c.Do("MULTI", "ATOMIC")
	c.Do("FUNCTION", "LOAD", "REPLACE", library("kept", 2))
	c.Do("FUNCTION", "LOAD", library("undone", 1))
	c.Do("FCALL", "deleted", "0")
	c.Expect("-EXECABORT …command 3 (fcall) failed…", "EXEC")
	for range 2 {
		c.Expect(":1", "FCALL", "kept", "0")
		c.Expect(`…"libraries_count" :1 …`, "FUNCTION", "STATS")
		srv.Restart()
		c = srv.Dial()
	}
}

func TestATransactionSeesOneVersionOfAFunction(t *testing.T) {
	t.Parallel()
	const library = "#!lua name=lib\nredis.register_function('f', function() return %d end)"
	srv := testbed.Start(t, server.Set("lua-time-limit", "0"))
	runner, c := srv.Dial(), srv.Dial()
	c.Do("FUNCTION", "LOAD", fmt.Sprintf(library, 1))
	runner.Do("MULTI")
	runner.Do("FCALL", "f", "0")
	runner.Do("EVAL", untilGo, "1", "k")
	runner.Do("FCALL", "f", "0")
	runner.Send("EXEC")
	c.Await("…cmdstat_fcall:calls=1,…", "INFO", "commandstats")
	c.Do("FUNCTION", "LOAD", "REPLACE", fmt.Sprintf(library, 2))
	letGo(srv)
	runner.ExpectNext("[:2 $nil :2]") // it commits after the load
}

func TestFunctionDumpsGoToRedisAndBack(t *testing.T) {
	t.Parallel()
	ours, theirs := testbed.Start(t).Dial(), testbed.Dial(t, testbed.StartRedis(t))
	// Long enough for Redis to compress.
	ours.Do("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('f', function() return #'"+strings.Repeat("ab", 500)+"' end)")
	theirs.Expect("+OK", "FUNCTION", "RESTORE", ours.Do("FUNCTION", "DUMP").Text)
	theirs.Expect(":1000", "FCALL", "f", "0")

	dump := theirs.Do("FUNCTION", "DUMP").Text
	ours.Expect("-ERR Library lib already exists", "FUNCTION", "RESTORE", dump)
	ours.Expect("+OK", "FUNCTION", "RESTORE", dump, "REPLACE")
	ours.Do("FUNCTION", "LOAD", "REPLACE", "#!lua name=lib\nredis.register_function('g', function() end)")
	ours.Do("FUNCTION", "LOAD", "#!lua name=other\nredis.register_function('f', function() return 1 end)")
	ours.Expect("-ERR Function f already exists", "FUNCTION", "RESTORE", dump, "REPLACE")
	ours.Expect(":1", "FCALL", "f", "0")
	ours.Expect("+OK", "FUNCTION", "RESTORE", dump, "FLUSH")
	ours.Expect(theirs.Do("FUNCTION", "LIST", "WITHCODE").String(), "FUNCTION", "LIST", "WITHCODE")
}

func TestRedisCLIEvaluatesFilesAsEditorsSaveThem(t *testing.T) {
	t.Parallel()
	cli, srv := testbed.Require(t, "redis-cli"), testbed.Start(t)
	const source = "#!lua flags=no-writes\n-- a comment\nlocal text = [[a\nb]]\nreturn {KEYS[1], ARGV[1], #text, select(2, pcall(function() error('here') end))}\n"
	for name, text := range map[string]string{
		"plain": source,
		"CRLF":  strings.ReplaceAll(source, "\n", "\r\n"),
		"BOM":   "\ufeff" + source,
	} {
		path := filepath.Join(t.TempDir(), "script.lua")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		out, err := exec.CommandContext(t.Context(), cli, "-u", "redis://"+srv.Addr, "--eval", path, "key", ",", "arg").CombinedOutput()
		if want := "key\narg\n3\nuser_script:5: here\n"; err != nil || string(out) != want {
			t.Errorf("%s: got %q, %v; want %q", name, out, err, want)
		}
	}
}

func TestThereIsNoDebugger(t *testing.T) {
	t.Parallel()
	testbed.Start(t).Dial().Expect("-ERR Moonsett does not support the Lua debugger", "SCRIPT", "DEBUG", "YES")
}
