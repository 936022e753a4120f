package server_test

import (
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/moonsett/moonsett/plugins/lock"
	"github.com/moonsett/moonsett/server"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

// pause is Lua that waits until the test calls resume. Only statistics show a script others' work.
const pause = " redis.call('ping') while not redis.call('info', 'commandstats'):find('cmdstat_lastsave') do end "

// A stage is a server on which a client's script is paused while another acts.
type stage struct {
	*testbed.Embedded
	slow, c *testbed.Client
}

func newStage(t *testing.T, options ...server.Option) stage {
	t.Helper()
	srv := testbed.Start(t, append([]server.Option{servertest.Unsynced, server.Set("lua-time-limit", "0"), server.Set("enable-module-command", "yes")}, options...)...)
	return stage{srv, srv.Dial(), srv.Dial()}
}

// send has the slow client send a request, and returns once its script has paused.
func (s stage) send(args ...string) {
	s.slow.Send(args...)
	s.c.Await("…cmdstat_ping:…", "INFO", "commandstats")
}

func (s stage) resume() { s.c.Do("LASTSAVE") }

func (s stage) queue(commands ...[]string) {
	s.slow.Expect("+OK", "MULTI")
	for _, command := range commands {
		s.slow.Expect("+QUEUED", command...)
	}
}

func TestKeysWithOneDeadlineExpireTogetherForAScript(t *testing.T) {
	t.Parallel()
	for name, script := range map[string]string{
		"declared last":  pause + "return {redis.call('exists', 'b'), redis.call('exists', 'a')}",
		"declared first": "local a = redis.call('exists', 'a')" + pause + "return {a, redis.call('exists', 'b')}",
	} {
		t.Run(name, func(t *testing.T) {
			s, at := newStage(t), fmt.Sprint(time.Now().Add(500*time.Millisecond).UnixMilli())
			s.c.Expect("+OK", "SET", "a", "v", "PXAT", at)
			s.c.Expect("+OK", "SET", "b", "v", "PXAT", at)
			s.send("EVAL", script, "1", "a")
			s.c.Await(":0", "EXISTS", "b")
			s.resume()
			s.slow.ExpectNext("[:0 :0]")
		})
	}
}

func TestAScriptNeverSeesNorChangesWhatCameAfterItsTime(t *testing.T) {
	t.Parallel()
	const now = "local t = redis.call('time') local now = t[1] * 1e6 + t[2] "
	for name, c := range map[string]struct{ other, slow string }{
		"reads a later write":        {"redis.call('set', 'b', now)", "return {now, tonumber(redis.call('get', 'b'))}"},
		"writes what was read":       {"redis.call('get', 'b')", "redis.call('set', 'b', 1) return {now}"},
		"has set a time to live":     {"redis.call('set', 'b', now)", "redis.call('get', 'b') return {(redis.call('pexpiretime', 'a') - 99999) * 1000}"},
		"misses a key that has gone": {"redis.call('set', 'b', 1) redis.call('del', 'b')", "redis.call('get', 'b') return {now}"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newStage(t)
			s.send("EVAL", now+"redis.call('set', 'a', 1, 'px', 100000)"+pause+c.slow, "1", "a")
			later := s.c.Do("EVAL", now+c.other+" return now", "0").Int()
			s.resume()
			if reply, err := s.slow.Conn.Receive(); err != nil || len(reply.Items) == 0 || reply.Items[0].Int() < later {
				t.Errorf("it answers %v (%v), after another's time of %d", reply, err, later)
			}
		})
	}
}

func TestAScriptRunsOnceIfNothingCanTellThatOthersCameFirst(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ before, other, want string }{
		"it has not looked at the clock": {"", "SET b later", `"later"`},
		"the other has only read":        {"redis.call('time')", "GET b", "$nil"},
		"another script was loaded":      {"redis.call('time')", "SCRIPT LOAD return(1)", "$nil"},
		"another channel was joined":     {"redis.call('publish', 'mine', 1)", "SUBSCRIBE theirs", "$nil"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newStage(t)
			s.send("EVAL", "redis.call('incr', 'a') "+c.before+pause+"return redis.call('get', 'b')", "1", "a")
			s.Dial().Do(strings.Fields(c.other)...)
			s.resume()
			s.slow.ExpectNext(c.want)
			s.c.Expect("…cmdstat_incr:calls=1,…", "INFO", "commandstats")
		})
	}
}

