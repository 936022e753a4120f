package cluster_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

const crossSlot = "-CROSSSLOT Keys in request don't hash to the same slot"

func TestRequestsAreRoutedBySlot(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	f.launch = testbed.Launch{}
	shards := f.form(2, 2)
	a, replica, b := shards[0][0], shards[0][1], shards[1][0]
	c := a.dial()

	t.Run("redirects", func(t *testing.T) {
		c.Expect("+OK", "SET", low+"k", "v")
		c.Expect(redirect("MOVED", high, b), "GET", high+"k")
		c.Expect(redirect("MOVED", high, b), "LOCK.ACQUIRE", high+"lock", "me", "1000")
		expectText(t, f.mustRun("redis-cli", "-c", "-h", b.ip, "-p", port, "GET", low+"k"), "v")

		r := replica.dial()
		r.Expect(redirect("MOVED", low, a), "GET", low+"k")
		r.Expect("+OK", "READONLY")
		r.Await(`"v"`, "GET", low+"k")
		r.Expect(redirect("MOVED", low, a), "SET", low+"k", "w")
		r.Expect(redirect("MOVED", high, b), "GET", high+"k")
		r.Expect("-READONLY …", "FLUSHALL")
		r.Expect("+OK", "READWRITE")
		r.Expect(redirect("MOVED", low, a), "GET", low+"k")
	})

	t.Run("keys of several slots are refused before anything runs", func(*testing.T) {
		const other = "{f}" // a slot of the same node
		c.Expect(crossSlot, "MSET", low+"x", "1", other+"x", "1")
		c.Expect(crossSlot, "EVAL", "return redis.call('set', KEYS[1], 1)", "2", low+"x", other+"x")
		c.Expect(crossSlot, "WATCH", low+"x", other+"x")
		c.Expect("+OK", "MULTI")
		c.Expect("+QUEUED", "SET", low+"x", "1")
		c.Expect("+QUEUED", "SET", other+"x", "1")
		c.Expect(crossSlot, "EXEC")
		c.Expect("+OK", "MULTI")
		c.Expect(redirect("MOVED", high, b), "SET", high+"x", "1")
		c.Expect("-EXECABORT …", "EXEC")
		c.Expect(":0", "EXISTS", low+"x")
	})

	t.Run("a script that strays from its slot is undone", func(*testing.T) {
		const strays = "redis.call('set', KEYS[1], 1) pcall(redis.call, 'set', ARGV[1], 1) return 1"
		const anySlot = "#!lua flags=allow-cross-slot-keys\n"
		c.Expect("-ERR Script attempted to access keys that do not hash to the same slot…", "EVAL", strays, "1", low+"s", "{f}s")
		c.Expect("-ERR Script attempted to access a non local key…", "EVAL", anySlot+strays, "1", low+"s", high+"s")
		c.Expect("-ERR Script attempted to access keys…", "EVAL", "redis.call('set', ARGV[1], 1) redis.call('get', ARGV[2])", "0", low+"s", "{f}s")
		c.Expect("-ERR Script attempted to access a non local key…", "EVAL", "return redis.call('get', ARGV[1])", "0", high+"s")
		c.Expect(":0", "EXISTS", low+"s")
		c.Expect(":1", "EVAL", strays, "1", low+"s", low+"undeclared")
		c.Expect(":1", "EVAL", anySlot+strays, "1", low+"s", "{f}s")
		c.Expect(":1", "EXISTS", "{f}s")
		c.Expect("-ERR Can not run script on cluster, 'no-cluster' flag is set.", "EVAL", "#!lua flags=no-cluster\nreturn 1", "0")
	})

	t.Run("there is one database, and roles are the cluster's", func(*testing.T) {
		c.Expect("-ERR SELECT is not allowed in cluster mode", "SELECT", "1")
		c.Expect("-ERR MOVE is not allowed in cluster mode", "MOVE", low+"k", "1")
		c.Expect("-ERR SWAPDB is not allowed in cluster mode", "SWAPDB", "0", "1")
		c.Expect("-ERR Copying to another database is not allowed in cluster mode", "COPY", low+"k", low+"l", "DB", "1")
		c.Expect("-ERR BY option of SORT denied in Cluster mode.", "SORT", low+"l", "BY", "w*")
		c.Expect("-ERR REPLICAOF not allowed in cluster mode.", "REPLICAOF", "NO", "ONE")
		c.Expect("-ERR FAILOVER not allowed in cluster mode.…", "FAILOVER")
	})

	t.Run("messages reach every node once, and shard messages their shard", func(*testing.T) {
		var listeners []*testbed.Client
		for _, n := range f.nodes {
			l := n.dial()
			l.Expect(`["subscribe" "news" :1]`, "SUBSCRIBE", "news")
			listeners = append(listeners, l)
		}
		listeners[1].Expect(`["ssubscribe" "{b}" :1]`, "SSUBSCRIBE", low)
		listeners[2].Expect(redirect("MOVED", low, a), "SSUBSCRIBE", low)
		b.expect(redirect("MOVED", low, a), "SPUBLISH", low, "no")
		c.Expect(":0", "SPUBLISH", low, "here")
		listeners[1].ExpectNext(`["smessage" "{b}" "here"]`)
		for i := range 3 {
			c.Expect(":1", "PUBLISH", "news", fmt.Sprint("\xff", i))
		}
		for _, l := range listeners {
			for i := range 3 {
				l.ExpectNext(fmt.Sprintf(`["message" "news" "\xff%d"]`, i))
			}
			l.Expect(`["pong" ""]`, "PING")
		}
	})

	t.Run("a plugin reaches every node, and later ones", func(*testing.T) {
		source := func(reply string) string {
			return "#!lua name=pair\nredis.register_command{name='PAIR', arity=-3, first_key=1, last_key=2, flags={'write'}, " +
				"callback=function(keys, args) redis.call('set', keys[1], 1) redis.call('get', args[1] or keys[2]) return " + reply + " end}"
		}
		c.Expect(`"pair"`, "PLUGIN", "LOAD", source("1"))
		c.Expect("-ERR Plugin 'pair' already exists", "PLUGIN", "LOAD", source("2"))
		c.Expect(crossSlot, "PAIR", low+"p", "{f}p")
		c.Expect("-ERR Script attempted to access keys that do not hash…", "PAIR", low+"p", low+"q", "{f}p")
		c.Expect(":0", "EXISTS", low+"p")
		b.await(":1", "PAIR", high+"p", high+"q")
		b.expect(`"pair"`, "PLUGIN", "LOAD", "REPLACE", source("2"))
		a.await(":2", "PAIR", low+"p", low+"q")

		late := f.add()
		a.expect("+OK", "CLUSTER", "MEET", late.ip, port)
		for _, n := range f.nodes {
			n.await(`…"pair"…`, "PLUGIN", "LIST")
		}
		late.expect("+OK", "PLUGIN", "UNLOAD", "pair")
		for _, n := range f.nodes {
			n.await("[$nil]", "COMMAND", "INFO", "pair")
		}
	})

	t.Run("the cluster describes itself", func(t *testing.T) {
		entry := func(n *node) string { return fmt.Sprintf(`[%q :%s %q []]`, n.ip, port, n.id()) }
		c.Expect(fmt.Sprintf("[[:0 :8191 %s %s] [:8192 :16383 %s %s]]", entry(a), entry(replica), entry(b), entry(shards[1][1])), "CLUSTER", "SLOTS")
		c.Expect(fmt.Sprintf(`…["slots" [:0 :8191] "nodes" [["id" %q "port" :7000 "ip" %q "endpoint" %[2]q "role" "master" …`, a.id(), a.ip), "CLUSTER", "SHARDS")
		c.Expect(fmt.Sprintf(`["%s %s@17000 slave %s 0 0 … connected"]`, replica.id(), replica.addr(), a.id()), "CLUSTER", "REPLICAS", a.id())
		c.Expect(`…cluster_slots_assigned:16384…cluster_known_nodes:5\r\ncluster_size:2…`, "CLUSTER", "INFO")
		c.Expect(`…"mode" "cluster"…`, "HELLO", "2")
		c.Expect("+OK", "CLUSTER", "SAVECONFIG")
		text, err := os.ReadFile(filepath.Join(a.dir, "nodes.conf"))
		if err != nil {
			t.Fatal(err)
		}
		expectText(t, string(text), a.id()+" "+a.addr()+"@17000 myself,master - ", " connected 8192-16383\n")
	})

	t.Run("a node can announce a name", func(*testing.T) {
		b.expect("+OK", "CONFIG", "SET", "cluster-announce-hostname", "b.example")
		c.Expect("+OK", "CONFIG", "SET", "cluster-preferred-endpoint-type", "hostname")
		c.Await("-MOVED "+slotOf(high)+" b.example:"+port, "GET", high)
		c.Expect(fmt.Sprintf(`…["b.example" :7000 %q ["ip" %q]]…`, b.id(), b.ip), "CLUSTER", "SLOTS")
	})
}

