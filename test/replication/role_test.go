// Package replication_test runs primaries and replicas as real processes, Moonsett
// and Redis alike. Package differential does so with random commands.
package replication_test

import (
	"net"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

var (
	moonsett testbed.Starter = testbed.StartNode
	redis    testbed.Starter = testbed.StartRedisNode

	diskless = []string{"--appendonly", "no", "--save", ""}
)

// startPair returns a primary with these settings, and its replica.
func startPair(t *testing.T, args ...string) (primary, replica *testbed.Node) {
	t.Helper()
	primary = moonsett(t, args...)
	return primary, primary.AddReplica(moonsett)
}

func portOf(n *testbed.Node) string {
	_, port, _ := net.SplitHostPort(n.Addr)
	return port
}

// fill writes some 400 KB that do not compress.
func fill(n *testbed.Node) {
	n.Expect("$nil", "EVAL", `for i = 1, 100 do
		local parts = {}
		for j = 1, 100 do parts[j] = redis.sha1hex(i .. ':' .. j) end
		redis.call('SET', 'fill' .. i, table.concat(parts))
	end`, "0")
}

func TestRoleAndInfoDescribeBothSides(t *testing.T) {
	t.Parallel()
	primary := moonsett(t, "--repl-ping-replica-period", "3600")
	primary.Expect(`["master" :0 []]`, "ROLE")
	replica := primary.AddReplica(moonsett)
	primary.Expect("+OK", "SET", "k", "v")

	// Nothing asks for an acknowledgement, so this is the one of every second.
	offset := primary.Info("master_repl_offset")
	primary.Await(`["master" :`+offset+` [["127.0.0.1" "`+portOf(replica)+`" "`+offset+`"]]]`, "ROLE")
	replica.Expect(`["slave" "127.0.0.1" :`+replica.Link.Port+` "connected" :`+offset+`]`, "ROLE")
	primary.ExpectInfo("connected_slaves", "1")
	primary.ExpectInfo("slave0", "ip=127.0.0.1,port="+portOf(replica)+",state=online,offset="+offset+",lag=…")
	for field, want := range map[string]string{
		"role": "slave", "master_host": "127.0.0.1", "master_port": replica.Link.Port, "slave_repl_offset": offset,
		"master_replid": primary.Info("master_replid"), "slave_read_only": "1", "master_sync_in_progress": "0",
	} {
		replica.ExpectInfo(field, want)
	}
	primary.Expect(`"…flags=S…"`, "CLIENT", "LIST", "TYPE", "slave")
	replica.Expect(`"…flags=M…"`, "CLIENT", "LIST", "TYPE", "master")

	replica.Link.Redirect("")
	replica.AwaitInfo("master_link_status", "down")
	replica.Expect(`["slave" … :-1]`, "ROLE")
	primary.AwaitInfo("connected_slaves", "0")
}

func TestTheOldSpellingsWork(t *testing.T) {
	t.Parallel()
	primary := moonsett(t)
	primary.Expect("+OK", "SET", "k", "v")
	link := primary.NewLink()
	replica := moonsett(t, "--slaveof", link.Host, link.Port, "--slave-announce-ip", "127.0.0.9", "--slave-announce-port", "7")
	primary.ExpectCopies(replica)
	primary.ExpectInfo("slave0", "ip=127.0.0.9,port=7,…")
	replica.Expect("+OK Already connected to specified master", "SLAVEOF", link.Host, link.Port)

	for old, value := range map[string]string{
		"slave-read-only": "no", "slave-serve-stale-data": "no", "slave-priority": "3", "slave-lazy-flush": "yes",
		"min-slaves-to-write": "0", "min-slaves-max-lag": "4", "repl-ping-slave-period": "5",
	} {
		name := strings.Replace(old, "slave", "replica", 1)
		replica.Expect("+OK", "CONFIG", "SET", old, value)
		replica.Expect(`["`+name+`" "`+value+`"]`, "CONFIG", "GET", name)
	}

	replica.Expect("+OK", "SLAVEOF", "no", "one")
	replica.ExpectInfo("role", "master")
	replica.Expect(`"v"`, "GET", "k")
	replica.Expect(`["replicaof" ""]`, "CONFIG", "GET", "replicaof")
}

func TestTheLastReplicaOfInATransactionStands(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t)
	replica.Do("MULTI")
	replica.Do("REPLICAOF", "NO", "ONE")
	replica.Do("REPLICAOF", replica.Link.Host, replica.Link.Port)
	replica.Expect("[+OK +OK]", "EXEC")
	primary.Expect("+OK", "SET", "k", "v")
	primary.ExpectCopies(replica)
}

func TestReplicasAuthenticate(t *testing.T) {
	t.Parallel()
	primary := moonsett(t, "--requirepass", "secret")
	primary.Expect("+OK", "AUTH", "secret")
	primary.Expect("+OK", "SET", "k", "v")
	replica := moonsett(t)
	replica.Follow(primary.NewLink())
	replica.Server.AwaitLog("NOAUTH")
	replica.Expect("+OK", "CONFIG", "SET", "masterauth", "wrong")
	replica.Server.AwaitLog("the primary refuses masterauth")
	replica.Expect("+OK", "CONFIG", "SET", "masterauth", "secret")
	primary.ExpectCopies(replica)

	t.Run("masteruser", func(t *testing.T) {
		primary := redis(t, "--user", "copier", "on", ">word", "+psync", "+replconf", "+ping", "--requirepass", "secret")
		primary.Expect("+OK", "AUTH", "secret")
		primary.Expect("+OK", "SET", "k", "v")
		primary.ExpectCopies(primary.AddReplica(moonsett, "--masteruser", "copier", "--masterauth", "word"))
	})
}

