//go:build long

package cluster_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// trio starts a primary, a replica and a sentinel, which all vote. The programs are empty for this release.
func (f *fleet) trio(servers, sentinel string) (primary, replica, s *node) {
	f.t.Helper()
	primary = f.prepare()
	replica = f.prepare().configure(slaveOf(primary))
	s = f.prepare("--sentinel").configure(monitor("main", primary, hasty)...)
	primary.program = servers
	replica.program = servers
	s.program = sentinel
	startAll(primary, replica, s)
	s.await(`…"num-slaves" "1"…"num-voters" "3"]`, "SENTINEL", "MASTER", "main")
	primary.inSync(1)
	return primary, replica, s
}

const (
	inNoGroup = "-ERR This instance is not in a Sentinel group"
	aLibrary  = "#!lua name=kept\nredis.register_function('kept', function() return 1 end)"
)

func TestAServerIsNotEnrolledForItsAddress(t *testing.T) {
	t.Parallel()
	for _, released := range []string{"nothing", "servers", "sentinel"} {
		t.Run("released "+released, func(t *testing.T) {
			t.Parallel()
			programs := map[string]string{}
			if released != "nothing" {
				programs[released] = testbed.Released(t)
			}
			f := newFleet(t)
			primary, n, s := f.trio(programs["servers"], programs["sentinel"])
			refused := func(why string) {
				t.Helper()
				if released != "servers" {
					n.awaitLog(why)
				}
				if released != "sentinel" {
					s.awaitLog(why)
				}
				n.expect(inNoGroup, "SENTINEL", "MYID")
			}
			s.await(`[[…"flags" "slave" …"master-link-status" "ok"…]]`, "SENTINEL", "REPLICAS", "main")
			primary.await("+OK", "SET", "k", "kept")
			n.await(`"kept"`, "GET", "k")

			// It is taken out as the manual says.
			n.kill()
			if err := os.RemoveAll(filepath.Join(n.storeDir(), "cluster")); err != nil {
				t.Fatal(err)
			}
			primary.await(":1", "DEL", "k")
			n.args = nil
			n.start()
			refused("it has keys of its own, which it would lose as a replica; if that is meant, send it REPLICAOF " + primary.ip)
			n.expect(`"kept"`, "GET", "k")

			n.expect(`"kept"`, "FUNCTION", "LOAD", aLibrary)
			n.expect("+OK", "FLUSHALL")
			refused("it has function libraries of its own")

			other := f.prepare().configure(slaveOf(n)).start()
			other.follows(n)
			n.expect("+OK", "FUNCTION", "FLUSH")
			refused("it is a primary with replicas of its own")

			n.expect("+OK", "REPLICAOF", f.prepare().ip, port)
			refused("and has no copy of main")

			n.expect("+OK", "REPLICAOF", primary.ip, port)
			n.await(`"…"`, "SENTINEL", "MYID")
		})
	}
}

func TestEnrolmentDoesNotRaceWithAWrite(t *testing.T) {
	t.Parallel()
	primary, n, _ := newFleet(t).trio("", "")
	n.wipe()
	n.args = []string{"--requirepass", "not yet", "--appendfsync", "no"}
	c := n.start().dial()
	c.Expect("+OK", "AUTH", "not yet")
	c.Expect("+OK", "CONFIG", "SET", "requirepass", "")
	// The server may be enrolled at any moment when it is empty, and at no other.
	testbed.Eventually(t, "the server is enrolled", func() bool {
		for range 10_000 {
			if !c.Do("SET", "k", "v").Fits("+OK") {
				return true
			}
			c.Expect(":1", "DEL", "k")
		}
		return false
	})
	n.follows(primary)
}

func TestAMemberOfAnotherGroupIsNotEnrolled(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	_, n, s := f.trio("", "")
	n.wipe()
	n.args = nil
	lines := monitor("other", n, hasty)
	n.configure(lines...).start()
	for _, told := range []*node{n, s} {
		told.awaitLog("it is a sentinel that does not monitor main")
	}
	f.prepare().configure(lines...).start()
	for _, told := range []*node{n, s} {
		told.awaitLog("it is a member of another group")
	}
	n.await("+OK", "SET", "k", "v")
}

func TestClientsAreNotSentToAnotherServerAtThePrimarysAddress(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	primary := f.prepare()
	sentinels := []*node{f.prepare("--sentinel"), f.prepare("--sentinel")}
	startAll(f.nodes...)
	for _, s := range sentinels {
		s.repoint(primary)
	}
	s := sentinels[0]
	s.await(`…"num-voters" "3"]`, "SENTINEL", "MASTER", "main")
	primary.wipe()
	primary.start()
	s.await("-MASTERDOWN Another server has the address of the primary…", "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
}