func TestSlotsWithoutAnOwnerStopTheClusterOnlyIfItRequiresThem(t *testing.T) {
	t.Parallel()
	shards := newCluster(t, patient).form(2, 1)
	a, b := shards[0][0], shards[1][0]
	a.expect("+OK", "CLUSTER", "DELSLOTS", slotOf(high))
	b.expect("-CLUSTERDOWN Hash slot not served", "GET", high)
	a.expect("-CLUSTERDOWN The cluster is down", "GET", low)
	a.expect("…cluster_state:fail…", "CLUSTER", "INFO")
	a.expect("+OK", "CONFIG", "SET", "cluster-allow-reads-when-down", "yes")
	a.expect("$nil", "GET", low)
	a.expect("-CLUSTERDOWN The cluster is down and only accepts read commands", "SET", low, "1")
	a.expect("+OK", "CONFIG", "SET", "cluster-require-full-coverage", "no")
	a.expect("+OK", "SET", low, "1")
	a.expect("…cluster_state:ok…", "CLUSTER", "INFO")
	a.expect("+OK", "CLUSTER", "ADDSLOTS", slotOf(high))
	b.await(redirect("MOVED", high, a), "GET", high)
}

func TestASlotInMotionServesEachKeyOnOneSide(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	f.launch = testbed.Launch{}
	shards := f.form(2, 1)
	a, b := shards[0][0], shards[1][0]
	source := a.dial()
	target := b.dial()
	watcher := a.dial()
	stays := low + "stays"
	goes := low + "goes"
	fresh := low + "fresh"
	source.Expect("+OK", "MSET", stays, "1", goes, "2")
	source.Expect(":1", "PEXPIRE", goes, "600000")
	watcher.Expect("+OK", "WATCH", fresh)
	target.Expect("+OK", "CLUSTER", "SETSLOT", slotOf(low), "IMPORTING", a.id())
	target.Expect("+OK", "ASKING")
	target.Expect(redirect("MOVED", low, a), "SET", stays, "too soon")
	target.Expect(fmt.Sprintf("…[%s-<-%s]…", slotOf(low), a.id()), "CLUSTER", "NODES")
	beginMove(a, b)
	migrate(a, b, goes)

	source.Expect(`"1"`, "GET", stays)
	source.Expect(redirect("ASK", low, b), "GET", goes)
	source.Expect(redirect("ASK", low, b), "SET", fresh, "3")
	source.Expect("-TRYAGAIN …", "MGET", stays, goes)
	source.Expect("-TRYAGAIN …", "EVAL", "redis.call('incr', KEYS[1]) return redis.call('get', ARGV[1])", "1", stays, goes)
	source.Expect(`"1"`, "EVAL", "redis.call('del', KEYS[1]) redis.call('set', KEYS[1], 1) return redis.call('get', KEYS[1])", "1", stays)
	source.Expect("+OK", "MULTI")
	source.Expect("+QUEUED", "GET", goes)
	source.Expect(redirect("ASK", low, b), "EXEC")

	target.Expect(redirect("MOVED", low, a), "GET", goes)
	target.Expect("+OK", "ASKING")
	if left := target.Do("PTTL", goes).Int(); left <= 0 || left > 600000 {
		t.Errorf("the key has %d ms left", left)
	}
	target.Expect(redirect("MOVED", low, a), "GET", goes)
	target.Expect("+OK", "ASKING")
	target.Expect("-TRYAGAIN …", "MGET", stays, goes)
	for _, step := range [][]string{{"+OK", "ASKING"}, {"+OK", "MULTI"}, {"+QUEUED", "SET", fresh, "3"}, {"[+OK]", "EXEC"}} {
		target.Expect(step[0], step[1:]...)
	}
	for _, step := range [][]string{{"+OK", "MULTI"}, {"+QUEUED", "INCR", stays}, {"*nil", "EXEC"}} {
		watcher.Expect(step[0], step[1:]...)
	}

	source.Expect(fmt.Sprintf("…[%s->-%s]…", slotOf(low), b.id()), "CLUSTER", "NODES")
	target.Expect(fmt.Sprintf("…[%s-<-%s]…", slotOf(low), a.id()), "CLUSTER", "NODES")
	target.Expect("-ERR Can't assign hashslot …", "CLUSTER", "SETSLOT", slotOf(low), "NODE", b.id())

	// A move that is called off must not make the keys that have gone look missing.
	source.Expect("+OK", "CLUSTER", "SETSLOT", slotOf(low), "STABLE")
	target.Expect("+OK", "CLUSTER", "SETSLOT", slotOf(low), "STABLE")
	source.Expect("-TRYAGAIN …", "GET", goes)
	f.manage("fix", a.addr())
	expectText(t, f.manage("check", a.addr()), "3 keys in 2 masters", "All 16384 slots covered")
	expectText(t, f.mustRun("redis-cli", "-c", "-h", a.ip, "-p", port, "MGET", stays, goes, fresh), "1\n2\n3\n")
}

