package consensus

import (
	"context"
	"io"
	"net"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/rpc"
	"github.com/moonsett/moonsett/cluster/internal/topology"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A testGroup connects its nodes with pipes.
type testGroup struct {
	origin *topology.Topology
	nodes  sync.Map
}

func (g *testGroup) open(t *testing.T, id, dir string) (r *Node, stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	mayDial := make(chan struct{})
	r, err := Open(ctx, Config{
		Self: id, Dir: dir, Origin: g.origin, Timeout: raftTimeout, MayDial: mayDial, Log: io.Discard,
		Dial: func(_ context.Context, member string) (net.Conn, error) {
			other, ok := g.nodes.Load(member)
			if !ok {
				return nil, syscall.ECONNREFUSED
			}
			near, far := net.Pipe()
			context.AfterFunc(ctx, func() { near.Close() })
			other.(*Node).Accept(far)
			return near, nil
		},
		RedialDelay: func() time.Duration { return raftTimeout },
		Fail:        func(err error) { t.Error(err) },
		Report:      func(string, error) {},
	})
	must(t, err)
	close(mayDial)
	g.nodes.Store(id, r)
	stop = sync.OnceFunc(func() {
		cancel()
		must(t, r.Close())
	})
	t.Cleanup(stop)
	return r, stop
}

func newTestGroup() *testGroup {
	return &testGroup{origin: topology.New("group", nil, topology.Node{ID: "a"}, false)}
}

func lead(t *testing.T, r *Node) {
	t.Helper()
	<-r.LeaderCh()
	must(t, r.Barrier())
}

func expectFailed(t *testing.T, r *Node) {
	t.Helper()
	if top, _ := r.State(); top == nil || !top.Nodes["a"].Failed {
		t.Errorf("the topology lacks the change: %+v", top)
	}
}

func TestAFounderCommitsAndReadsItsLogBack(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		g, dir := newTestGroup(), t.TempDir()
		r, stop := g.open(t, "a", dir)
		lead(t, r)
		must(t, r.Commit(topology.SetFailed{Node: "a", Failed: true}))
		if err := r.Commit(topology.SetFailed{Node: "nobody"}); !rpc.IsRefusal(err) {
			t.Errorf("a change that cannot be made gives %v", err)
		}
		term := r.CurrentTerm()
		stop()

		r, _ = g.open(t, "a", dir)
		lead(t, r)
		expectFailed(t, r)
		if r.IsLeaderIn(term) || !r.IsLeaderIn(r.CurrentTerm()) {
			t.Errorf("it led in term %d, and now is in %d", term, r.CurrentTerm())
		}
	})
}

func TestALearnerThatIsSlowToStartCatchesUpAndTakesOver(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		g := newTestGroup()
		a, _ := g.open(t, "a", t.TempDir())
		lead(t, a)
		index, err := a.AddLearner("b")
		must(t, err)
		must(t, a.Commit(topology.SetFailed{Node: "a", Failed: true})) // a majority needs no learner
		if a.Learner() != "b" || !slices.Equal(a.Voters(), []string{"a"}) {
			t.Fatalf("the voters are %v, and the learner %q", a.Voters(), a.Learner())
		}

		time.Sleep(time.Minute) // long enough for Raft to back off, had its dials failed
		b, _ := g.open(t, "b", t.TempDir())
		time.Sleep(2 * raftTimeout)
		if b.LastIndex() < index {
			t.Fatalf("the learner's log ends at %d", b.LastIndex())
		}
		must(t, a.AddVoter("b"))
		must(t, a.TransferLeadership("b"))
		lead(t, b)
		expectFailed(t, b)
		if err := a.Commit(topology.SetFailed{Node: "a"}); err == nil || rpc.IsRefusal(err) {
			t.Errorf("the old leader's commit gives %v", err)
		}
		must(t, b.Remove("a"))
		if !slices.Equal(b.Voters(), []string{"b"}) {
			t.Errorf("the voters are %v", b.Voters())
		}
	})
}
