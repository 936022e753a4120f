package replication_test

import (
	"bufio"
	"crypto/sha1"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/test/testbed"
)

const (
	incr    = "return redis.call('incr',KEYS[1])"
	library = `#!lua name=lib
redis.register_function('bump', function(keys) return redis.call('INCR', keys[1]) end)`
)

func shaOf(script string) string { return fmt.Sprintf("%x", sha1.Sum([]byte(script))) }

// An observer has typed SYNC, as into telnet.
type observer struct {
	t      *testing.T
	rdb    string
	stream *resp.Reader
}

// observe first sends REPLCONF, if it is given options for that.
func observe(t *testing.T, n *testbed.Node, options ...string) *observer {
	t.Helper()
	c := n.Dial()
	if len(options) > 0 {
		c.Expect("+…", append([]string{"REPLCONF"}, options...)...)
	}
	nc := c.Conn.Conn
	in := bufio.NewReader(nc)
	_ = nc.SetDeadline(time.Now().Add(testbed.Patience)) // a closed socket shows below
	_, err := io.WriteString(nc, "SYNC\r\n")
	header := "\n"
	for err == nil && header == "\n" {
		header, err = in.ReadString('\n')
	}
	var size int
	if _, scanErr := fmt.Sscanf(header, "$%d\r\n", &size); err != nil || scanErr != nil {
		t.Fatalf("SYNC gave %q, %v", header, err)
	}
	rdb := make([]byte, size)
	if _, err := io.ReadFull(in, rdb); err != nil {
		t.Fatal(err)
	}
	return &observer{t, string(rdb), resp.NewReader(in)}
}

// next returns the next command that is more than housekeeping, with spaces
// between its arguments.
func (o *observer) next() string {
	o.t.Helper()
	for {
		args, err := o.stream.Next(resp.Limits{Bulk: math.MaxInt32, Request: math.MaxInt32})
		if err != nil {
			o.t.Fatal(err)
		}
		if args[0] != "PING" && args[0] != "SELECT" && args[0] != "SCRIPT" {
			return strings.Join(args, " ")
		}
	}
}

func (o *observer) expect(commands ...string) {
	o.t.Helper()
	for _, want := range commands {
		if got := o.next(); got != want {
			o.t.Fatalf("the stream has %q, want %q", got, want)
		}
	}
}

func TestPlainSyncShowsASnapshotAndThenOutcomes(t *testing.T) {
	t.Parallel()
	primary := moonsett(t)
	primary.Expect(":1", "SADD", "early", "m")
	o := observe(t, primary)
	if !strings.HasPrefix(o.rdb, "REDIS0010") || !strings.Contains(o.rdb, "early") {
		t.Errorf("the snapshot is %q", o.rdb)
	}
	primary.Do("SPOP", "early")
	primary.Do("DEL", "absent")
	primary.Do("SET", "k", "v", "NX", "EX", "1000")
	o.expect("SREM early m", "SET k v PXAT "+primary.Do("PEXPIRETIME", "k").Text)
	primary.Do("SET", "k", "v", "PXAT", "1")
	o.expect("SET k v PXAT 1", "DEL k")
}

func TestEvalShaIsRewrittenUntilEveryReplicaHoldsTheScript(t *testing.T) {
	t.Parallel()
	primary := moonsett(t)
	sha := primary.Do("SCRIPT", "LOAD", incr).Text
	runTwice := func(o *observer) {
		t.Helper()
		primary.Expect(":…", "EVALSHA", sha, "1", "n")
		primary.Expect(":…", "EVALSHA", strings.ToUpper(sha), "1", "n")
		o.expect("EVAL "+incr+" 1 n", "EVALSHA "+sha+" 1 n")
	}
	runTwice(observe(t, primary, "MOONSETT", "1"))
	o := observe(t, primary, "MOONSETT", "1")
	runTwice(o)
	primary.Expect("+OK", "SCRIPT", "FLUSH")
	primary.Do("SCRIPT", "LOAD", incr)
	runTwice(o)

	primary.Expect("+OK", "CONFIG", "SET", "script-replication", "effects")
	primary.Expect(":7", "EVALSHA", sha, "1", "n")
	o.expect("incr n")
	primary.ExpectInfo("script_runs_whole", "6")
	primary.ExpectInfo("script_runs_rewritten", "3")
	primary.ExpectInfo("script_runs_effects", "1")
}

