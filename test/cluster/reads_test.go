//go:build long

package cluster_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// guarded returns a shard that needs its one replica for writes, in a cluster that keeps a majority without it.
func guarded(t *testing.T, args ...string) (primary, replica *node) {
	t.Helper()
	f := newCluster(t, patient, args...)
	nodes := f.form(1, 2)[0]
	f.add().expect("+OK", "CLUSTER", "MEET", nodes[0].ip, port)
	nodes[0].awaitVoters(3)
	nodes[0].expect("+OK", "MSET", low+"old", "safe", low+"other", "safe")
	nodes[0].expect("+OK", "CONFIG", "SET", "min-replicas-to-write", "1")
	nodes[0].await("+OK", "SET", low+"old", "safe")
	return nodes[0], nodes[1]
}

func expectReads(c *testbed.Client) {
	const script = "return redis.call('get', KEYS[1])"
	c.Expect(`"safe"`, "GET", low+"old")
	c.Expect("$nil", "GET", low+"brief")
	c.Expect(`"safe"`, "EVAL", script, "1", low+"old")
	c.Expect(`"safe"`, "EVALSHA", c.Do("SCRIPT", "LOAD", script+" -- again").Text, "1", low+"old")
	c.Await(":2", "DBSIZE")
	c.Expect(`["0" ["{b}o…" "{b}o…"]]`, "SCAN", "0")
	c.Expect(`["{b}old"]`, "KEYS", "*old")
}

func TestReadsGoOnWhenOnlyWritesAreRefused(t *testing.T) {
	t.Parallel()
	for _, ack := range []string{"sync", "async"} {
		t.Run(ack, func(t *testing.T) {
			t.Parallel()
			primary, replica := guarded(t, "--replication-ack", ack, "--notify-keyspace-events", "Ex")
			c, listener, waiter := primary.dial(), primary.dial(), primary.dial()
			listener.Expect(`["subscribe" … :1]`, "SUBSCRIBE", "__keyevent@0__:expired")
			// A pause keeps the keys until the replica has gone.
			c.Expect(":…", "LOCK.ACQUIRE", low+"lock", "first", longTTL)
			waiter.Send("LOCK.ACQUIRE", low+"lock", "second", longTTL, "WAIT", "0")
			primary.awaitField("blocked_clients", "1", "INFO", "clients")
			for _, command := range [][]string{
				{"MULTI"}, {"SET", low + "brief", "v", "PX", "1"}, {"PEXPIRE", low + "lock", "1"}, {"CLIENT", "PAUSE", longTTL, "WRITE"},
			} {
				c.Expect("+…", command...)
			}
			c.Expect("[+OK :1 +OK]", "EXEC")
			replica.kill()
			primary.awaitField("connected_slaves", "0", "INFO", "replication")
			if ack == "sync" {
				primary.inSync(0)
			}
			c.Expect("+OK", "CLIENT", "UNPAUSE")

			waiter.ExpectNext("-NOREPLICAS …")
			listener.ExpectNext(`["message" … "{b}…"]`)
			expectReads(c)
			c.Expect("-NOREPLICAS …", "SET", low+"old", "refused")
			if ack == "sync" {
				c.Expect("+OK", "CONFIG", "SET", "maxmemory-policy", "allkeys-random", "maxmemory", "1")
				c.Expect(`["safe" "safe"]`, "MGET", low+"old", low+"other")
				c.Expect(":2", "DBSIZE")
			}
		})
	}
}

func TestReadsGoOnAfterARestartWithoutTheReplica(t *testing.T) {
	t.Parallel()
	primary, replica := guarded(t, "--replication-ack", "sync", "--cluster-node-timeout", fmt.Sprint(3*hasty))
	(&fence{t: t}).cycle(primary) // so the next term stores a ceiling
	primary.args = append(primary.args, "--min-replicas-to-write", "1")
	replica.kill()
	primary.kill()
	primary.start().await(`"safe"`, "GET", low+"old")
	expectReads(primary.dial())
	primary.expect("-NOREPLICAS …", "SET", low+"old", "refused")
}

