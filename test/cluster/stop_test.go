package cluster_test

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/moonsett/moonsett/internal/testbed"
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
