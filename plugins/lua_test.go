package plugins_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/test/testbed"
)

const stockFile = "../examples/luaplugin/stock.lua"

func stock(t *testing.T) string {
	t.Helper()
	source, err := os.ReadFile(stockFile)
	if err != nil {
		t.Fatal(err)
	}
	return string(source)
}

// luaPlugin returns a plugin with one command, of the same name, that takes a key.
func luaPlugin(name, body string) string {
	return fmt.Sprintf("#!lua name=%s\nredis.register_command{name='%[1]s', arity=-2, first_key=1, flags={'write'},\n"+
		"callback=function(keys, args) %s end}", name, body)
}

func TestLuaPluginAddsAStoredAtomicCommand(t *testing.T) {
	t.Parallel()
	srv := startProbe(t)
	c := srv.Dial()
	c.Expect(`"stock"`, "PLUGIN", "LOAD", stock(t))
	c.Expect("-ERR Plugin 'stock' already exists", "PLUGIN", "LOAD", stock(t))
	c.Do("SET", "apples", "9")
	c.Expect(":8", "stock.take", "apples", "1")
	c.Expect("-SOLDOUT not enough in stock", "STOCK.TAKE", "apples", "10")
	c.Expect("-ERR value is not an integer or out of range script: stock.take, on @user_plugin:10.", "STOCK.TAKE", "apples", "x")
	c.Expect(":7", "EVAL", "redis.pcall('stock.take', KEYS[1], 10) return redis.call('stock.take', KEYS[1], 1)", "1", "apples")
	c.Expect(":6", "PROBE.WRITE", "apples", "STOCK.TAKE", "apples", "1")
	c.Do("MULTI")
	c.Do("STOCK.TAKE", "apples", "1")
	c.Expect("[:5]", "EXEC")
	c.Expect(`["apples"]`, "COMMAND", "GETKEYS", "STOCK.TAKE", "apples", "1")
	c.Expect("…cmdstat_stock.take:calls=6,…", "INFO", "commandstats")
	c.Expect(`[… ["name" "stock" "language" "lua" "commands" ["STOCK.TAKE"]]]`, "PLUGIN", "LIST")
	c.Expect(`[… ["name" "stock" …]]`, "MODULE", "LIST")

	srv.Restart()
	c = srv.Dial()
	c.Expect(":4", "STOCK.TAKE", "apples", "1")
	c.Expect("-ERR No Lua plugin has that name", "PLUGIN", "UNLOAD", "probe")
	c.Expect("+OK", "PLUGIN", "UNLOAD", "stock")
	c.Expect("-ERR unknown command…", "STOCK.TAKE", "apples", "1")
	srv.Restart()
	srv.Dial().Expect("-ERR unknown command…", "STOCK.TAKE", "apples", "1")
}

func TestCallbackGetsKeysAndOtherArgumentsApart(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t).Dial()
	c.Do("PLUGIN", "LOAD", `#!lua name=show
		local concat = setmetatable({}, {__index = table}).concat
		local function show(keys, args) return concat(keys)..' '..concat(args) end
		redis.register_command{name='pairs', arity=-2, first_key=2, last_key=-2, key_step=2, callback=show}
		redis.register_command{name='none', arity=-1, callback=show}
		redis.register_command{name='sneak', arity=1, callback=function() return redis.pcall('set', 'k', 'v') end}`)
	c.Expect(`"bd ace"`, "PAIRS", "a", "b", "c", "d", "e")
	c.Expect(`" a"`, "PAIRS", "a")
	c.Expect(`" ab"`, "NONE", "a", "b")
	c.Expect("-ERR Write commands are not allowed…", "SNEAK")
}