func TestOnlyAReadThatCouldShowAnUnconfirmedWriteIsRefused(t *testing.T) {
	t.Parallel()
	primary, replica := guarded(t, syncAck...)
	leaveUnconfirmed(primary, replica, "SET", low+"other", "unconfirmed")
	pipeline := [][]string{
		{`"safe"`, "GET", low + "old"},
		{unconfirmed, "GET", low + "other"},
		{"+PONG", "PING"},
		{unconfirmed, "MGET", low + "old", low + "other"},
		{unconfirmed, "EVAL", "return redis.call('get', ARGV[1])", "1", low + "old", low + "other"},
		{"$nil", "EVAL", "return redis.call('get', KEYS[1]) or false", "1", high},
		{unconfirmed, "SCAN", "0"},
		{`"safe"`, "GET", low + "old"},
	}
	c := primary.dial()
	for _, step := range slices.Concat(pipeline, pipeline) {
		c.Send(step[1:]...)
	}
	for _, step := range slices.Concat(pipeline, pipeline) {
		c.ExpectNext(step[0])
	}
	for _, command := range [][]string{{"MULTI"}, {"DBSIZE"}} {
		c.Expect("+…", command...)
	}
	c.Expect(unconfirmed, "EXEC")
	c.Expect("+OK", "ACL", "SETUSER", "someone", "off")
	c.Expect("+OK", "CLIENT", "PAUSE", "1", "WRITE")
	primary.f.heal()
	c.Await(`"unconfirmed"`, "GET", low+"other")
}

func TestAReadThatWouldCacheItsResultGoesOnWithout(t *testing.T) {
	t.Parallel()
	primary, replica := guarded(t, syncAck...)
	primary.expect(":1", "PFADD", low+"visitors", "a")
	replica.kill()
	primary.await("-NOREPLICAS Not enough…", "DEL", low+"absent")
	primary.expect(":1", "PFCOUNT", low+"visitors")
	primary.expect(":3", "DBSIZE")
}

func TestCodeThatIsNotConfirmedAnswersNobody(t *testing.T) {
	t.Parallel()
	const library = "#!lua name=l\nredis.register_function{function_name = 'f', callback = function() return 1 end, flags = {'no-writes'}}"
	for name, c := range map[string]struct {
		load [][]string
		call []string
	}{
		"a plugin":  {[][]string{{"PLUGIN", "LOAD", constantPlugin("p")}}, []string{"p.NAME"}},
		"a library": {[][]string{{"MULTI"}, {"FUNCTION", "LOAD", library}, {"SET", high, "v"}, {"EXEC"}}, []string{"FCALL_RO", "f", "0"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			primary, replica := guarded(t, syncAck...)
			stallReplication(primary, replica)
			loader := primary.dial()
			var err error
			for _, command := range c.load {
				_, err = loader.Conn.Do(command...)
			}
			if err == nil {
				t.Fatal("the load is answered")
			}
			primary.expect(unconfirmed, c.call...)
			primary.expect(`"safe"`, "GET", low+"old")
		})
	}
}

// leaveUnconfirmed has a primary take a write that its replica never gets.
func leaveUnconfirmed(primary, replica *node, write ...string) {
	primary.f.t.Helper()
	stallReplication(primary, replica)
	if reply := primary.do(write...); reply.Type != '!' {
		primary.f.t.Fatalf("the write gives %s", reply)
	}
}

const unconfirmed = "-NOREPLICAS The reply could show a write …"

// expectInOrder sends requests in one write, each after the reply that it should get.
func expectInOrder(t *testing.T, n *node, steps ...[]string) {
	t.Helper()
	c := testbed.Dial(t, n.addr())
	var pipeline string
	for _, step := range steps {
		pipeline += step[1] + "\r\n"
	}
	if _, err := c.Write([]byte(pipeline + "PING\r\n")); err != nil {
		t.Fatal(err)
	}
	for _, step := range steps {
		c.ExpectNext(step[0])
	}
	c.ExpectNext("+PONG")
}

