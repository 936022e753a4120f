package lualib_test

import (
	"errors"
	"maps"
	"runtime"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
	"github.com/moonsett/moonsett/test/testbed"
)

// allocated returns how many bytes the process has allocated so far.
func allocated() uint64 {
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return stats.TotalAlloc
}

func TestDeclaredSizesAllocateNothing(t *testing.T) {
	for source, want := range map[string]string{
		`cmsgpack.unpack('\219\255\255\255\255')`:              "Missing bytes in input.",
		`cmsgpack.unpack(('\221\255\255\255\255'):rep(100))`:   "Missing bytes in input.",
		`cmsgpack.unpack(('\223\255\255\255\255\1'):rep(100))`: "Missing bytes in input.",
		`cmsgpack.unpack('\129\206\3\255\0\0\1')`:              "{67043328=1}",
		`struct.pack('c2000000000', 'a')`:                      "string too short",
		`struct.unpack('c2000000000', 'a')`:                    "data string too short",
		`struct.unpack('Ic0', '\255\255\255\127')`:             "data string too short",
		`#struct.pack('!1073741824bi32', 1, 2)`:                "64",
	} {
		run, before := moonsett(t), allocated()
		got := run(source)
		if bytes := allocated() - before; bytes > 1<<20 || !strings.Contains(got, want) {
			t.Errorf("%s allocated %d bytes and gave %s, want %s", source, bytes, got, want)
		}
	}
}

// Each of these ends with a call that would write gigabytes.
var endless = map[string]string{
	"doubled table": `local t = {} for i = 1, 40 do t = {t, t} end return pcall(cjson.encode, t)`,
	"doubled map":   `local t = {} for i = 1, 40 do t = {a = t, b = t} end return pcall(cjson.encode, t)`,
	"wide cycle":    `local t = {} for i = 1, 50 do t[i] = t end return pcall(cmsgpack.pack, t)`,
	"cyclic keys":   `local t = {} for i = 1, 50 do t[{t}] = t end return pcall(cmsgpack.pack, t)`,
	"holes": `local t = {[2^31 - 1] = 1} cjson.encode_sparse_array(false, 0)
		return pcall(cjson.encode, {t, t, t, t, t, t, t, t})`,
}

func TestLargeResultsMeetTheMemoryLimit(t *testing.T) {
	const limit = 1 << 20
	sources := map[string]string{
		"escapes":      `return pcall(cjson.encode, ('\1'):rep(3e5))`,
		"JSON arrays":  `return pcall(cjson.decode, '[' .. ('[],'):rep(1e5))`,
		"JSON objects": `return pcall(cjson.decode, '[' .. ('{"":0},'):rep(5e3))`,
		"packed maps":  `return pcall(cmsgpack.unpack, '\221\255\255\255\255' .. ('\128'):rep(2e5))`,
		"number keys":  `return pcall(cmsgpack.unpack, ('\129\127\1'):rep(7000))`,
		"one string, often": `local s, t = ('a'):rep(1e5), {} for i = 1, 1000 do t[i] = s end
			return pcall(struct.pack, ('s'):rep(1000), unpack(t))`,
	}
	maps.Copy(sources, endless)
	for name, source := range sources {
		m := newMachine()
		m.SetMemoryLimit(limit)
		fn, before := m.load(t, source), allocated()
		_, err := m.run(fn)
		if bytes := allocated() - before; !errors.Is(err, lua51.ErrMemory) || bytes > 32*limit {
			t.Errorf("%s: got %v after %d bytes", name, err, bytes)
		}
	}
}

func TestInterruptReachesIntoACall(t *testing.T) {
	killed := errors.New("killed")
	for name, source := range endless {
		m, done := newMachine(), make(chan error, 1)
		fn, before := m.load(t, source), allocated()
		go func() {
			_, err := m.Call(fn)
			done <- err
		}()
		// Only the last call allocates so much.
		testbed.Eventually(t, name+" is under way", func() bool { return allocated()-before > 2<<20 })
		m.Interrupt(killed)
		if err := <-done; !errors.Is(err, killed) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