func TestCountsOfKeysShowOnlyWholeTransactions(t *testing.T) {
	t.Parallel()
	s, fill := newStage(t), []string{"MSET"}
	for i := range 5000 {
		fill = append(fill, strconv.Itoa(i), "v")
	}
	s.c.Expect("+OK", fill...)
	var rounds atomic.Int64
	servertest.KeepSending(t, s.Embedded, 1, func(c *testbed.Conn, _ int) {
		for _, command := range [][]string{{"MULTI"}, {"FLUSHDB"}, fill, {"EXEC"}} {
			_, _ = c.Do(command...) // the counts show a failure
		}
		rounds.Add(1)
	})
	for rounds.Load() < 30 {
		s.c.Expect(":5000", "DBSIZE")
		s.c.Expect("…db0:keys=5000,…", "INFO", "keyspace")
	}
}

func TestKeysThatMoveAreAlwaysFound(t *testing.T) {
	t.Parallel()
	s := newStage(t)
	s.c.Expect("+OK", "SET", "a", "v")
	servertest.KeepSending(t, s.Embedded, 1, func(c *testbed.Conn, i int) {
		_, _ = c.Do("RENAME", "ab"[(i+1)%2:][:1], "ab"[i%2:][:1]) // the reads show a failure
	})
	for range 3000 {
		if reply := s.c.Do("RANDOMKEY"); reply.Null {
			t.Fatal("RANDOMKEY finds no key")
		}
		if page := s.c.Do("SCAN", "0"); page.Items[0].Text == "0" && len(page.Items[1].Items) != 1 {
			t.Fatalf("a whole scan gives %v", page)
		}
	}
}

func TestInfoInATransactionCountsItsOwnKeys(t *testing.T) {
	t.Parallel()
	servertest.ExecAll(newStage(t).c, "[+OK …db0:keys=1,…]", "SET k v", "INFO keyspace")
}

func TestATransactionSeesOneVersionOfTheScriptCache(t *testing.T) {
	t.Parallel()
	s := newStage(t)
	sha := s.c.Do("SCRIPT", "LOAD", "redis.call('incr', 'a')"+pause+"return 1").Text
	s.queue([]string{"EVALSHA", sha, "1", "a"}, []string{"EVALSHA", sha, "1", "a"})
	s.send("EXEC")
	s.c.Expect("+OK", "SCRIPT", "FLUSH")
	s.resume()
	s.slow.ExpectNext("[-NOSCRIPT … -NOSCRIPT …]")
	s.c.Expect(":0", "EXISTS", "a")
}

func TestAScriptIsCachedWithItsTransaction(t *testing.T) {
	t.Parallel()
	s := newStage(t)
	const script = "return 7"
	sha := s.c.Do("EVAL", "return redis.sha1hex(ARGV[1])", "0", script).Text
	s.queue([]string{"SCRIPT", "EXISTS", sha}, []string{"SCRIPT", "LOAD", script}, []string{"EVALSHA", sha, "0"},
		[]string{"EVAL", pause + "return redis.call('dbsize')", "1", "a"}) // which makes it run again
	s.send("EXEC")
	s.c.Expect("[:0]", "SCRIPT", "EXISTS", sha)
	s.resume()
	s.slow.ExpectNext(`[[:0] "` + sha + `" :7 :0]`)
	s.c.Expect("[:1]", "SCRIPT", "EXISTS", sha)
}

func versionedPlugin(version int) string {
	return fmt.Sprintf("#!lua name=p\nredis.register_command{name = 'P.V', arity = 1, callback = function() return %d end}", version)
}

func TestAScriptSeesOneVersionOfThePlugins(t *testing.T) {
	t.Parallel()
	const script = "local first = redis.pcall('p.v')" + pause + "return {first, redis.pcall('p.v')}"
	for name, c := range map[string]struct {
		loaded bool
		change []string
		want   string
	}{
		"replaced": {true, []string{"PLUGIN", "LOAD", "REPLACE", versionedPlugin(2)}, "[:2 :2]"},
		"unloaded": {true, []string{"PLUGIN", "UNLOAD", "p"}, "[-ERR Unknown … -ERR Unknown …]"},
		"loaded":   {false, []string{"PLUGIN", "LOAD", versionedPlugin(2)}, "[:2 :2]"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newStage(t)
			if c.loaded {
				s.c.Expect(`"p"`, "PLUGIN", "LOAD", versionedPlugin(1))
			}
			s.send("EVAL", script, "1", "a")
			s.c.Do(c.change...)
			s.resume()
			s.slow.ExpectNext(c.want)
		})
	}
}

