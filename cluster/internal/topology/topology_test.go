package topology

import (
	"encoding/json"
	"errors"
	"math/rand/v2"
	"os"
	"reflect"
	"slices"
	"testing"

	"github.com/moonsett/moonsett/internal/slot"
)

func TestSlotsAgreeWithAPlainArray(t *testing.T) {
	const seed, span = 1, 64
	random := rand.New(rand.NewPCG(seed, 0))
	var owners [span]string
	var slots Slots
	for round := range 2000 {
		first := random.IntN(span)
		r := Range{slot.Slot(slot.Count - span + first), slot.Slot(slot.Count - span + first + random.IntN(min(span-first, 9)))}
		shard, before := []string{"", "a", "b"}[random.IntN(3)], slices.Clone(slots)
		next := slots.with(shard, []Range{r})
		if !slices.Equal(slots, before) {
			t.Fatalf("seed %d, round %d: the old runs have changed", seed, round)
		}
		for s := range r.All {
			owners[s%span] = shard
		}
		runs := 0
		for i, want := range owners {
			if got := next.Owner(slot.Slot(slot.Count - span + i)); got != want {
				t.Fatalf("seed %d, round %d: slot %d of the span is with %q, want %q", seed, round, i, got, want)
			}
			if want != "" && (i == 0 || owners[i-1] != want) {
				runs++
			}
		}
		if slots = next; len(slots) != runs {
			t.Fatalf("seed %d, round %d: there are %d runs, want %d", seed, round, len(slots), runs)
		}
	}
}

// twoShards returns a cluster in which a, with its replica r, owns slots 0 to 9, and b none.
func twoShards() *Topology {
	t := new(Topology).clone()
	for _, id := range []string{"a", "b"} {
		t.Nodes[id], t.Shards[id] = Node{ID: id, Shard: id}, Shard{ID: id, Primary: id, Lineage: []TermRecord{{id + "1", id, 0}}}
	}
	t.Nodes["r"], t.Slots = Node{ID: "r", Shard: "a"}, Slots{{Range{0, 9}, "a"}}
	return t
}

func applyAll(t *testing.T, to *Topology, changes ...Change) *Topology {
	t.Helper()
	for _, change := range changes {
		before, _ := json.Marshal(to)
		next, err := to.Apply(change)
		if after, _ := json.Marshal(to); err != nil || string(after) != string(before) {
			t.Fatalf("%#v gives %v, and leaves the old topology as\n%s", change, err, after)
		}
		to = next
	}
	return to
}

var (
	termOfA = Term{"a", "a1"}
	termOfB = Term{"b", "b1"}
	five    = []Range{{5, 5}}
)

func TestADeposedPrimaryChangesNothing(t *testing.T) {
	vacant := applyAll(t, twoShards(), Vacate{Term: termOfA})
	filled := applyAll(t, vacant, Promote{Shard: "a", Since: vacant.Version, Node: "r", Stream: "a1"})
	for _, topology := range []*Topology{vacant, filled} {
		for _, change := range []Change{
			Vacate{Term: termOfA}, SetInSync{Term: termOfA, Revision: topology.Shards["a"].Revision}, Release{Term: termOfA, Slots: five, To: "b"},
			Migrate{Term: termOfA, Slot: 5, To: "b"}, Stabilize{Term: termOfA, Slot: 5}, Promote{Shard: "a", Node: "a"},
		} {
			if next, err := topology.Apply(change); !errors.Is(err, errStale) || next != topology {
				t.Errorf("%#v gives %v", change, err)
			}
		}
	}
}

func TestAListOfReplicasCannotTakeEffectAfterALaterOne(t *testing.T) {
	delayed := SetInSync{Term: termOfA, Replicas: []string{"r"}}
	if _, err := applyAll(t, twoShards(), SetInSync{Term: termOfA}).Apply(delayed); !errors.Is(err, errStale) {
		t.Errorf("the delayed list gives %v", err)
	}
}