func TestAReaderWithoutTheSameLuaGetsEffects(t *testing.T) {
	t.Parallel()
	for _, options := range [][]string{nil, {"listening-port", "0"}, {"MOONSETT", "2"}} {
		primary := moonsett(t)
		primary.Do("SCRIPT", "LOAD", incr)
		o := observe(t, primary, options...)
		primary.Expect(":1", "EVAL", incr, "1", "n")
		o.expect("incr n")
	}
}

func TestARunThatCouldGoOtherwiseIsSentAsItsEffects(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t)
	primary.Do("SADD", "set", "a", "b", "c")
	primary.Do("HSET", "hash", "f", "v")
	primary.Do("SET", "timed", "v", "EX", "1000")
	for i, reason := range []string{
		"redis.call('TIME')",
		"redis.call('TTL', 'timed')",
		"redis.call('EXPIRE', 'timed', 1000)",
		"redis.call('SET', 'timed', 'v', 'EX', 1000)",
		"redis.call('XADD', 'stream', '*', 'f', 'v')",
		"redis.call('SRANDMEMBER', 'set')",
		"redis.call('SPOP', 'set')",
		"redis.call('SMEMBERS', 'set')",
		"redis.call('HGETALL', 'hash')",
		"redis.call('RANDOMKEY')",
		"redis.call('INFO')",
		"redis.call('PUBLISH', 'channel', 'm')",
		"redis.pcall('INCR', 'set')",
		"pcall(redis.call, 'NO-SUCH-COMMAND')",
		"error('halfway')",
		"return redis.error_reply('halfway')",
		"redis.call('SET', 'past', 'v', 'PXAT', 1) redis.call('GET', 'past')",
		"math.random()",
		"tostring({})",
		"collectgarbage('count')",
		"redis.acl_check_cmd('GET', 'k')",
		"redis.set_repl(redis.REPL_ALL)",
		"redis.replicate_commands()",
	} {
		primary.Do("EVAL", "redis.call('INCR', 'n') "+reason, "0")
		if runs := primary.Info("script_runs_effects"); runs != strconv.Itoa(i+1) {
			t.Fatalf("a run with %s was not sent as effects", reason)
		}
	}
	primary.ExpectInfo("script_runs_whole", "0")
	primary.ExpectCopies(replica)
	primary.ExpectInfo("sync_full", "1")
}

func TestARunThatMeetsAnExpiredKeyIsSentAsItsEffects(t *testing.T) {
	t.Parallel()
	primary := moonsett(t)
	primary.Do("SCRIPT", "LOAD", incr)
	o := observe(t, primary)
	primary.Do("MULTI")
	primary.Do("SET", "n", "5", "PXAT", "1")
	primary.Do("EVAL", incr, "1", "n")
	primary.Expect("[+OK :1]", "EXEC")
	o.expect("MULTI", "SET n 5 PXAT 1", "DEL n", "incr n", "EXEC")
}

func TestAReplicaGetsExactlyWhatAFailedScriptLeft(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t)
	const halfway = "redis.call('INCR', KEYS[1]) redis.call('LPUSH', KEYS[1], 'x') redis.call('INCR', KEYS[1])"
	primary.Expect("-WRONGTYPE …", "EVAL", halfway, "1", "kept")
	primary.Expect("-WRONGTYPE …", "EVAL", "#!lua flags=atomic\n"+halfway, "1", "undone")
	primary.ExpectCopies(replica)
	replica.Expect(`["1" $nil]`, "MGET", "kept", "undone")

	primary.Do("EVAL", "redis.set_repl(redis.REPL_NONE) redis.call('INCR', 'a') redis.set_repl(redis.REPL_ALL) redis.call('INCR', 'b')", "0")
	replica.Await(`[$nil "1"]`, "MGET", "a", "b")
	primary.ExpectInfo("sync_full", "1")
}