func TestExecRunsThePluginThatIsLoadedThen(t *testing.T) {
	t.Parallel()
	s := newStage(t)
	s.c.Expect(`"p"`, "PLUGIN", "LOAD", versionedPlugin(1))
	s.queue([]string{"P.V"}, []string{"EVAL", "return redis.call('p.v')", "0"})
	s.c.Expect(`"p"`, "PLUGIN", "LOAD", "REPLACE", versionedPlugin(2))
	s.slow.Expect("[:2 :2]", "EXEC")
}

func TestPublishCountsThoseWhoGetTheMessage(t *testing.T) {
	t.Parallel()
	for name, leave := range map[string]func(stage, *testbed.Client){
		"unsubscribes": func(_ stage, c *testbed.Client) { c.Do("UNSUBSCRIBE") },
		"resets":       func(_ stage, c *testbed.Client) { c.Do("RESET") },
		"is killed":    func(s stage, _ *testbed.Client) { s.c.Expect(":1", "CLIENT", "KILL", "TYPE", "pubsub") },
		"hangs up": func(s stage, c *testbed.Client) {
			_ = c.Close() // the count shows a failure
			s.c.Await(`["news" :0]`, "PUBSUB", "NUMSUB", "news")
		},
	} {
		t.Run("a subscriber "+name, func(t *testing.T) {
			s := newStage(t)
			subscriber := s.Dial()
			subscriber.Do("SUBSCRIBE", "news")
			s.send("EVAL", "local n = redis.call('publish', 'news', 'm')"+pause+"return n", "1", "a")
			leave(s, subscriber)
			s.resume()
			s.slow.ExpectNext(":0")
		})
	}
}

func TestMessagesAndNotificationsComeTogetherAndInOrder(t *testing.T) {
	t.Parallel()
	s := newStage(t, server.Set("notify-keyspace-events", "E$"))
	s.c.Do("PSUBSCRIBE", "*")
	servertest.KeepSending(t, s.Embedded, 4, func(c *testbed.Conn, i int) {
		const script = "redis.call('publish', 'first', KEYS[1]) redis.call('set', KEYS[1], 1) redis.call('publish', 'last', KEYS[1])"
		_, _ = c.Do("EVAL", script, "1", strconv.Itoa(i)) // the messages show a failure
	})
	for range 2000 {
		first, err := s.c.Conn.Receive()
		if err != nil || !first.Fits(`["pmessage" "*" "first" …]`) {
			t.Fatalf("a transaction starts with %v (%v)", first, err)
		}
		s.c.ExpectNext(fmt.Sprintf(`["pmessage" "*" "__keyevent@0__:set" %v]`, first.Items[3]))
		s.c.ExpectNext(fmt.Sprintf(`["pmessage" "*" "last" %v]`, first.Items[3]))
	}
}

func TestNothingTakesEffectAfterItWasForbidden(t *testing.T) {
	t.Parallel()
	for name, script := range map[string]string{
		"a write":   pause + "redis.call('set', 'b', 1)",
		"a message": "redis.call('publish', 'news', 'forbidden')" + pause,
	} {
		for _, forbid := range []string{"ACL SETUSER u -@scripting", "ACL DELUSER u", "CLIENT KILL USER u", "CLIENT PAUSE 100000 WRITE"} {
			t.Run(name+" after "+forbid, func(t *testing.T) {
				s := newStage(t)
				subscriber := s.Dial()
				subscriber.Do("SUBSCRIBE", "news")
				s.c.Expect("+OK", "ACL", "SETUSER", "u", "on", "nopass", "+@all", "~*", "&*")
				s.slow.Expect("+OK", "AUTH", "u", "")
				s.send("EVAL", script, "0")
				s.c.Do(strings.Fields(forbid)...)
				s.resume()
				if strings.Contains(forbid, "PAUSE") {
					s.c.Await("…blocked_clients:1…", "INFO", "clients")
				} else {
					s.c.Await("-NOTBUSY …", "FUNCTION", "KILL") // the script has ended
				}
				s.c.Expect(":0", "EXISTS", "b")
				subscriber.Expect(`["pong" ""]`, "PING")
			})
		}
	}
}

