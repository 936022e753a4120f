package plugins_test

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/test/testbed"
)

// probe has commands that do whatever their arguments say.
func probe() plugins.Plugin {
	key := plugins.Keys{First: 1}
	do := func(c plugins.Call) (any, error) { return c.Do(c.Args()[2:]...) }
	writeThen := func(end func() (any, error)) plugins.Handler {
		return func(c plugins.Call) (any, error) {
			if _, err := c.Do("INCR", c.Args()[1]); err != nil {
				return nil, err
			}
			return end()
		}
	}
	return plugins.Plugin{Name: "probe", Commands: []plugins.Command{
		{Name: "PROBE.WRITE", Arity: -2, Keys: key, Flags: plugins.Write, Run: do, Syntax: "key arg [arg ...]", Summary: "Writes."},
		{Name: "PROBE.READ", Arity: -3, Keys: key, Run: do},
		{Name: "PROBE.FAIL", Arity: 2, Keys: key, Flags: plugins.Write, Run: writeThen(func() (any, error) { return nil, errors.New("no luck") })},
		{Name: "PROBE.PANIC", Arity: 2, Keys: key, Flags: plugins.Write, Run: writeThen(func() (any, error) { panic("at the disco") })},
		{Name: "PROBE.NONSENSE", Arity: 2, Keys: key, Flags: plugins.Write, Run: writeThen(func() (any, error) { return []any{1, time.Second}, nil })},
		{Name: "PROBE.LOOP", Arity: 1, Run: func(c plugins.Call) (any, error) { return c.Do("PROBE.LOOP") }},
		{Name: "PROBE.NEXT", Arity: 1, Flags: plugins.Write, Run: func(c plugins.Call) (any, error) { return c.Next() }},
		{Name: "PROBE.TYPES", Arity: 1, Run: func(plugins.Call) (any, error) {
			return []any{nil, "s", []byte("b"), plugins.OK, 1, int64(2), 1.5, true, []string{"x"}, map[string]any{"b": 1, "a": false}}, nil
		}},
		// PROBE.AWAIT key n ms [command] waits until a counter has reached n, and runs the command.
		{Name: "PROBE.AWAIT", Arity: -4, Keys: key, Flags: plugins.Blocking | plugins.Write, Run: func(c plugins.Call) (any, error) {
			reply, err := c.Do("GET", c.Args()[1])
			n, _ := reply.Int()
			if want, _ := strconv.ParseInt(c.Args()[2], 10, 64); err != nil || n >= want {
				if len(c.Args()) > 4 {
					_, err = c.Do(c.Args()[4:]...)
				}
				return n, err
			}
			millis, _ := strconv.Atoi(c.Args()[3])
			return nil, c.Block(time.Duration(millis)*time.Millisecond, c.Args()[1])
		}},
	}}
}

func startProbe(t *testing.T, options ...server.Option) *testbed.Embedded {
	t.Helper()
	return testbed.Start(t, append(options, server.Plugins(probe()))...)
}

func TestRepliesFitEitherProtocol(t *testing.T) {
	t.Parallel()
	c := startProbe(t).Dial()
	c.Expect(`[$nil "s" "b" +OK :1 :2 "1.5" :1 ["x"] ["a" :0 "b" :1]]`, "probe.types")
	c.Expect(":2", "PROBE.WRITE", "h", "HSET", "h", "a", "1", "b", "2")
	c.Expect(`["0" ["a" "1" "b" "2"]]`, "PROBE.READ", "h", "HSCAN", "h", "0")
	c.Do("HELLO", "3")
	c.Expect(`[_ "s" "b" +OK :1 :2 ,1.5 #t ["x"] %["a" #f "b" :1]]`, "PROBE.TYPES")
}

