//go:build long

package cluster_test

import (
	"testing"
	"time"

	"github.com/moonsett/moonsett/cluster"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestKeysMigrateToAnotherCluster(t *testing.T) {
	t.Parallel()
	from := newCluster(t, patient, syncAck...).form(1, 1)[0][0]
	shard := newCluster(t, patient, syncAck...).form(1, 2)[0]
	shard[1].expect("+OK", "CLUSTER", "FAILOVER")
	shard[0].follows(shard[1])
	shard[1].await("+OK", "SET", high, "v")
	from.expect("+OK", "SET", low, "v")
	migrate(from, shard[1], low)
}

func TestKeysMigrateToAndFromAClusterOfTheLastRelease(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	old := f.prepare()
	old.program = testbed.Released(t)
	f.join([]*node{old.start()}, 1)
	shards := newCluster(t, patient).form(2, 1)
	a, b := shards[0][0], shards[1][0]
	saveAll(a.f.nodes)
	beginMove(a, b)
	endMove(a, b)
	old.expect("+OK", "SET", low, "v")
	migrate(old, b, low)
	migrate(b, old, low)
	old.expect(`"v"`, "GET", low)
}

func TestAClientThatFollowsAskWaitsOutASlowMigrate(t *testing.T) {
	a, b := twoPrimaries(t)
	a.expect("+OK", "MSET", low, "v", low+"large", "v")
	beginMove(a, b)
	migrate(a, b, low)
	a.expect(redirect("ASK", low, b), "GET", low)
	link := testbed.StartProxy(t, b.addr())
	mover, reader := a.dial(), b.dial()
	link.StallAfter(0)
	mover.Send("MIGRATE", link.Host, link.Port, low+"large", "0", "60000")
	b.await(":2", "DBSIZE")
	reader.Expect("+OK", "ASKING")
	reader.Send("GET", low)
	time.Sleep(cluster.SettleTime + time.Second) // longer than a request waits for anything else
	link.Flow()
	mover.ExpectNext("+OK")
	reader.ExpectNext(`"v"`)
}

func TestTheOwnerWritesItsKeysAfterAMoveToADeadTargetIsCalledOff(t *testing.T) {
	a, b := twoPrimaries(t)
	a.expect("+OK", "SET", low, "v")
	beginMove(a, b)
	b.kill()
	a.expect("+OK", "SET", low, "w")
	a.expect("+OK", "CLUSTER", "SETSLOT", slotOf(low), "STABLE")
	a.expect("+OK", "SET", low, "x")
}

func TestTheTargetServesOnceTheSourceSendsClientsThere(t *testing.T) {
	from, to := twoPrimaries(t)
	for range 20 {
		beginMove(from, to)
		to.expect("…", "CLUSTER", "BUMPEPOCH") // which brings its view up to date, as a MIGRATE does
		from.expect("+OK", "CLUSTER", "SETSLOT", slotOf(low), "NODE", to.id())
		from.expect(redirect("MOVED", low, to), "GET", low)
		to.expect("$nil", "GET", low)
		from, to = to, from
	}
}
