package replication

import (
	"errors"
	"log/slog"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
)

// A primary is a Node with replication-ack sync, whose replicas the test plays.
type primary struct {
	*Node
	t        *testing.T
	cfg      *config.Config
	gate     *gate
	shutdown chan struct{}
}

// newPrimary returns one that requires the given members. st may be nil.
func newPrimary(t *testing.T, st *store.Store, required ...string) *primary {
	t.Helper()
	cfg := config.Default()
	cfg.ReplicationAck = "sync"
	n, err := NewNode(settingsHost{cfg: cfg}, txn.NewManager(keyspace.New(1), nil), st, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	p := &primary{Node: n, t: t, cfg: cfg, gate: (*gate)(n), shutdown: make(chan struct{})}
	n.running, n.aborted = t.Context(), p.shutdown
	n.startStream(nil)
	p.require(required...)
	return p
}

// withPrimary runs a test in parallel, in a bubble that shows who is still waiting.
func withPrimary(t *testing.T, required []string, test func(*primary)) {
	t.Helper()
	t.Parallel()
	synctest.Test(t, func(t *testing.T) { test(newPrimary(t, nil, required...)) })
}

func (p *primary) require(members ...string) {
	id, _ := p.Position()
	p.Require(id, members)
}

func (p *primary) attach(member string) *replicaConn {
	p.mu.Lock()
	defer p.mu.Unlock()
	rc := &replicaConn{n: p.Node, peer: Peer{Member: member}, holds: -1, loaded: make(chan struct{})}
	p.replicas = append(p.replicas, rc)
	return rc
}

// hold has a replica report that it holds the stream up to an offset.
func hold(rc *replicaConn, offset int64) {
	rc.handleReplconf([]string{holdsOption, strconv.FormatInt(offset, 10)})
}

// A write is a commit, and where it ends in the stream.
type write struct {
	seq store.Seq
	end int64
}

func (p *primary) write() write {
	var rows store.Changes
	rows.PutString(store.Scripts, "k", "v")
	seq, _ := (*stream)(p.Node).Append(&rows, []txn.Effect{{Args: []string{"SET", "k", "v"}}})
	end, _ := p.MemberOffsets()
	return write{seq, end}
}

var errWaiting = errors.New("the reply is waiting")

// reply starts to wait for a write, and returns a function that checks how that stands.
func (p *primary) reply(w write) (expect func(error)) {
	outcome := errWaiting
	go func() { outcome = p.gate.Wait(w.seq) }()
	synctest.Wait()
	return func(want error) {
		p.t.Helper()
		synctest.Wait()
		if !errors.Is(outcome, want) {
			p.t.Errorf("write %d: got %v, want %v", w.seq, outcome, want)
			p.Abandon()
			p.t.FailNow()
		}
		if passed := p.gate.Passed(w.seq); passed != (want == nil) {
			p.t.Errorf("write %d: Passed is %t, and Wait gives %v", w.seq, passed, want)
		}
	}
}

func TestAWriteWaitsUntilEveryRequiredReplicaHoldsIt(t *testing.T) {
	withPrimary(t, []string{"a", "b"}, func(p *primary) {
		a, other := p.attach("a"), p.attach("not required")
		w := p.write()
		expect := p.reply(w)
		hold(a, w.end)
		hold(other, w.end)
		expect(errWaiting) // b is not even connected

		b := p.attach("b")
		b.handleReplconf([]string{"ACK", strconv.FormatInt(w.end, 10)})
		expect(errWaiting) // to have applied it is not to hold it
		hold(b, w.end-1)
		expect(errWaiting)
		if !p.Unconfirmed() {
			p.t.Error("no write is unconfirmed")
		}
		hold(b, w.end)
		expect(nil)
		if p.Unconfirmed() || p.InDoubtCount() != 0 {
			p.t.Errorf("Unconfirmed is %t and InDoubtCount %d", p.Unconfirmed(), p.InDoubtCount())
		}
	})
}

func TestWritesAreConfirmedInOrder(t *testing.T) {
	withPrimary(t, []string{"a", "b"}, func(p *primary) {
		a, b := p.attach("a"), p.attach("b")
		writes := []write{p.write(), p.write(), p.write()}
		first, second, third := p.reply(writes[0]), p.reply(writes[1]), p.reply(writes[2])
		hold(a, writes[2].end)
		hold(b, writes[1].end)
		first(nil)
		second(nil)
		third(errWaiting)
		hold(b, writes[2].end)
		third(nil)
		if latest := p.gate.Latest(); latest != writes[2].seq {
			p.t.Errorf("the latest Seq is %d, want %d", latest, writes[2].seq)
		}
	})
}

func TestRequireAppliesToPendingWrites(t *testing.T) {
	withPrimary(t, []string{"a"}, func(p *primary) {
		a := p.attach("a")
		w := p.write()
		expect := p.reply(w)
		p.require("a", "b")
		hold(a, w.end)
		expect(errWaiting)
		p.Require(NewID(), nil) // the decision of another term
		expect(errWaiting)
		p.require("a")
		expect(nil)
	})
}

func TestAWriteIsSafeAtOnceWithAsyncAcksOrNobodyRequired(t *testing.T) {
	withPrimary(t, nil, func(p *primary) {
		p.reply(p.write())(nil)
		p.require("a")
		p.cfg.ReplicationAck = "async"
		p.reply(p.write())(nil)
		if p.Unconfirmed() {
			p.t.Error("a write is pending")
		}
	})
}

func TestAbandonFailsTheWaitsButLeavesTheirWritesPending(t *testing.T) {
	withPrimary(t, []string{"a"}, func(p *primary) {
		expectStalled := func(want bool) {
			p.t.Helper()
			if p.gate.Stalled() != want {
				p.t.Errorf("Stalled is not %t", want)
			}
		}
		a := p.attach("a")
		p.Abandon()
		expectStalled(false) // nothing was pending

		first, second := p.write(), p.write()
		abandoned := p.reply(second)
		p.Abandon()
		abandoned(ErrUnconfirmed)
		later := p.write()
		again, expectLater := p.reply(second), p.reply(later)
		again(errWaiting)
		hold(a, first.end)
		expectStalled(true)
		hold(a, second.end)
		expectStalled(false)
		again(nil)
		expectLater(errWaiting)
		hold(a, later.end)
		expectLater(nil)
	})
}

func TestALongStallKeepsFewBatchesAndStillWaitsForTheLastWrite(t *testing.T) {
	withPrimary(t, []string{"a"}, func(p *primary) {
		a, last := p.attach("a"), p.write()
		p.Abandon()
		for range 2 * maxStalled {
			last = p.write()
		}
		if pending := len(p.quorum.pending); pending > maxStalled+1 {
			p.t.Errorf("%d batches are pending", pending)
		}
		expect := p.reply(last)
		hold(a, last.end-1)
		expect(errWaiting)
		hold(a, last.end)
		expect(nil)
	})
}

func TestSteppingDownLeavesPendingWritesInDoubt(t *testing.T) {
	withPrimary(t, []string{"a"}, func(p *primary) {
		standBy := func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			p.standByLocked()
		}
		expect := p.reply(p.write())
		standBy()
		expect(nil)
		standBy() // with nothing pending
		if p.InDoubtCount() != 1 {
			p.t.Errorf("InDoubtCount is %d, want 1", p.InDoubtCount())
		}
		p.require("b")
		if required := p.quorum.required; required != nil {
			p.t.Errorf("a node that is no primary requires %v", required)
		}
	})
}