func TestACommandThatFailsIsUndone(t *testing.T) {
	t.Parallel()
	var log testbed.Log
	c := startProbe(t, server.Logger(slog.New(slog.NewTextHandler(&log, nil)))).Dial()
	c.Expect("-ERR no luck", "PROBE.FAIL", "n")
	c.Expect("-ERR internal error: at the disco", "PROBE.PANIC", "n")
	c.Expect("-ERR a plugin cannot reply with a time.Duration", "PROBE.NONSENSE", "n")
	c.Expect(`[$nil "ERR no luck"]`, "EVAL", "return {pcall(redis.call, 'probe.fail', 'n')}", "0")
	c.Expect("-ERR plugins' commands call one another too deeply", "PROBE.LOOP")
	c.Expect("-ERR PROBE.READ calls INCR, but lacks the flag Write", "PROBE.READ", "n", "INCR", "n")
	c.Expect("-ERR a plugin may not call MULTI", "PROBE.WRITE", "n", "MULTI")
	c.Expect("-ERR unknown command 'NOPE'…", "PROBE.WRITE", "n", "NOPE")
	c.Expect("-ERR Do needs a command", "PROBE.WRITE", "n")
	c.Expect("-ERR wrong number of arguments for 'probe.fail' command", "PROBE.FAIL")
	c.Expect(":0", "DBSIZE")
	if log.Count("a command panicked") != 1 || log.Count("plugins_test.go") == 0 {
		t.Errorf("the panic is not logged once, with its stack:\n%s", &log)
	}
}

func TestCommandsAreLikeBuiltInOnes(t *testing.T) {
	t.Parallel()
	srv := startProbe(t)
	c := srv.Dial()
	c.Expect(":1", "EVAL", "return redis.call('probe.write', KEYS[1], 'incr', KEYS[1])", "1", "n")
	c.Expect("-ERR Write commands are not allowed…", "EVAL_RO", "return redis.call('probe.write', 'n', 'incr', 'n')", "0")
	c.Do("MULTI")
	c.Do("PROBE.WRITE", "n", "INCR", "n")
	c.Do("PROBE.FAIL", "n")
	c.Expect("[:2 -ERR no luck]", "EXEC")
	c.Do("MULTI", "ATOMIC")
	c.Do("PROBE.WRITE", "n", "INCR", "n")
	c.Do("PROBE.FAIL", "n")
	c.Expect("-EXECABORT …", "EXEC")

	c.Expect(`[["probe.write" :-2 [+write +denyoom] :1 :1 :1 [+@write +@slow]…`, "COMMAND", "INFO", "PROBE.WRITE")
	c.Expect(`["probe.write" ["summary" "Writes." …`, "COMMAND", "DOCS", "PROBE.WRITE")
	c.Expect("…cmdstat_probe.write:calls=3,…", "INFO", "commandstats")
	c.Expect(`[["name" "probe" "language" "go" "commands" ["PROBE.WRITE" …]]]`, "PLUGIN", "LIST")
	c.Expect(`[["name" "probe" …]]`, "MODULE", "LIST")

	srv.Restart()
	srv.Dial().Expect(`"2"`, "GET", "n")
}

func TestCommandsAreSubjectToACL(t *testing.T) {
	t.Parallel()
	c := startProbe(t).Dial()
	c.Do("PLUGIN", "LOAD", stock(t))
	c.Expect("+OK", "ACL", "SETUSER", "clerk", "on", "nopass", "+probe.write", "+stock.take", "~mine:*")
	c.Expect("+OK", "AUTH", "clerk", "")
	c.Expect(":1", "PROBE.WRITE", "mine:n", "INCR", "mine:n")
	c.Expect(":0", "STOCK.TAKE", "mine:n", "1")
	c.Expect("-NOPERM …", "PROBE.WRITE", "theirs", "INCR", "theirs")
	c.Expect("-NOPERM …", "STOCK.TAKE", "theirs", "0")
	c.Expect("-NOPERM …", "PROBE.TYPES")
	c.Expect("-NOPERM …", "PLUGIN", "UNLOAD", "stock")
}

func TestUndeclaredKeysStayAtomic(t *testing.T) {
	t.Parallel()
	const clients, rounds = 8, 200
	srv := startProbe(t, server.Set("appendfsync", "no"))
	var all sync.WaitGroup
	for i := range clients {
		c := srv.Dial().Conn
		all.Go(func() {
			for range rounds {
				if reply, err := c.Do("PROBE.WRITE", strconv.Itoa(i), "INCR", "shared"); err != nil || reply.Type != ':' {
					t.Errorf("got %s, %v", reply, err)
				}
			}
		})
	}
	all.Wait()
	srv.Dial().Expect(`"1600"`, "GET", "shared")
}

