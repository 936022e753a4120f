//go:build long

package cluster_test

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// The timeout is longer than a test waits, so only a handover can let writes go on.
func TestAPlannedStopIsNoFailure(t *testing.T) {
	t.Parallel()
	t.Run("in a cluster", func(t *testing.T) {
		t.Parallel()
		f := newCluster(t, 10*patient, syncAck...)
		f.launch = testbed.Launch{}
		nodes := f.form(1, 3)[0]
		for i := range 3 {
			old := primaryAmong("probe", nodes...)
			old.inSync(2)
			old.expect(fmt.Sprint(":", i+1), "INCR", "n")
			if i > 0 {
				old.stop()
			} else {
				old.do("SHUTDOWN")
				old.awaitLog("stopped")
				old.kill()
			}
			primaryAmong("probe", without(nodes, old)...).await("…"+old.addr()+"@17000 slave,fail …", "CLUSTER", "NODES")
			old.start()
		}
	})
	for name, trouble := range map[string]func(primary, first *node){
		"whose successor stops too": func(_, first *node) { first.Signal(syscall.SIGTERM) },
		"whose successor is frozen": func(_, first *node) { first.Pause() },
		"that runs an endless script": func(primary, _ *node) {
			primary.dial().Send("EVAL", "redis.call('incr', KEYS[1]) while true do end", "1", "stuck")
			primary.await("…cmdstat_incr:calls=1…", "INFO", "commandstats")
		},
	} {
		t.Run("of a primary "+name, func(t *testing.T) {
			t.Parallel()
			f := newCluster(t, 10*patient, "--shutdown-timeout", "60")
			nodes := f.form(1, 5)[0]
			nodes[0].expect("+OK", "SET", "k", "kept")
			nodes[0].expect(":4", "WAIT", "4", "0")
			slices.SortFunc(nodes[1:], func(a, b *node) int { return strings.Compare(a.id(), b.id()) })
			trouble(nodes[0], nodes[1])
			nodes[0].Signal(syscall.SIGTERM)
			successors := nodes[2:]
			if strings.Contains(name, "script") {
				successors = nodes[1:]
			}
			primaryAmong("probe", successors...).expect(`"kept"`, "GET", "k")
		})
	}
	t.Run("with one voter", func(t *testing.T) {
		t.Parallel()
		nodes := newCluster(t, 10*patient).form(1, 2)[0]
		nodes[0].expect("+OK", "SET", "k", "kept")
		nodes[0].stop()
		nodes[1].await(`"kept"`, "GET", "k")
		nodes[1].expect("+OK", "CLUSTER", "DELSLOTS", "0") // which needs a leader
	})
	t.Run("in a Sentinel group", func(t *testing.T) {
		t.Parallel()
		data, sentinels := newFleet(t, syncAck...).classic(10 * patient)
		data[0].expect("+OK", "SET", "k", "kept")
		data[0].stop()
		primary := primaryAmong("probe", data[1:]...)
		primary.expect(`"kept"`, "GET", "k")
		sentinels[0].await(addressOf(primary), "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
	})
	t.Run("of all nodes at once", func(t *testing.T) {
		t.Parallel()
		nodes := newCluster(t, hasty, syncAck...).form(1, 3)[0]
		nodes[0].expect("+OK", "SET", "k", "kept")
		for _, n := range nodes {
			n.Signal(syscall.SIGTERM)
		}
		for _, n := range nodes {
			if status, err := n.Wait(); err != nil || status != 0 {
				t.Errorf("%s ends with status %d: %v", n.ip, status, err)
			}
			n.kill()
		}
		startAll(nodes...)
		primaryAmong("probe", nodes...).expect(`"kept"`, "GET", "k")
	})
}

func TestAPlannedStopDoesNotWaitForAMigrate(t *testing.T) {
	t.Parallel()
	// stopDuring stops a primary whose MIGRATE of low has arrived, and gets no answer.
	stopDuring := func(from, to *node) {
		link, mover := testbed.StartProxy(from.f.t, to.addr()), from.dial()
		link.StallAfter(0)
		mover.Send("MIGRATE", link.Host, link.Port, low, "0", longTTL)
		to.await(":1", "DBSIZE")
		to.Pause() // so that the doubt cannot be settled either
		defer to.Resume()
		from.stop()
	}
	for _, ack := range []string{"sync", "async"} {
		t.Run("in a cluster with "+ack, func(t *testing.T) {
			t.Parallel()
			shards := newCluster(t, 10*patient, "--replication-ack", ack, "--shutdown-timeout", "600").form(2, 3)
			a, b := shards[0][0], shards[1][0]
			a.expect("+OK", "MSET", low, "sent", low+"other", "kept")
			beginMove(a, b)
			stopDuring(a, b)
			heir := primaryAmong("{f}", shards[0][1:]...)
			heir.await(redirect("ASK", low, b), "GET", low)
			endMove(heir, b)
			b.expect(`["sent" "kept"]`, "MGET", low, low+"other")
		})
	}
	t.Run("in a Sentinel group", func(t *testing.T) {
		t.Parallel()
		data, _ := newFleet(t, "--shutdown-timeout", "600").classic(10 * patient)
		data[0].expect("+OK", "SET", low, "kept")
		stopDuring(data[0], newFleet(t).add())
		primaryAmong("probe", data[1:]...).expect(`"kept"`, "GET", low)
	})
}

// stop asks the node to shut down, and waits until it has.
func (n *node) stop() {
	n.f.t.Helper()
	n.Signal(syscall.SIGTERM)
	status, err := n.Wait()
	n.kill()
	if err != nil || status != 0 {
		n.f.t.Fatalf("%s after SIGTERM: exit status %d, %v", n.ip, status, err)
	}
}