func TestAWriteThatWaitsIsAdmittedAgain(t *testing.T) {
	t.Parallel()
	s := newStage(t)
	writer := s.Dial()
	s.c.Expect("+OK", "ACL", "SETUSER", "u", "on", "nopass", "+@all", "~*")
	writer.Expect("+OK", "AUTH", "u", "")
	s.queue([]string{"EVAL", pause, "1", "a"}, []string{"ACL", "SETUSER", "u", "-@write"})
	s.slow.Send("EXEC")
	s.c.Await("-BUSY …", "FUNCTION", "KILL") // the script is running
	writer.Send("SET", "a", "late")
	s.c.Expect("+OK", "SCRIPT", "KILL")
	writer.ExpectNext("-NOPERM …")
}

func TestABlockedClientIsNotServedOnceItsRightsHaveGone(t *testing.T) {
	t.Parallel()
	s := newStage(t)
	s.c.Expect("+OK", "ACL", "SETUSER", "u", "on", "nopass", "+@all", "~*")
	s.slow.Expect("+OK", "AUTH", "u", "")
	s.slow.Send("BLPOP", "jobs", "0")
	s.c.Await("…blocked_clients:1…", "INFO", "clients")
	s.c.Expect("+OK", "ACL", "SETUSER", "u", "resetkeys")
	s.c.Expect(":1", "RPUSH", "jobs", "secret")
	s.slow.ExpectNext("-NOPERM …")
	s.c.Expect(":1", "LLEN", "jobs")
}

func TestWatchWorksOnAKeyThatAnOverdueScriptHolds(t *testing.T) {
	t.Parallel()
	for work, want := range map[string]string{"redis.call('set', 'a', 1)": "*nil", "redis.call('get', 'a')": "[+OK]"} {
		s := newStage(t, server.Set("lua-time-limit", "10"))
		s.send("EVAL", work+pause, "1", "a")
		s.c.Expect("+OK", "WATCH", "a")
		s.resume()
		s.slow.ExpectNext("$nil")
		servertest.ExecAll(s.c, want, "SET b 1")
	}
}

func TestAHashTagThatIsNeverIdleStarvesNobody(t *testing.T) {
	t.Parallel()
	s := newStage(t, server.Set("maxmemory-policy", "volatile-random"), server.Plugins(lock.Plugin()))
	s.c.Expect("+OK", "SET", "{t}short", "v", "PX", "300")
	s.c.Do("LOCK.ACQUIRE", "{t}lock", "first", "400")
	for i := range 2000 {
		s.c.Expect("+OK", "SET", fmt.Sprint("{t}", i), strings.Repeat("x", 1000), "EX", "1000")
	}
	servertest.KeepSending(t, s.Embedded, 8, func(c *testbed.Conn, _ int) {
		_, _ = c.Do("EVAL", "for i = 1, 2e4 do end", "1", "{t}busy") // it only has to hold the slot
	})
	if token := s.c.Do("LOCK.ACQUIRE", "{t}lock", "second", "1000000", "WAIT", "20000"); token.Int() <= 0 {
		t.Errorf("the lock's waiter gets %v", token)
	}
	s.c.Await("…expired_keys:2\\r…", "INFO", "stats")
	s.c.Expect("+OK", "CONFIG", "SET", "maxmemory", "1mb")
	testbed.Eventually(t, "the keys are evicted", func() bool { return s.c.Do("DBSIZE").Int() < 1000 })
}