func TestBlockWaitsUntilAKeyHasChangedEnough(t *testing.T) {
	t.Parallel()
	srv := startProbe(t)
	waiter, c := srv.Dial(), srv.Dial()
	c.Expect("$nil", "PROBE.AWAIT", "n", "1", "1")
	c.Expect("$nil", "EVAL", "return redis.call('probe.await', 'n', 1, 0)", "0")
	waiter.Send("PROBE.AWAIT", "n", "2", "0")
	c.Await("…blocked_clients:1…", "INFO", "clients")
	for range 3 {
		c.Do("INCR", "n")
	}
	waiter.ExpectNext(":2")
}

func TestOneWaitersChangeWakesThoseAheadAndBehind(t *testing.T) {
	t.Parallel()
	srv := startProbe(t)
	c := srv.Dial()
	c.Do("SET", "n", "-2")
	var waiters []*testbed.Client
	for i, args := range [][]string{{"0", "0"}, {"-1", "0", "DEL", "n"}, {"0", "0"}} {
		waiters = append(waiters, srv.Dial())
		waiters[i].Send(append([]string{"PROBE.AWAIT", "n"}, args...)...)
		c.Await("…blocked_clients:"+strconv.Itoa(i+1)+"…", "INFO", "clients")
	}
	c.Do("INCR", "n")
	for i, want := range []string{":0", ":-1", ":0"} {
		waiters[i].ExpectNext(want)
	}
}

func TestReplicasGetEffectsAndTheSequence(t *testing.T) {
	t.Parallel()
	primary := startProbe(t)
	c := primary.Dial()
	early := c.Do("PROBE.NEXT").Int()
	// This replica has no such plugin.
	plain, promoted := testbed.Start(t).Dial(), startProbe(t).Dial()
	plain.Follow(primary.Addr)
	promoted.Follow(primary.Addr)
	c.Do("PROBE.WRITE", "k", "SET", "k", "v", "EX", "1000")
	c.Do("EVAL", "return redis.call('probe.write', 'n', 'incr', 'n')", "0")
	c.Expect(":2", "WAIT", "2", "0")
	plain.Expect(`["v" "1"]`, "MGET", "k", "n")
	plain.Expect(c.Do("PEXPIRETIME", "k").String(), "PEXPIRETIME", "k")
	promoted.Expect("-READONLY …", "PROBE.NEXT")

	// The primary goes on drawing, unheard.
	promoted.Expect("+OK", "REPLICAOF", "NO", "ONE")
	late := c.Do("EVAL", "local n for i = 1, 100000 do n = redis.call('probe.next') end return n", "0").Int()
	if next := promoted.Do("PROBE.NEXT").Int(); late != early+100000 || next <= late {
		t.Errorf("the primary drew %d and %d, and its successor %d", early, late, next)
	}
}