func TestWaitersAreRedirectedWhenTheirSlotMoves(t *testing.T) {
	t.Parallel()
	shards := newCluster(t, patient).form(2, 1)
	a, b := shards[0][0], shards[1][0]
	popper, waiter, listener := a.dial(), a.dial(), a.dial()
	a.expect(":…", "LOCK.ACQUIRE", low+"lock", "first", "600000")
	popper.Send("BLPOP", low+"list", "0")
	waiter.Send("LOCK.ACQUIRE", low+"lock", "second", "600000", "WAIT", "600000")
	listener.Expect(`["ssubscribe" "{b}" :1]`, "SSUBSCRIBE", low)
	a.awaitField("blocked_clients", "2", "INFO")

	beginMove(a, b)
	migrate(a, b, low+"lock")
	waiter.ExpectNext(redirect("ASK", low, b))
	endMove(a, b)
	popper.ExpectNext(redirect("MOVED", low, b))
	listener.ExpectNext(`["sunsubscribe" "{b}" :0]`)
	listener.Expect("+PONG", "PING")
	b.expect("$nil", "LOCK.ACQUIRE", low+"lock", "second", "600000")
}

// The timeout is longer than a test waits, so nothing here can be mended by its running out.
func TestNodesThatMoveInTurnAreFollowedAtOnce(t *testing.T) {
	t.Parallel()
	f := newCluster(t, 10*patient)
	f.launch = testbed.Launch{}
	nodes := f.form(1, 3)[0]
	nodes[0].expect("+OK", "SET", "k", "kept")
	for _, n := range nodes {
		saveAll(nodes) // or the next to be killed may have only addresses on disk that are gone
		n.move()
		n.start()
		awaitAddresses(nodes)
		primaryAmong("probe", nodes...).expect(`"kept"`, "GET", "k")
	}
}