func TestWatchJudgesASwapByWhatItMoved(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ before, meanwhile, want string }{
		{"SELECT 1, SET b 1 PXAT 1", "SWAPDB 0 1, SELECT 0, GET b", "[+PONG]"},
		{"SELECT 1", "MULTI, SWAPDB 0 1, SET b 1, EXEC", "[+PONG]"},
		{"SELECT 1, SET b 1", "MULTI, SWAPDB 0 1, SWAPDB 0 1, DEL b, EXEC", "*nil"},
		{"SET b 1", "MULTI ATOMIC, FLUSHDB, SELECT 99, EXEC", "[+PONG]"},
	} {
		s := newStage(t)
		do := func(commands string) {
			for command := range strings.SplitSeq(commands, ", ") {
				s.c.Do(strings.Fields(command)...)
			}
		}
		do(c.before)
		s.slow.Expect("+OK", "WATCH", "b")
		do(c.meanwhile)
		servertest.ExecAll(s.slow, c.want, "PING")
	}
}

func TestAPauseHoldsBackACachedScriptThatIsRunning(t *testing.T) {
	t.Parallel()
	s := newStage(t)
	s.send("EVALSHA", s.c.Do("SCRIPT", "LOAD", pause+"return redis.call('incr', 'n')").Text, "0")
	s.c.Expect("+OK", "CLIENT", "PAUSE", "1000000", "WRITE")
	s.resume()
	s.c.Await("…blocked_clients:1…", "INFO", "clients")
	s.c.Expect("+OK", "CLIENT", "UNPAUSE")
	s.slow.ExpectNext(":1")
}

func TestEvictionFromTheScriptCacheUndoesNoRun(t *testing.T) {
	t.Parallel()
	s := newStage(t)
	const counter = "return redis.call('incr', KEYS[1])"
	s.c.Expect(":1", "EVAL", counter, "1", "a")
	count := []string{"EVALSHA", s.c.Do("EVAL", "return redis.sha1hex(ARGV[1])", "0", counter).Text, "1", "a"}
	s.queue(count, []string{"EVAL", pause, "0"}, count)
	s.send("EXEC")
	for i := range 1001 {
		s.c.Do("EVAL", fmt.Sprint("return ", i), "0")
	}
	s.c.Expect("[:0]", "SCRIPT", "EXISTS", count[1])
	s.resume()
	s.slow.ExpectNext("[:2 $nil :3]")
}

func TestASlowTransactionThatSubscribesLetsOthersPing(t *testing.T) {
	t.Parallel()
	s := newStage(t)
	s.queue([]string{"SUBSCRIBE", "news"}, []string{"EVAL", pause, "0"})
	s.send("EXEC")
	s.c.Expect("+PONG", "PING")
	s.c.Expect("-ERR unknown command …", "NONSENSE")
	s.resume()
	s.c.Expect(":1", "PUBLISH", "news", "m")
}

func TestKillsAndUnblocksDoNotDeadlockWithAWaiterThatIsServed(t *testing.T) {
	t.Parallel()
	s := newStage(t)
	s.c.Expect("+OK", "ACL", "SETUSER", "nobody")
	for range 200 {
		s.Dial().Expect("+PONG", "PING") // a kill looks at each
	}
	var id atomic.Int64
	for _, request := range []func(c *testbed.Conn){
		func(c *testbed.Conn) {
			reply, _ := c.Do("CLIENT", "ID")
			id.Store(reply.Int())
			_, _ = c.Do("BLPOP", "q", "0.05")
		},
		func(c *testbed.Conn) { _, _ = c.Do("RPUSH", "q", "1") },
		func(c *testbed.Conn) { _, _ = c.Do("DEL", "q") },
		func(c *testbed.Conn) { _, _ = c.Do("CLIENT", "UNBLOCK", fmt.Sprint(id.Load())) },
	} {
		servertest.KeepSending(t, s.Embedded, 1, func(c *testbed.Conn, _ int) { request(c) })
	}
	for range 3000 {
		s.c.Expect(":0", "CLIENT", "KILL", "USER", "nobody")
	}
}

func TestAReplicaFlushesAScriptThatRanBeforeTheFlush(t *testing.T) {
	t.Parallel()
	s, replica := newStage(t), testbed.Start(t, servertest.Unsynced).Dial()
	replica.Follow(s.Addr)
	s.queue([]string{"EVAL", "for i = 1, 30 do redis.call('incr', KEYS[1]) end", "1", "a"}, []string{"SCRIPT", "FLUSH"})
	s.slow.Expect("[$nil +OK]", "EXEC")
	replica.Await(`"30"`, "GET", "a")
	replica.Expect("[]", "SCRIPT", "STATS")
}