func TestAMoveCarriesTheFloorAndCanBeRepeated(t *testing.T) {
	topology := twoShards()
	for _, change := range []Change{
		Import{5, "b", "a"}, Migrate{termOfA, 5, "b", 100}, Release{Term: termOfA, Slots: five, To: "b", Floor: 200}, Forget{Node: "r"},
	} {
		if topology = applyAll(t, topology, change); applyAll(t, topology, change) != topology {
			t.Errorf("%#v makes a change again", change)
		}
	}
	if topology.Slots.Owner(5) != "b" || len(topology.Moves) != 0 || topology.Shards["b"].Floor != 200 {
		t.Errorf("after the move: %+v", topology)
	}
}

func TestKeysThatHaveMovedAreNeverForgotten(t *testing.T) {
	moving := applyAll(t, twoShards(), Import{5, "b", "a"}, Migrate{termOfA, 5, "b", 0})
	if moving.Moves[5].Scattered() || moving.Receiver(5, "a") != "b" || moving.Receiver(5, "b") != "" {
		t.Fatalf("while it moves: %+v", moving.Moves)
	}
	calledOff := applyAll(t, moving, Stabilize{termOfA, 5, true, 0}, Stabilize{termOfB, 5, true, 0})
	if !calledOff.Moves[5].Scattered() || calledOff.Receiver(5, "a") != "" || calledOff.Receiver(5, "b") != "a" {
		t.Errorf("once it is called off: %+v", calledOff.Moves)
	}
	for _, change := range []Change{Forget{Node: "b"}, Replicate{"b", "a"}} {
		if _, err := calledOff.Apply(change); err == nil {
			t.Errorf("%#v is allowed", change)
		}
	}
	if mended := applyAll(t, calledOff, Stabilize{termOfB, 5, false, 0}); len(mended.Moves) != 0 {
		t.Errorf("once the keys are back: %+v", mended.Moves)
	}
	if taken := applyAll(t, moving, Release{Term: termOfA, Slots: five, Left: []slot.Slot{5}}, Assign{"b", five}); !taken.Moves[5].Scattered() {
		t.Errorf("once the slot is taken from its keys: %+v", taken.Moves)
	}
}

// The file holds one change of each kind of level 0, as the release of that level wrote it into Raft's log.
func TestStoredChangesStillMeanTheSame(t *testing.T) {
	text, err := os.ReadFile("testdata/log.json")
	if err != nil {
		t.Fatal(err)
	}
	var stored struct {
		Founded, Final *Topology
		Log            []Entry
	}
	if err := json.Unmarshal(text, &stored); err != nil {
		t.Fatal(err)
	}
	topology, used := stored.Founded, map[reflect.Type]bool{}
	for _, entry := range stored.Log {
		topology, used[reflect.TypeOf(entry.Change)] = applyAll(t, topology, entry.Change), true
	}
	used[reflect.TypeFor[Upgrade]()] = true
	released := slices.DeleteFunc(slices.Clone(kinds), func(k kind) bool { return k.level > 0 })
	got, _ := json.Marshal(topology)
	if want, _ := json.Marshal(stored.Final); string(got) != string(want) || len(used) != len(released) {
		t.Errorf("%d of %d kinds lead to\n%s\nwant\n%s", len(used), len(released), got, want)
	}
}

func TestASentinelKeepsItsKeyAsItTakesAShard(t *testing.T) {
	group := twoShards()
	group.Sentinel = true
	group = applyAll(t, group,
		Join{Node: Node{ID: "s", PublicKey: []byte("s")}, Level: Latest},
		Upgrade{Latest, map[string][]byte{"a": {1}, "b": {2}, "r": {3}, "s": []byte("s")}},
		Join{Node: Node{ID: "s", Shard: "a"}, Level: Latest})
	if node := group.Nodes["s"]; string(node.PublicKey) != "s" || node.Shard != "a" {
		t.Errorf("its entry is %+v", node)
	}
}
