//go:build long

package scripting_test

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

// startWithinFourGB starts a server whose address space is capped, and whose scripts have no time limit.
func startWithinFourGB(t *testing.T) *testbed.Binary {
	t.Helper()
	const fourGB = "--as=4294967296"
	return testbed.Launch{NoRace: true, Wrapper: []string{testbed.Require(t, "prlimit"), fourGB}}.Start(t, "--lua-time-limit", "0")
}

// The limit is fifteen times what the script takes alone, and the crowd takes longer than that.
func TestTimeLimitsCountOnlyAScriptsOwnTime(t *testing.T) {
	const source = "for i = 1, 5e5 do end return 1"
	srv := startOnTwoCores(t)
	c, start := srv.Dial(), time.Now()
	for range 3 {
		c.Expect(":1", "EVAL", source, "0")
	}
	limit := strconv.FormatInt(5*time.Since(start).Milliseconds()+100, 10)
	c.Expect("+OK", "CONFIG", "SET", "lua-kill-after", limit, "busy-reply-threshold", limit)
	expectAll(crowd(srv.Dial, 200, source), ":1")
	c.Expect("-ERR …lua-kill-after…", "EVAL", spin, "0")
}

func TestACrowdKeepsTheMemoryLimit(t *testing.T) {
	const hold = "redis.call('incr', KEYS[1]) local t = {} for i = 1, 6 do t[i] = string.rep('x', 1e6) end "
	srv := startWithinFourGB(t)
	c := srv.Dial()
	slow := crowd(srv.Dial, 500, hold+untilGo+"return redis.call('get', KEYS[1])")
	awaitReruns(t, c, 400)
	c.Expect(":100000", "EVAL", "return #string.rep('x', 1e5)", "1", "small")
	c.Do("ECHO", "go")
	expectAll(slow, `"1"`)
	expectAll(crowd(srv.Dial, 500, hold+"return redis.call('get', KEYS[1])"), `"2"`)
}

func TestGreedyScriptsFailAndAreUndoneUnderACapOnMemory(t *testing.T) {
	srv := startWithinFourGB(t)
	c := srv.Dial()
	const overLimit = "-ERR Script stopped and undone, because it exceeded lua-memory-limit.…"
	for _, tt := range []struct{ source, want string }{
		{"local s = 'x' while true do s = s..s end", overLimit},
		{"return string.rep('x', 2^31 - 1)", overLimit},
		{"local t = {} for i = 1, 1e10 do t[i] = i end", overLimit},
		{"local t while true do t = {t} end", overLimit},
		{"local all = {} for i = 1, 1e10 do local t = {} t[67000000] = 1 all[i] = t end", overLimit},
		{"local t = {string.rep('x', 1000)} for i = 1, 60 do t = {t, t} end return t", overLimit},
		{"for i = 1, 1e10 do redis.call('setrange', i, 3e7, 'x') redis.call('del', i) end", overLimit},
		{"for i = 1, 1e10 do redis.call('incr', 'n') end", overLimit},
		{"local s, t = string.rep('x', 1e7), {} for i = 1, 500 do t[i] = s end redis.call('rpush', 'l', unpack(t))", overLimit},
		{"local s = string.rep('x', 1e7) for i = 1, 500 do redis.call('publish', 'c', s..i) end", overLimit},
		{"local function f() coroutine.wrap(f)() end f()", "-ERR …"},
		{"local function f() return 1 + f() end f()", "-ERR …stack overflow…"},
		{"assert(loadstring('return '..string.rep('{', 2e6)))", "-ERR …"},
		{"cjson.decode_max_depth(2^30) cjson.decode(string.rep('[', 2e6))", "-ERR …"},
		{"cmsgpack.unpack('\\219\\255\\255\\255\\255')", "-ERR …"},
		{"local t = {} t[1], t[2] = t, t return t", "-ERR reached lua stack limit"},
	} {
		// Only a script that is stopped is undone unasked.
		shebang := "#!lua flags=atomic\n"
		if tt.want == overLimit {
			shebang = ""
		}
		c.Expect(tt.want, "EVAL", shebang+"redis.call('set', 'dirty', 1) "+tt.source, "0")
		c.Expect(":0", "DBSIZE")
	}
	c.Expect("-ERR Error compiling script…", "EVAL", "return "+strings.Repeat("(", 2e6), "0")
	c.Expect(":1", "EVAL", "for i = 1, 2000 do local garbage = string.rep('x', 1e6) end return 1", "0")

	// A small value must not keep alive the large one that it was cut from.
	for i := range 150 {
		c.Expect("+OK", "EVAL", "return redis.call('set', KEYS[1], (string.rep('x', 3e7)..KEYS[1]):sub(1, 9))", "1", strconv.Itoa(i))
	}

	// Each of these fits, but not all at once.
	var crowd []*testbed.Client
	for i := range 10 {
		crowd = append(crowd, srv.Dial())
		crowd[i].Send("EVAL", "local t = {} for i = 1, 400 do t[i] = string.rep('x', 1e6)..i end return #t", "1", strconv.Itoa(i))
	}
	for _, client := range crowd {
		client.ExpectNext(":400")
	}
}

func TestATransactionWhoseReplyIsTooLargeIsUndone(t *testing.T) {
	c := testbed.Launch{NoRace: true}.Start(t, "--appendonly", "no", "--save", "").Dial()
	c.Do("SET", "big", strings.Repeat("x", 50<<20))
	c.Do("MULTI")
	c.Do("SET", "written", "1")
	c.Do(append([]string{"MGET"}, slices.Repeat([]string{"big"}, 25)...)...)
	c.Do("INCR", "big")
	c.Expect("-EXECABORT …too large…", "EXEC")
	c.Expect(":0", "EXISTS", "written")
}
