//go:build long

package cluster_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// blackHole has packets to some addresses vanish, as they do when a pod is gone.
func (f *fleet) blackHole(ips ...string) {
	f.t.Helper()
	f.drop("ip daddr { " + strings.Join(ips, ", ") + " }")
}

func TestMeetHealsAClusterWhoseNodesHaveAllMoved(t *testing.T) {
	t.Parallel()
	f := newCluster(t, hasty)
	shards := f.form(2, 2)
	shards[0][0].expect("+OK", "SET", low, "kept")
	saveAll(f.nodes)
	var ips []string
	for _, n := range f.nodes {
		ips = append(ips, n.ip)
		n.move()
	}
	f.nodes[0].ip = ips[1] // one gets the old address of another
	f.blackHole(ips[0], ips[2], ips[3])
	startAll(f.nodes...)
	f.nodes[3].await("…cluster_problem:no leader answers…CLUSTER MEET…", "CLUSTER", "INFO")
	f.nodes[3].awaitLog("no leader answers")

	// A chain is enough.
	for i, n := range f.nodes[1:] {
		n.expect("+OK", "CLUSTER", "MEET", f.nodes[i].ip, port)
	}
	awaitAddresses(f.nodes)
	primaryAmong(low+"probe", shards[0]...).expect(`"kept"`, "GET", low)
}

func TestAClusterWithHostNamesHealsByItself(t *testing.T) {
	t.Parallel()
	f := newCluster(t, hasty)
	if exec.CommandContext(t.Context(), "unshare", "--mount", "true").Run() != nil {
		testbed.Missing(t, "a mount namespace")
	}
	hosts, wrapper := filepath.Join(t.TempDir(), "hosts"), filepath.Join(t.TempDir(), "with-hosts")
	script := fmt.Sprintf(`exec unshare --mount sh -c 'mount --bind %s /etc/hosts && exec "$@"' sh %s "$@"`, hosts, f.launch.Path(t))
	if err := os.WriteFile(wrapper, []byte(script), 0o600); err != nil {
		t.Fatal(err)
	}
	name := func(i int) string { return fmt.Sprint("pod-", i, ".test") }
	for i := range 3 {
		f.prepare(wrapper, "--cluster-announce-hostname", name(i)).program = "sh"
	}
	start := func() {
		var lines string
		for i, n := range f.nodes {
			lines += n.ip + " " + name(i) + "\n"
		}
		if err := os.WriteFile(hosts, []byte(lines), 0o600); err != nil {
			t.Fatal(err)
		}
		startAll(f.nodes...)
	}
	start()
	f.join(f.nodes, 1)
	saveAll(f.nodes)
	for _, n := range f.nodes {
		n.move()
	}
	start()
	awaitAddresses(f.nodes)
}

func TestASentinelGroupFindsItselfThroughItsSettings(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	data, sentinels := f.classic(hasty)
	data[0].expect("+OK", "SET", "k", "kept")
	f.awaitRecords()
	for _, n := range f.nodes {
		n.move()
	}
	for _, n := range data[1:] {
		n.args = nil
		n.configure(slaveOf(data[0]))
	}
	for _, s := range sentinels {
		s.args = []string{"--sentinel"}
		s.configure(monitor("main", data[0], hasty)...)
	}
	startAll(f.nodes...)
	primary := primaryAmong("probe", data...)
	primary.expect(`"kept"`, "GET", "k")
	for _, s := range sentinels {
		s.await(addressOf(primary), "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
	}
	primary.inSync(2)
}

func TestAnEmptyServerWhosePrimaryHasMovedIsEnrolled(t *testing.T) {
	t.Parallel()
	data, _ := newFleet(t).classic(hasty)
	data[0].awaitRecord(6)
	data[0].move()
	data[0].start()
	primaryAmong("k", data...).inSync(2)
	data[1].wipe()
	data[1].start().await(`"probe"`, "GET", "k")
}
