//go:build long

package cluster_test

import (
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestAPlainPrimaryThatComesBackEmptyIsEnrolledAsAReplica(t *testing.T) {
	t.Parallel()
	data, sentinels := newFleet(t).classic(hasty)
	old := data[0]
	old.expect("+OK", "SET", "k", "kept")
	old.expect(":2", "WAIT", "2", "0")
	old.wipe()
	old.start()
	primary := primaryAmong("probe", data[1:]...)
	old.follows(primary)
	for _, n := range data {
		n.expect(`"kept"`, "GET", "k")
	}
	awaitGroup(primary, sentinels)
}

func TestSentinelsWatchSeveralPrimariesWithPasswordsOfTheirOwn(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	var lines []string
	shards := map[string][]*node{}
	for _, name := range []string{"east", "west"} {
		auth := []string{"--requirepass", name, "--masterauth", name}
		primary := f.prepare(auth...)
		replica := f.prepare(auth...).configure(slaveOf(primary))
		primary.password = name
		replica.password = name
		shards[name] = []*node{primary, replica}
		lines = append(append(lines, monitor(name, primary, hasty)...), "sentinel auth-pass "+name+" "+name)
	}
	var sentinels []*node
	for range 3 {
		sentinels = append(sentinels, f.prepare("--sentinel", "--requirepass", "third").configure(lines...))
		sentinels[len(sentinels)-1].password = "third"
	}
	startAll(f.nodes...)
	for name, shard := range shards {
		shard[0].inSync(1)
		sentinels[2].await(`…"num-other-sentinels" "2"…"num-voters" "3"]`, "SENTINEL", "MASTER", name)
	}
	shards["west"][0].kill()
	sentinels[1].await(addressOf(shards["west"][1]), "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "west")
	sentinels[1].expect(addressOf(shards["east"][0]), "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "east")
	sentinels[1].await(`…"flags" "s_down…`, "SENTINEL", "REPLICAS", "west")

	// A server without the password is not taken in for having the address of a member.
	intruder := shards["west"][0]
	intruder.wipe()
	intruder.args, intruder.password = nil, ""
	intruder.start()
	testbed.Eventually(t, "the sentinels have called again and again", func() bool {
		calls, _, _ := strings.Cut(intruder.field("cmdstat_moonsett|link", "INFO", "commandstats"), ",")
		return len(calls) > len("calls=9")
	})
	intruder.expect("-ERR This instance is not in a Sentinel group", "SENTINEL", "MYID")
	sentinels[1].expect("-ERR This is not that node…", "MOONSETT", "LINK", "GUEST")
	sentinels[1].expect(":1", "SENTINEL", "RESET", "w*")
	sentinels[1].expect("[]", "SENTINEL", "REPLICAS", "west")
}

func TestASentinelSaysWhyItCannotWatchAServer(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	foreign, locked := f.prepare("--protected-mode", "no"), f.add("--requirepass", "secret")
	foreign.program = testbed.Require(t, "redis-server")
	s := f.prepare("--sentinel").configure(append(monitor("foreign", foreign.start(), hasty), monitor("locked", locked, hasty)...)...).start()
	s.awaitLog("it is not Moonsett")
	s.await("-ERR Can't watch foreign: "+foreign.addr()+": it is not Moonsett…", "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "foreign")
	s.await("-ERR Can't watch locked: …NOAUTH…", "SENTINEL", "MASTER", "locked")
}

func TestRedisSentinelFailsOverPlainNodes(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	primary := f.add()
	replica := f.prepare().configure(slaveOf(primary)).start()
	replica.follows(primary)
	// Redis counts a new primary's silence from the switch, but first pings it a second later.
	// With a timeout near that, it would fail over again.
	s := f.prepare("--sentinel", "--protected-mode", "no").configure(
		"sentinel monitor main "+primary.ip+" "+port+" 1", "sentinel down-after-milliseconds main 5000")
	s.program = testbed.Require(t, "redis-server")
	s.spawn()
	s.await(`…"master-link-status" "ok"…`, "SENTINEL", "REPLICAS", "main")
	primary.expect("+OK", "SET", "k", "kept")
	primary.expect(":1", "WAIT", "1", "0")

	primary.kill()
	s.await(addressOf(replica), "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
	replica.expect(":5", "APPEND", "k", "!")
	primary.start().follows(replica)
	primary.await(`"kept!"`, "GET", "k")
}