func TestFaultySourceLeavesTheOldVersionAndNamesTheLine(t *testing.T) {
	c := startProbe(t).Dial()
	c.Do("PLUGIN", "LOAD", luaPlugin("v", "return 1"))
	c.Do("PLUGIN", "LOAD", luaPlugin("other", "return 1"))
	const head, callback = "#!lua name=v\n\nredis.register_command", ", callback=function() end}"
	for source, want := range map[string]string{
		luaPlugin("v", "return return"):                               "-ERR Error compiling plugin: user_plugin:3: …",
		"#!lua name=v\n\nerror('no')":                                 "-ERR Error registering commands: ERR user_plugin:3: no",
		head + "{name='v', arity=1}":                                  "-ERR …user_plugin:3: redis.register_command needs a callback",
		head + "{name='v', arty=1" + callback:                         "-ERR …user_plugin:3: field 'arty' of redis.register_command is unknown",
		head + "{name='v', arity=1.5" + callback:                      "-ERR …user_plugin:3: field 'arity' … has the wrong type",
		head + "{name='v', arity=1, flags={'x'}" + callback:           "-ERR …user_plugin:3: …unknown flag 'x'",
		head + "{name='v', arity=1, first_key=1" + callback:           "-ERR …user_plugin:3: command v: its keys lie beyond its arguments",
		head + "{name='get', arity=2" + callback:                      "-ERR command GET of plugin v has the name of a built-in command",
		head + "{name='probe.read', arity=2" + callback:               "-ERR command PROBE.READ of plugin v has the name of one of plugin probe",
		head + "{name='other', arity=2" + callback:                    "-ERR command OTHER of plugin v has the name of one of plugin other",
		head + "{name='v', arity=1, syntax=('['):rep(1e6)" + callback: "-ERR …user_plugin:3: …longer than 1024 bytes",
		head + "{name='v'..math.random(9), arity=1" + callback:        "-ERR …nothing may depend on chance…",
		"#!lua name=v\nloadstring('redis.call(\"set\", 1, 1)')()":     "-ERR Error registering commands…",
		luaPlugin("probe", ""):                                        "-ERR a plugin in Go is named probe",
		"#!lua name=v\n":                                              "-ERR No commands registered",
		"#!lua name=v\nwhile true do end":                             "-ERR …PLUGIN LOAD timeout",
		"#!lua name=v\nredis.call('set', 'k', 'v')":                   "-ERR …user_plugin:2: …nonexistent global variable 'call'",
		"#!lua name=v\nlocal s = 'x' while 1 do s = s..s end":         "-ERR Error registering commands…",
	} {
		c.Expect(want, "PLUGIN", "LOAD", "REPLACE", source)
		c.Expect(":1", "V", "k")
	}
}

func TestReplaceIsAtomicUnderTraffic(t *testing.T) {
	t.Parallel()
	const versions = 100
	srv := testbed.Start(t, server.Set("appendfsync", "no"))
	c := srv.Dial()
	c.Do("PLUGIN", "LOAD", luaPlugin("v", "return 0"))
	var callers sync.WaitGroup
	for range 4 {
		caller := srv.Dial().Conn
		callers.Go(func() {
			for last := int64(0); last < versions; {
				reply, err := caller.Do("V", "k")
				if err != nil || reply.Type != ':' || reply.Int() < last {
					t.Errorf("after version %d came %s, %v", last, reply, err)
					return
				}
				last = reply.Int()
			}
		})
	}
	for version := range versions {
		c.Expect(`"v"`, "PLUGIN", "LOAD", "REPLACE", luaPlugin("v", fmt.Sprint("return ", version+1)))
	}
	callers.Wait()
}

func TestLuaPluginsHaveTheLimitsOfScripts(t *testing.T) {
	srv := testbed.Start(t, server.Set("lua-time-limit", "10"), server.Set("lua-memory-limit", "8mb"))
	c, runner := srv.Dial(), srv.Dial()
	c.Do("PLUGIN", "LOAD", luaPlugin("run", "redis.call('set', keys[1], 1) redis.call('set', 'started', 1) return loadstring(args[1])()"))
	c.Expect("-ERR …lua-memory-limit…", "RUN", "k", "local s = 'x' while true do s = s..s end")
	c.Expect("-ERR …readonly table…", "RUN", "k", "x = 1")
	c.Do("PLUGIN", "LOAD", luaPlugin("again", "return redis.call('again', keys[1])"))
	c.Expect("-ERR plugins' commands call one another too deeply…", "AGAIN", "k")

	for _, request := range [][]string{
		{"RUN", "k", "while true do end"},
		{"EVAL", "while true do redis.pcall('run', KEYS[1], 'while true do end') end", "1", "k"},
	} {
		runner.Send(request...)
		c.Await("-BUSY …", "EXISTS", "started")
		c.Expect("-UNKILLABLE …", "SCRIPT", "KILL")
		c.Expect("+OK", "SCRIPT", "KILL", "FORCE")
		runner.ExpectNext("-ERR Script killed…")
	}
	c.Expect(":0", "DBSIZE")
}