func TestAReplicaAlwaysHasTheScriptInTime(t *testing.T) {
	t.Parallel()
	primary := moonsett(t)
	sha := primary.Do("SCRIPT", "LOAD", "if ARGV[1] then return redis.call('INCR', KEYS[1]) end").Text
	replica := primary.AddReplica(moonsett, "--lua-memory-limit", "1mb")
	primary.Expect("$nil", "EVALSHA", sha, "1", "n")
	primary.Expect(":1", "EVALSHA", sha, "1", "n", "write")
	primary.Expect("[:1 :1]", "WAITAOF", "1", "1", "0")
	replica.Restart()
	primary.Expect(":2", "EVALSHA", sha, "1", "n", "write")
	// No limit of the replica's holds for its primary's scripts.
	primary.Expect(":4000000", "EVAL", "return redis.call('INCRBY', 'size', #string.rep('x', 4e6))", "0")
	primary.ExpectCopies(replica)
	primary.ExpectInfo("sync_full", "1")

	// A replica that has lost a script resyncs, and does not skip its run.
	replica.Expect("+OK", "SCRIPT", "FLUSH")
	primary.Expect(":3", "EVALSHA", sha, "1", "n", "write")
	primary.ExpectCopies(replica)
}

func TestAPromotedReplicaHasEveryScriptAndFunction(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"auto", "effects"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			primary := moonsett(t, "--script-replication", mode)
			primary.Do("SCRIPT", "LOAD", "return 1")
			primary.Do("EVAL", "return 2", "0")
			primary.Expect(`"lib"`, "FUNCTION", "LOAD", library)
			replica := primary.AddReplica(moonsett)
			last := replica.AddReplica(moonsett)
			primary.Do("SCRIPT", "LOAD", "return 3")
			primary.Do("EVAL", "return 4", "0")
			primary.Expect(`"late"`, "FUNCTION", "LOAD", "#!lua name=late\nredis.register_function('five', function() return 5 end)")
			primary.Expect(":1", "FCALL", "bump", "1", "n")
			primary.ExpectCopies(last)
			last.Do("SCRIPT", "LOAD", "return 5")

			primary.Kill()
			last.Expect("+OK", "REPLICAOF", "NO", "ONE")
			for _, n := range []string{"1", "2", "3", "4", "5"} {
				last.Expect(":"+n, "EVALSHA", shaOf("return "+n), "0")
			}
			last.Expect(":2", "FCALL", "bump", "1", "n")
			last.Expect(":5", "FCALL", "five", "0")
		})
	}
}

func TestOnlyThePrimaryEvictsScripts(t *testing.T) {
	t.Parallel()
	primary := moonsett(t, diskless...)
	replica := primary.AddReplica(moonsett, diskless...)
	flood := func(n *testbed.Node) {
		for i := range 1100 {
			n.Expect(":…", "EVAL", "return "+strconv.Itoa(i), "0")
		}
	}
	primary.Do("SCRIPT", "LOAD", "return 'pinned'")
	primary.Expect(":1", "EVAL", incr, "1", "n")
	primary.ExpectCopies(replica)
	flood(replica)
	primary.Expect(":2", "EVALSHA", shaOf(incr), "1", "n")

	flood(primary)
	primary.ExpectCopies(replica)
	replica.Expect("[:0 :1]", "SCRIPT", "EXISTS", shaOf(incr), shaOf("return 'pinned'"))
	primary.Expect(":3", "EVAL", incr, "1", "n")
	primary.Expect(":4", "EVALSHA", shaOf(incr), "1", "n")
	primary.Expect("+OK", "SCRIPT", "FLUSH")
	primary.ExpectCopies(replica)
	replica.ExpectInfo("number_of_cached_scripts", "0")
	primary.ExpectInfo("sync_full", "1")
}
