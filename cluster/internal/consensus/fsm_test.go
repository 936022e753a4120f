package consensus

import (
	"encoding/json"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/slot"
)

func asJSON(t *testing.T, value any) string {
	t.Helper()
	text, err := json.Marshal(value)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestANodeCatchesUpFromAnyVersionAndFromASnapshot(t *testing.T) {
	t.Parallel()
	m := &fsm{changed: make(chan struct{})}
	versions := []*topology.Topology{topology.New("group", nil, topology.Node{ID: "a"}, false)}
	m.Apply(&raft.Log{Data: []byte(asJSON(t, Entry{Founded: versions[0]}))})
	for i := range slot.Slot(maxRecent + 10) {
		change := topology.Assign{Shard: versions[0].ShardOf("a").ID, Slots: []topology.Range{{First: i, Last: i}}}
		entry := &raft.Log{Data: []byte(asJSON(t, Entry{Change: &topology.Entry{Change: change}}))}
		if first, again := m.Apply(entry), m.Apply(entry); first != nil || again == nil {
			t.Fatalf("a change gives %v, and then %v", first, again)
		}
		current, _ := m.state()
		versions = append(versions, current)
	}
	want := asJSON(t, versions[len(versions)-1])

	snapshots := raft.NewInmemSnapshotStore()
	sink, err := snapshots.Create(raft.SnapshotVersionMax, 1, 1, raft.Configuration{}, 1, nil)
	if err != nil {
		t.Fatal(err)
	}
	taken, _ := m.Snapshot()
	if err := taken.Persist(sink); err != nil {
		t.Fatal(err)
	}
	restored := &fsm{changed: make(chan struct{})}
	if _, stored, err := snapshots.Open(sink.ID()); err != nil || restored.Restore(stored) != nil {
		t.Fatal("the snapshot cannot be restored:", err)
	}

	for _, from := range []*fsm{m, restored} {
		for _, i := range []int{0, 9, 10, 11, len(versions) - 2, len(versions) - 1} {
			got, fresh := versions[i], from.deltaSince("a", versions[i].Version)
			if fresh.Topology != nil {
				got = fresh.Topology
			}
			for _, entry := range fresh.Changes {
				got, _ = got.Apply(entry.Change)
			}
			if asJSON(t, got) != want {
				t.Errorf("from version %d it ends at %s", versions[i].Version, asJSON(t, got.Slots))
			}
		}
	}
}

func TestAVoterStopsAtAnEntryThatItDoesNotKnow(t *testing.T) {
	t.Parallel()
	founded := topology.New("group", nil, topology.Node{ID: "a"}, false)
	for _, entry := range []string{
		`{"Change":{"MoveSlots":{}}}`, `{"Later":{}}`, `{"Change":{"Upgrade":{"Level":99}}}`, `{"Founded":{"Level":99}}`,
	} {
		var failure error
		m := &fsm{changed: make(chan struct{}), fail: func(err error) { failure = err }}
		for _, text := range []string{asJSON(t, Entry{Founded: founded}), entry, `{"Change":{"SetFailed":{"Node":"a","Failed":true}}}`} {
			m.Apply(&raft.Log{Data: []byte(text)})
		}
		current, _ := m.state()
		if _, err := m.Snapshot(); failure == nil || err == nil || current.Version != founded.Version {
			t.Errorf("after %s it is at version %d, and has failed with %v", entry, current.Version, failure)
		}
	}
}