func TestARequestThatWritesNothingKeepsItsConnection(t *testing.T) {
	t.Parallel()
	primary, replica := guarded(t, append(syncAck, "--notify-keyspace-events", "Em")...)
	leaveUnconfirmed(primary, replica, "SET", low+"other", "unconfirmed")
	multi, queued := []string{"+OK", "MULTI"}, func(command string) []string { return []string{"+QUEUED", command} }
	for name, steps := range map[string][][]string{
		"a digest":             {{unconfirmed, "DEBUG DIGEST"}, {unconfirmed, "DEBUG DIGEST-VALUE {b}other"}},
		"a miss that is told":  {{"$nil", "GET {b}absent"}},
		"a read that blocks":   {{`"safe"`, "GET {b}old"}, {unconfirmed, "XREAD BLOCK 1 STREAMS {b}absent $"}},
		"settings and a key":   {multi, queued("CONFIG GET port"), queued("GET {b}other"), {unconfirmed, "EXEC"}},
		"a refused command":    {{"-ERR …", "REPLICAOF NO ONE"}, {"-ERR …", "CLIENT PAUSE never"}},
		"a name and a key":     {multi, queued("CLIENT SETNAME n"), queued("GET {b}old"), {"-…could show a write …", "EXEC"}, {"$nil", "CLIENT GETNAME"}},
		"a watch of the write": {{"+OK", "WATCH {b}other"}, multi, queued("GET {b}old"), {unconfirmed, "EXEC"}},
	} {
		t.Run(name, func(t *testing.T) { expectInOrder(t, primary, steps...) })
	}
}

func TestClientsThatOnlyWaitOutlastAnUnconfirmedWrite(t *testing.T) {
	t.Parallel()
	primary, replica := guarded(t, syncAck...)
	cache, popper := primary.dial(), primary.dial()
	cache.Expect("…", "HELLO", "3")
	cache.Expect("+OK", "CLIENT", "TRACKING", "ON")
	cache.Expect(`"safe"`, "GET", low+"other")

	// The pop is admitted only until the replica counts as stalled.
	stallReplication(primary, replica)
	writer := primary.dial()
	writer.Send("MSET", low+"other", "unconfirmed", low+"new", "unconfirmed")
	primary.await("…db0:keys=3,…", "INFO", "keyspace")
	popper.Send("BLPOP", low+"list", "0.01")
	if reply := popper.Receive(); !reply.Fits("*nil") && !reply.Fits("-NOREPLICAS …") {
		t.Errorf("the pop gives %s", reply)
	}
	cache.ExpectNext(`…"invalidate"…`)
	cache.Expect(`"safe"`, "GET", low+"old")
	cache.Expect(unconfirmed, "GET", low+"other")
}

func TestAnUnconfirmedFlushLeavesAConnectionsOwnCommandsAlone(t *testing.T) {
	t.Parallel()
	primary, replica := guarded(t, syncAck...)
	leaveUnconfirmed(primary, replica, "FLUSHALL")
	primary.expect("…", "SCRIPT", "LOAD", "return 1")
	expectInOrder(t, primary, []string{`["subscribe" "news" :1]`, "SUBSCRIBE news"}, []string{"+RESET", "RESET"})
	expectInOrder(t, primary,
		[]string{"+OK", "MULTI"}, []string{"+QUEUED", "EVALSHA_RO e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0"}, []string{"+OK", "DISCARD"})
}

func TestARefusedTransactionSelectsNoDatabase(t *testing.T) {
	t.Parallel()
	data, _ := newFleet(t, syncAck...).classic(patient)
	primary := data[0]
	primary.expect("+OK", "CONFIG", "SET", "min-replicas-to-write", "2")
	primary.await("+OK", "SET", "old", "safe")
	leaveUnconfirmed(primary, data[1], "SET", "other", "unconfirmed")
	transaction := func(key, reply string) [][]string {
		return [][]string{{"+OK", "MULTI"}, {"+QUEUED", "GET " + key}, {"+QUEUED", "SELECT 1"}, {reply, "EXEC"}}
	}
	expectInOrder(t, primary, slices.Concat(
		transaction("other", unconfirmed), [][]string{{`"safe"`, "GET old"}},
		transaction("old", `["safe" +OK]`), [][]string{{"$nil", "GET old"}})...)
}