func TestAShutdownFailsTheWaits(t *testing.T) {
	withPrimary(t, []string{"a"}, func(p *primary) {
		expect := p.reply(p.write())
		close(p.shutdown)
		expect(ErrUnconfirmed)
	})
}

func TestOneRequestForAcksFollowsEachStoredBatch(t *testing.T) {
	t.Parallel()
	st, err := store.Open(t.TempDir(), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	defer closeStore(t, st)
	p := newPrimary(t, st, "a")
	a := p.attach("a")
	batches := map[store.Seq]bool{}
	var last write
	for range 50 {
		last = p.write()
		batches[last.seq] = true
	}
	if err := st.WaitSynced(last.seq); err != nil {
		t.Fatal(err)
	}
	p.mu.Lock()
	sent := string(contents(p.backlog))
	p.mu.Unlock()
	if asked := strings.Count(sent, string(ackRequest)); asked != len(batches) || !strings.HasSuffix(sent, string(ackRequest)) {
		t.Errorf("%d batches asked for acks %d times", len(batches), asked)
	}
	hold(a, last.end-1)
	if p.gate.Passed(last.seq) {
		t.Error("a batch has passed without its last write")
	}
	hold(a, last.end)
	if !p.gate.Passed(last.seq) {
		t.Error("a batch that is held has not passed")
	}
}
