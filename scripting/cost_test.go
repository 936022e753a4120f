package scripting_test

import (
	"fmt"
	"runtime"
	"testing"

	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/test/testbed"
)

// allocated returns the bytes that the process allocates while fn runs.
func allocated(fn func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	fn()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestALoadCostsLittleMoreBesideManyOthers(t *testing.T) {
	for _, tt := range []struct {
		command, source string
		others          int
	}{
		{"PLUGIN", "#!lua name=p%d\nredis.register_command{name='p%[1]d.get', arity=1, callback=function() return %[1]d end}", 300},
		{"FUNCTION", "#!lua name=l%d\nfor i = 1, 20 do redis.register_function('f%[1]d_' .. i, function() end) end", 500},
	} {
		c, loaded := testbed.Start(t, server.Set("appendfsync", "no")).Dial(), 0
		// The least is taken, since the store allocates now and then as well.
		load := func(n int) uint64 {
			least := ^uint64(0)
			for range n {
				loaded++
				least = min(least, allocated(func() { c.Expect(`"…"`, tt.command, "LOAD", fmt.Sprintf(tt.source, loaded)) }))
			}
			return least
		}
		first := load(10)
		load(tt.others)
		if last := load(10); last > first+100<<10 {
			t.Errorf("%s LOAD allocates %d bytes at first, and %d beside %d others", tt.command, first, last, tt.others)
		}
	}
}

func TestMemoryOfLibrariesFollowsTheirChanges(t *testing.T) {
	c := testbed.Start(t).Dial()
	source := func(name, code string) string {
		return fmt.Sprintf("#!lua name=%s\nredis.register_function('%[1]s', function() %s end)", name, code)
	}
	expect := func(bytes int) {
		t.Helper()
		c.Expect(fmt.Sprintf(`…"lua.caches" :%d …`, bytes), "MEMORY", "STATS")
	}
	a, longer, b := source("a", ""), source("a", "return 1"), source("b", "")
	c.Expect(`"a"`, "FUNCTION", "LOAD", a)
	c.Expect(`"b"`, "FUNCTION", "LOAD", b)
	c.Expect("-ERR Library 'a' already exists", "FUNCTION", "LOAD", longer)
	expect(len(a) + len(b))
	c.Expect(`"a"`, "FUNCTION", "LOAD", "REPLACE", longer)
	c.Expect("+OK", "FUNCTION", "DELETE", "b")
	expect(len(longer))
	c.Expect("+OK", "FUNCTION", "FLUSH")
	expect(0)
}