func TestLifeCycleAndSettings(t *testing.T) {
	t.Parallel()
	var history []string
	note := func(entry string) error {
		if slices.Contains(history, entry) {
			return errors.New("a second " + entry)
		}
		history = append(history, entry)
		return nil
	}
	named := func(name string) plugins.Plugin {
		return plugins.Plugin{
			Name:     name,
			Settings: []plugins.Setting{{Name: "colour", Default: "grey", Set: func(value string) error { return note(name + " is " + value) }}},
			Start:    func(plugins.Env) error { return note("start " + name) },
			Stop:     func() error { return note("stop " + name) },
		}
	}
	file := filepath.Join(t.TempDir(), "moonsett.conf")
	if err := os.WriteFile(file, []byte("B.Colour \"deep red\"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := testbed.Start(t, server.ConfigFile(file), server.Plugins(named("a"), named("b"))).Close(); err != nil {
		t.Fatal(err)
	}
	if want := []string{"a is grey", "b is deep red", "start a", "start b", "stop b", "stop a"}; !slices.Equal(history, want) {
		t.Errorf("got %q\nwant %q", history, want)
	}

	history = nil
	broken := plugins.Plugin{Name: "broken", Start: func(plugins.Env) error { return errors.New("no way") }}
	expectRefusal(t, "start plugin broken: no way", server.Plugins(named("a"), broken, named("b")))
	if want := []string{"a is grey", "b is grey", "start a", "stop a"}; !slices.Equal(history, want) {
		t.Errorf("got %q\nwant %q", history, want)
	}
}

func expectRefusal(t *testing.T, want string, options ...server.Option) {
	t.Helper()
	srv, err := server.New(append(options, server.Set("dir", t.TempDir()), server.Logger(slog.New(slog.DiscardHandler)))...)
	if err == nil {
		err = srv.Close()
	}
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func TestAFaultyPluginStopsTheStart(t *testing.T) {
	t.Parallel()
	with := func(cmd plugins.Command) server.Option {
		cmd.Run = func(plugins.Call) (any, error) { return nil, nil }
		return server.Plugins(probe(), plugins.Plugin{Name: "mine", Commands: []plugins.Command{cmd}})
	}
	expectRefusal(t, "command GET of plugin mine has the name of a built-in command", with(plugins.Command{Name: "Get", Arity: 1}))
	expectRefusal(t, "command PROBE.READ of plugin mine has the name of one of plugin probe", with(plugins.Command{Name: "probe.read", Arity: 1}))
	expectRefusal(t, `unlike "config|get"`, with(plugins.Command{Name: "config|get", Arity: 1}))
	expectRefusal(t, "its arity is 0", with(plugins.Command{Name: "x"}))
	expectRefusal(t, "its keys lie beyond its arguments", with(plugins.Command{Name: "x", Arity: 2, Keys: plugins.Keys{First: 2}}))
	expectRefusal(t, "another plugin has the same name", server.Plugins(probe(), probe()))
	expectRefusal(t, "has no Run", server.Plugins(plugins.Plugin{Name: "mine", Commands: []plugins.Command{{Name: "x", Arity: 1}}}))
	expectRefusal(t, `unknown directive "probe.colour"`, server.Plugins(probe()), server.Set("probe.colour", "red"))
}

func TestEventsAreThoseOfCommits(t *testing.T) {
	t.Parallel()
	var seen []string
	srv := startProbe(t, server.Plugins(plugins.Plugin{Name: "watcher", OnEvent: func(e plugins.Event) {
		seen = append(seen, strconv.Itoa(e.DB)+" "+e.Name+" "+e.Key)
		if e.Key == "bomb" {
			panic("boom")
		}
	}}))
	c := srv.Dial()
	c.Do("SET", "bomb", "1")
	c.Do("PROBE.FAIL", "undone")
	c.Do("SELECT", "1")
	c.Do("SET", "k", "v", "PX", "1")
	c.Await(":0", "EXISTS", "k")
	c.Do("FLUSHDB")
	if err := srv.Close(); err != nil {
		t.Fatal(err)
	}
	if want := []string{"0 set bomb", "1 set k", "1 expire k", "1 expired k", "1 flush "}; !slices.Equal(seen, want) {
		t.Errorf("got %q\nwant %q", seen, want)
	}
}

func TestASlowSubscriberMissesEventsAndIsTold(t *testing.T) {
	t.Parallel()
	const writes = 70000
	stuck, accounted := make(chan struct{}), make(chan plugins.Event, writes+1)
	c := startProbe(t, server.Plugins(plugins.Plugin{Name: "slow", OnEvent: func(e plugins.Event) {
		<-stuck
		accounted <- e
	}})).Dial()
	c.Expect("$nil", "EVAL", "for i = 1, ARGV[1] do redis.call('incr', 'n') end", "0", strconv.Itoa(writes))
	close(stuck)
	got := []plugins.Event{<-accounted, <-accounted} // so there is room again
	c.Do("DEL", "n")
	for got[len(got)-1].Name != "del" {
		got = append(got, <-accounted)
	}
	if missed := got[len(got)-1].Missed; missed == 0 || len(got)-1+missed != writes {
		t.Errorf("%d events came, and %d were missed", len(got)-1, missed)
	}
}