func TestPluginLoadDirective(t *testing.T) {
	t.Parallel()
	file, err := filepath.Abs(stockFile)
	if err != nil {
		t.Fatal(err)
	}
	srv := testbed.Start(t, server.Set("plugin-load", file))
	for range 2 {
		srv.Dial().Expect(":0", "STOCK.TAKE", "k", "0")
		srv.Restart()
	}

	faulty := filepath.Join(t.TempDir(), "faulty.lua")
	if err := os.WriteFile(faulty, []byte("\ufeff#!lua name=x\r\n\r\nnot lua\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	expectRefusal(t, "faulty.lua: Error compiling plugin: user_plugin:3:", server.Set("plugin-load", faulty))
	if err := os.WriteFile(faulty, []byte("#!lua name=x\nwhile true do end"), 0o600); err != nil {
		t.Fatal(err)
	}
	expectRefusal(t, "PLUGIN LOAD timeout", server.Set("plugin-load", faulty))
	expectRefusal(t, "plugin-load missing.lua", server.Set("plugin-load", "missing.lua"))
}

func TestAReplicaPrefersItsPrimarysVersionToItsOwnFile(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "stock.lua")
	if err := os.WriteFile(file, []byte(stock(t)), 0o600); err != nil {
		t.Fatal(err)
	}
	primary := testbed.Start(t)
	host, port, _ := strings.Cut(primary.Addr, ":")
	c := primary.Dial()
	c.Do("PLUGIN", "LOAD", luaPlugin("stock", ""))
	replica := testbed.Start(t, server.Set("plugin-load", file), server.Set("replicaof", host, port))
	for range 2 {
		replica.Dial().Await("…master_link_status:up…", "INFO", "replication")
		replica.Dial().Expect(c.Do("PLUGIN", "LIST").String(), "PLUGIN", "LIST")
		replica.Restart()
	}
}

func TestACLRulesOutlastAPlugin(t *testing.T) {
	t.Parallel()
	users := filepath.Join(t.TempDir(), "users.acl")
	if err := os.WriteFile(users, []byte("user clerk on nopass ~* +@all -stock.take\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	c := testbed.Start(t, server.Set("aclfile", users)).Dial()
	c.Expect("+OK", "AUTH", "clerk", "")
	c.Expect(`"stock"`, "PLUGIN", "LOAD", stock(t))
	c.Expect("-NOPERM …", "STOCK.TAKE", "k", "0")
}

func TestAStoredPluginWhoseNameIsTakenDoesNotKeepTheDataShut(t *testing.T) {
	t.Parallel()
	first := testbed.Start(t)
	first.Dial().Do("PLUGIN", "LOAD", luaPlugin("v", "return 'lua'"))
	if err := first.Close(); err != nil {
		t.Fatal(err)
	}
	newer := plugins.Plugin{Name: "newer", Commands: []plugins.Command{{Name: "v", Arity: 2, Run: func(plugins.Call) (any, error) { return "go", nil }}}}
	testbed.Start(t, server.Set("dir", first.Dir), server.Plugins(newer)).Dial().Expect(`"go"`, "V", "k")
}

func TestLuaPluginsReachMoonsettReplicas(t *testing.T) {
	t.Parallel()
	primary, replica := testbed.Start(t), testbed.Start(t)
	c, r := primary.Dial(), replica.Dial()
	r.Do("PLUGIN", "LOAD", luaPlugin("stale", ""))
	c.Do("PLUGIN", "LOAD", luaPlugin("snapshot", "return 1"))
	r.Follow(primary.Addr)
	c.Do("PLUGIN", "LOAD", luaPlugin("stream", "return 2"))
	c.Do("PLUGIN", "LOAD", luaPlugin("gone", ""))
	c.Do("PLUGIN", "UNLOAD", "gone")
	c.Expect(":1", "WAIT", "1", "0")
	r.Expect(c.Do("PLUGIN", "LIST").String(), "PLUGIN", "LIST")
	r.Expect("-READONLY …", "PLUGIN", "UNLOAD", "stream")

	replica.Restart() // as a primary
	r = replica.Dial()
	r.Expect(c.Do("PLUGIN", "LIST").String(), "PLUGIN", "LIST")
	r.Expect(":1", "SNAPSHOT", "k")
	r.Expect(":2", "STREAM", "k")
}

func TestPluginsDoNotTroubleARealRedisReplica(t *testing.T) {
	t.Parallel()
	primary := startProbe(t)
	c, r := primary.Dial(), testbed.Dial(t, testbed.StartRedis(t))
	c.Do("PLUGIN", "LOAD", luaPlugin("early", ""))
	c.Do("PROBE.NEXT")
	r.Follow(primary.Addr)
	c.Do("PLUGIN", "LOAD", stock(t))
	c.Do("SET", "apples", "5")
	c.Do("STOCK.TAKE", "apples", "2")
	c.Do("EVAL", "for i = 1, 70000 do redis.call('probe.next') end", "0")
	c.Do("PLUGIN", "UNLOAD", "stock")
	c.Expect(":1", "WAIT", "1", "0")
	r.Expect(`"3"`, "GET", "apples")
	r.Expect(`…unexpected_error_replies:0\r…`, "INFO", "stats")
	c.Expect(`…sync_full:1\r…`, "INFO", "stats")
}
