package lua51_test

import (
	"slices"
	"testing"
	"time"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
)

const tokenBucket = `
local key = KEYS[1] .. ':bucket'
local rate, capacity = tonumber(ARGV[1]), tonumber(ARGV[2])
local now, wanted = tonumber(ARGV[3]), tonumber(ARGV[4])
local ttl = math.floor(capacity / rate * 2)
local state = redis.call('HMGET', key, 'tokens', 'time')
local tokens = tonumber(state[1]) or capacity
local last = tonumber(state[2]) or 0
tokens = math.min(capacity, tokens + math.max(0, now - last) * rate)
local allowed = tokens >= wanted
if allowed then
  tokens = tokens - wanted
end
redis.call('HSET', key, 'tokens', tokens, 'time', now)
redis.call('EXPIRE', key, ttl)
return {allowed and 1 or 0, tokens, tostring(now % 1000)}`

func list(L *lua.LState, items ...string) *lua.LTable {
	t := L.CreateTable(len(items), 0)
	for _, item := range items {
		t.Append(lua.LString(item))
	}
	return t
}

func stubRedis(L *lua.LState) *lua.LTable {
	return L.SetFuncs(L.NewTable(), map[string]lua.LGFunction{"call": func(L *lua.LState) int {
		if L.Get(1) == lua.LString("HMGET") {
			L.Push(list(L, "41.5", "1700000000"))
		} else {
			L.Push(lua.LNumber(1))
		}
		return 1
	}})
}

func setArguments(L *lua.LState, set func(string, lua.LValue)) {
	set("KEYS", list(L, "user:42"))
	set("ARGV", list(L, "10", "100", "1700000002", "1"))
}

// BenchmarkTokenBucket shows what the mends cost, as the median ratio of their time to
// that of stock gopher-lua. The two take turns, since a machine's speed drifts.
func BenchmarkTokenBucket(b *testing.B) {
	const runsPerTurn = 200
	runs := [2]func() error{stockTokenBucket(b), mendedTokenBucket(b)}
	var ratios []float64
	for b.Loop() {
		var took [2]time.Duration
		for i := range runs {
			side, start := (i+len(ratios))%2, time.Now()
			for range runsPerTurn {
				if err := runs[side](); err != nil {
					b.Fatal(err)
				}
			}
			took[side] = time.Since(start)
		}
		ratios = append(ratios, float64(took[1])/float64(took[0]))
	}
	slices.Sort(ratios)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(ratios[len(ratios)/2], "mended/stock")
}

func stockTokenBucket(b *testing.B) func() error {
	b.Helper()
	L := lua.NewState()
	b.Cleanup(L.Close)
	L.SetGlobal("redis", stubRedis(L))
	main, err := L.LoadString(tokenBucket)
	if err != nil {
		b.Fatal(err)
	}
	return func() error {
		defer L.SetTop(0)
		setArguments(L, L.SetGlobal)
		return L.CallByParam(lua.P{Fn: L.NewFunctionFromProto(main.Proto), NRet: 1, Protect: true})
	}
}

func mendedTokenBucket(b *testing.B) func() error {
	b.Helper()
	vm := lua51.New()
	vm.SetLibrary("redis", stubRedis(vm.L))
	chunk, err := lua51.Compile("user_script", tokenBucket)
	if err != nil {
		b.Fatal(err)
	}
	return func() error {
		vm.SetMemoryLimit(512 << 20)
		setArguments(vm.L, vm.SetGlobal)
		_, err := vm.Call(vm.Load(chunk))
		if !vm.Reset() {
			b.Fatal("the VM cannot be used again")
		}
		return err
	}
}
