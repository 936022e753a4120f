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
	stallReplication(primary, replica)
	if reply := primary.do("SET", low+"other", "unconfirmed"); reply.Type != '!' {
		t.Fatalf("the write gives %s", reply)
	}

	const refused = "-NOREPLICAS The reply could show a write …"
	pipeline := [][]string{
		{`"safe"`, "GET", low + "old"},
		{refused, "GET", low + "other"},
		{"+PONG", "PING"},
		{refused, "MGET", low + "old", low + "other"},
		{refused, "EVAL", "return redis.call('get', ARGV[1])", "1", low + "old", low + "other"},
		{"$nil", "EVAL", "return redis.call('get', KEYS[1]) or false", "1", high},
		{refused, "SCAN", "0"},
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
	c.Expect(refused, "EXEC")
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
			primary.expect("-NOREPLICAS The reply could show a write …", c.call...)
			primary.expect(`"safe"`, "GET", low+"old")
		})
	}
}