func TestReplicasAreReadOnly(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t)
	primary.Expect("+OK", "SET", "k", "v")
	primary.Expect(`"lib"`, "FUNCTION", "LOAD", library)
	primary.ExpectCopies(replica)
	for _, write := range [][]string{
		{"SET", "k", "w"}, {"FLUSHALL"}, {"BLPOP", "l", "0"}, {"FUNCTION", "FLUSH"}, {"FCALL", "bump", "1", "n"},
		{"EVAL", "return redis.call('DEL', 'k')", "0"}, {"EVAL", "#!lua\nreturn 1", "0"},
	} {
		replica.Expect("-READONLY …", write...)
	}
	replica.Do("MULTI")
	replica.Expect("-READONLY …", "DEL", "k")
	replica.Expect("-EXECABORT …", "EXEC")
	replica.Expect(`"v"`, "EVAL", "return redis.call('GET', 'k')", "0")
	primary.ExpectCopies(replica)
}

func TestAWritableReplicaKeepsItsWritesToItself(t *testing.T) {
	t.Parallel()
	primary := moonsett(t)
	replica := primary.AddReplica(moonsett, "--replica-read-only", "no")
	below := replica.AddReplica(moonsett)
	replica.Expect("+OK", "SET", "own", "v")
	replica.Expect("+OK", "SET", "brief", "v", "PX", "1")
	replica.Await(":1", "DBSIZE")
	primary.Expect("+OK", "SET", "k", "v")
	primary.ExpectCopies(below)
	replica.Expect(`["v" "v"]`, "MGET", "own", "k")

	// The primary's command cannot be applied to this key, and must not be skipped.
	primary.Expect(":1", "LPUSH", "own", "a")
	replica.Server.AwaitLog("WRONGTYPE")
	primary.ExpectCopies(replica, below)
	primary.ExpectInfo("sync_full", "2")
}

func TestAReplicaHidesExpiredKeysButLeavesThemToThePrimary(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t)
	primary.Expect("+OK", "MSET", "gone", "v", "saved", "v")
	primary.ExpectCopies(replica)

	// The replica hears of the deadlines, but not yet that one has been lifted.
	replica.Link.StallAfter(0)
	before, _ := strconv.Atoi(primary.Info("master_repl_offset"))
	primary.Expect(":1", "PEXPIRE", "gone", "1000")
	primary.Expect(":1", "PEXPIRE", "saved", "1000")
	after, _ := strconv.Atoi(primary.Info("master_repl_offset"))
	primary.Do("PERSIST", "saved")
	replica.Link.StallAfter(after - before)
	replica.Await("[$nil $nil]", "MGET", "gone", "saved")
	replica.Expect(":-2", "TTL", "saved")
	replica.Expect("[]", "KEYS", "*")
	replica.Expect(":2", "DBSIZE")

	replica.Link.Flow()
	primary.ExpectCopies(replica)
	replica.ExpectInfo("expired_keys", "0")
}

func TestAReplicaAppliesEachUnitAsOne(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t, "--appendfsync", "no")
	const rounds, move = 300, "redis.call('INCR', 'a') redis.call('INCR', 'b')"
	for range rounds {
		primary.Send("EVAL", move, "0")
		primary.Send("EVAL", move+" redis.call('TIME')", "0")
		for _, command := range []string{"MULTI", "INCR a", "INCR b", "EXEC"} {
			primary.Send(strings.Fields(command)...)
		}
	}
	testbed.Eventually(t, "the last unit has come", func() bool {
		pair := replica.Do("MGET", "a", "b")
		if pair.Items[0].Int() != pair.Items[1].Int() {
			t.Fatalf("a reader saw %s", pair)
		}
		return pair.Items[0].Int() == 3*rounds
	})
}

func TestHalfATransactionIsNeverApplied(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t)
	replica.Link.StallAfter(1000)
	primary.Expect("+OK", "SET", "before", "v")
	primary.Do("EVAL", "redis.call('TIME') redis.call('INCR', 'n') redis.call('SET', 'big', ARGV[1])", "0", strings.Repeat("x", 2000))
	replica.Await(`"v"`, "GET", "before")
	replica.Link.Redirect("")
	replica.AwaitInfo("master_link_status", "down")
	replica.Expect("$nil", "GET", "n")

	replica.Link.Flow()
	replica.Link.Redirect(primary.Addr)
	primary.ExpectCopies(replica)
	primary.ExpectInfo("sync_full", "1")
}

func TestMessagesAndBlockedReadersReachDownAChain(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t)
	last := replica.AddReplica(moonsett)
	listener, reader := last.Dial(), last.Dial()
	listener.Do("SUBSCRIBE", "news")
	reader.Send("XREAD", "BLOCK", "0", "STREAMS", "s", "0")
	last.AwaitInfo("blocked_clients", "1")
	primary.Do("PUBLISH", "news", "hello")
	primary.Do("XADD", "s", "1-1", "f", "v")
	listener.ExpectNext(`["message" "news" "hello"]`)
	reader.ExpectNext(`[["s" [["1-1" ["f" "v"]]]]]`)
}

func TestEvictionsReplicateAndReplicasMakeNoneOfTheirOwn(t *testing.T) {
	t.Parallel()
	primary := moonsett(t)
	replica := primary.AddReplica(moonsett, "--maxmemory", "1", "--maxmemory-policy", "allkeys-random")
	fill(primary)
	primary.ExpectCopies(replica)
	primary.Expect("+OK", "CONFIG", "SET", "maxmemory-policy", "allkeys-random", "maxmemory", "1")
	replica.Await(":0", "DBSIZE")
	replica.ExpectInfo("evicted_keys", "0")
}
