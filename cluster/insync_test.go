package cluster

import (
	"fmt"
	"testing"
	"time"
)

// A syncStory steps an inSyncSet for a shard with the replicas a and b.
type syncStory struct {
	t   *testing.T
	set inSyncSet
	syncFacts
}

func newSyncStory(t *testing.T, tail int64, listed ...string) *syncStory {
	t.Helper()
	return &syncStory{t, inSyncSet{tail: tail}, syncFacts{
		timeout: time.Second, sync: true, replicas: []string{"a", "b"}, listed: listed, written: tail, held: map[string]int64{},
	}}
}

func (s *syncStory) after(passed time.Duration, want string) {
	s.t.Helper()
	s.now = s.now.Add(passed)
	step := s.set.step(s.syncFacts)
	got := fmt.Sprint("wait for ", step.required)
	if step.propose {
		got += fmt.Sprint(", propose ", step.list)
	}
	if !step.ready {
		got += ", not ready"
	}
	if step.stuck {
		got += ", stuck"
	}
	if got != want {
		s.t.Fatalf("got %q, want %q", got, want)
	}
}

func (s *syncStory) commit(listed ...string) {
	s.listed = listed
	s.set.committed()
}

const tick = 50 * time.Millisecond

func TestAReplicaIsWaitedForBeforeItIsProposed(t *testing.T) {
	t.Parallel()
	s := newSyncStory(t, 10)
	s.after(0, "wait for []")
	s.held["a"] = 10
	s.after(tick, "wait for [a]")
	s.written = 20 // acknowledged just before the waiting began
	s.after(tick, "wait for [a]")
	s.held["a"] = 19
	s.after(tick, "wait for [a]")
	s.held["a"] = 20
	s.after(tick, "wait for [a], propose [a]")
	s.commit("a")
	s.after(tick, "wait for [a]")
}

func TestAReplicaThatIsFarBehindHoldsUpNobody(t *testing.T) {
	t.Parallel()
	s := newSyncStory(t, 10)
	s.after(0, "wait for []")
	s.held["a"], s.written = 10, 1000
	s.after(900*time.Millisecond, "wait for []")
	s.held["a"] = 1000
	s.after(tick, "wait for [a]")
}

func TestAProposalThatMayYetTakeEffectIsCountedOn(t *testing.T) {
	t.Parallel()
	s := newSyncStory(t, 0)
	s.held["a"] = 0
	s.after(0, "wait for [a]")
	s.after(tick, "wait for [a], propose [a]")
	delete(s.held, "a")
	s.after(2*time.Second, "wait for [a], propose []")
	s.after(tick, "wait for [a], propose []")
	s.commit()
	s.after(tick, "wait for []")
}

func TestAStalledReplicaIsWaitedForUntilRaftHasDroppedIt(t *testing.T) {
	t.Parallel()
	s := newSyncStory(t, 0, "a", "b")
	s.held["a"], s.held["b"] = 0, 0
	s.after(0, "wait for [a b]")
	delete(s.held, "b")
	s.after(time.Minute, "wait for [a b]") // nobody is waiting
	s.unconfirmed, s.minReplicas = true, 2
	s.after(tick, "wait for [a b], stuck")
	s.minReplicas = 1
	s.after(tick, "wait for [a b], propose [a]")
	s.commit("a")
	s.after(tick, "wait for [a]")
}

func TestANewPrimaryIsReadyWhenTheListHoldsItsTail(t *testing.T) {
	t.Parallel()
	s := newSyncStory(t, 10, "a", "b")
	s.held["a"], s.held["b"] = 10, 9
	s.after(0, "wait for [a b], not ready")
	s.after(2*time.Second, "wait for [a b], propose [a], not ready")
	s.commit("a")
	s.after(tick, "wait for [a]")

	s = newSyncStory(t, 10, "a")
	s.sync = false
	s.after(0, "wait for [a]")
}
