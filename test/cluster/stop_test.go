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
