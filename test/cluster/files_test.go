//go:build long

package cluster_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// raftFolder returns the folder of a server's Raft.
func raftFolder(t *testing.T, dir string) string {
	t.Helper()
	found, err := filepath.Glob(filepath.Join(dir, "moonsett-data", "cluster", "raft-*"))
	if err != nil || len(found) != 1 {
		t.Fatalf("Raft's folders are %q, %v", found, err)
	}
	return found[0]
}

// A founder is a lone node whose starts are traced. It has no store, which would only slow them.
type founder struct {
	*testbed.Binary
	raft, trace string
	record      []byte // as it first wrote it
}

func newFounder(t *testing.T) *founder {
	t.Helper()
	testbed.Require(t, "strace")
	srv := testbed.Launch{NoRace: true}.Start(t, "--cluster-enabled", "yes", "--appendonly", "no", "--save", "")
	srv.Kill()
	raft := raftFolder(t, srv.Dir)
	record, err := os.ReadFile(filepath.Join(raft, "..", "member.json"))
	if err != nil {
		t.Fatal(err)
	}
	return &founder{srv, raft, filepath.Join(t.TempDir(), "trace"), record}
}

// spawnTraced starts it under strace, which sees only the calls on the folder cluster.
func (f *founder) spawnTraced(options ...string) {
	home := filepath.Dir(f.raft)
	f.Wrapper = append([]string{"strace", "-D", "-f", "-y", "-o", f.trace, "-P", filepath.Dir(home), "-P", home, "-P", home + "/member.json"}, options...)
	for _, name := range []string{"", "log", "log.new", "snapshots", "snapshots/permTest"} {
		f.Wrapper = append(f.Wrapper, "-P", filepath.Join(f.raft, name))
	}
	f.Respawn()
	f.Wrapper = nil
}

func (f *founder) traced(t *testing.T) string {
	t.Helper()
	text, err := os.ReadFile(f.trace)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// scatteredSlots is how many addScatteredSlots adds: enough for Raft's file to grow.
const scatteredSlots = 3000

// addScatteredSlots reports whether the server has started, and acknowledged the change.
func (f *founder) addScatteredSlots() bool {
	if f.Process.AwaitLog("ready to accept connections") != nil {
		return false
	}
	c, err := testbed.Connect(f.Addr)
	if err != nil {
		return false
	}
	defer c.Close()
	args := []string{"CLUSTER", "ADDSLOTS"}
	for i := range scatteredSlots {
		args = append(args, strconv.Itoa(2*i))
	}
	reply, err := c.Do(args...)
	return err == nil && reply.Fits("+OK")
}

// survive has Raft begin afresh with a fault, checks the next start, and reports whether the fault came.
func (f *founder) survive(t *testing.T, call, fault string) (struck bool) {
	t.Helper()
	f.Kill()
	if err := os.RemoveAll(f.raft); err != nil {
		t.Fatal(err)
	}
	record := filepath.Join(filepath.Dir(f.raft), "member.json")
	if err := os.WriteFile(record, f.record, 0o600); err != nil {
		t.Fatal(err)
	}
	f.spawnTraced("-e", "trace="+call, "-e", "inject="+call+":"+fault)
	acknowledged := f.addScatteredSlots()
	f.Signal(syscall.SIGTERM)
	status, log := f.Wait(), f.Log()
	killed := status == -1 && strings.Contains(fault, "KILL")
	stopped := status == 1 && (strings.Contains(log, "input/output error") || strings.Contains(log, "address already in use"))
	if !killed && !stopped && (status != 0 || !acknowledged) {
		t.Fatalf("%s: exit status %d, and acknowledged is %t", fault, status, acknowledged)
	}

	f.Restart()
	c := f.Dial()
	if reply := c.Do("CLUSTER", "ADDSLOTS", "1"); !reply.Fits("+OK") {
		t.Fatalf("after %s, ADDSLOTS gets %s", fault, reply)
	}
	if acknowledged {
		c.Expect(fmt.Sprintf(`…cluster_slots_assigned:%d\r…`, scatteredSlots+1), "CLUSTER", "INFO")
	}
	return killed || strings.Contains(f.traced(t), "(INJECTED)")
}

func TestANodeStartsAfterAnyFaultInTheMakingOfRaftsFiles(t *testing.T) {
	t.Parallel()
	for _, call := range []string{"mkdirat", "openat", "pwrite64", "ftruncate", "fsync", "fdatasync", "/^rename", "unlinkat", "mmap"} {
		for _, fault := range []string{"error=EIO", "signal=KILL"} {
			t.Run(strings.TrimLeft(call, "/^")+" "+fault, func(t *testing.T) {
				// strace counts the calls of each thread, so a later run may be struck elsewhere.
				f, nth := newFounder(t), 1
				for f.survive(t, call, fmt.Sprintf("%s:when=%d", fault, nth)) {
					nth++
				}
				t.Logf("%d faults", nth-1)
				if nth == 1 {
					t.Error("there was no such call")
				}
			})
		}
	}
}

func TestAStartSyncsWhatAKilledNodeHasLeft(t *testing.T) {
	t.Parallel()
	f := newFounder(t)
	f.spawnTraced("-e", "trace=fsync,fdatasync")
	f.AwaitLog("ready to accept connections")
	f.Kill()
	// bbolt's first commit is the first fdatasync.
	before, _, _ := strings.Cut(f.traced(t), "fdatasync(")
	home := filepath.Dir(f.raft)
	expectText(t, before, filepath.Dir(home)+">", home+">", f.raft+"/snapshots>", f.raft+"/log>")
	expectText(t, f.traced(t), f.raft+">")
}

// failRaftLog makes a running node's next call of a kind on Raft's file fail.
func (n *node) failRaftLog(call string) {
	t := n.f.t
	t.Helper()
	strace, err := testbed.Spawn(n.dir, testbed.Require(t, "strace"), "-f", "-p", strconv.Itoa(n.Pid()),
		"-P", filepath.Join(raftFolder(t, n.dir), "log"), "-e", "signal=none", "-e", "trace="+call, "-e", "inject="+call+":error=EIO:when=1")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(strace.Kill)
	if err := strace.AwaitLog(" attached"); err != nil {
		t.Log(err)
		testbed.Missing(t, "an strace that may attach to a process")
	}
}

func (n *node) expectFailedStop() {
	n.f.t.Helper()
	if status, err := n.Wait(); status != 1 {
		n.f.t.Fatalf("%s: exit status %d, %v", n.ip, status, err)
	}
	expectText(n.f.t, n.Log(), "write Raft's log", "input/output error")
	n.kill()
}

func TestAVoterThatCannotWriteStopsAndComesBack(t *testing.T) {
	t.Parallel()
	nodes := slices.Concat(newCluster(t, hasty).form(3, 1)...)
	settle := func() (leader, follower *node) {
		for _, n := range nodes {
			n.healthy()
		}
		leader = leaderAmong(nodes)
		return leader, without(nodes, leader)[0]
	}

	// The next write is of a term.
	leader, follower := settle()
	follower.failRaftLog("fdatasync")
	leader.kill()
	follower.expectFailedStop()
	startAll(leader, follower)

	// The next is of an entry, and the other two go on.
	leader, follower = settle()
	leader.failRaftLog("pwrite64")
	follower.expect("+OK", "CONFIG", "SET", "cluster-announce-hostname", "renamed")
	leader.expectFailedStop()
	leader.start().await("…renamed…", "CLUSTER", "NODES")
	settle()
}
