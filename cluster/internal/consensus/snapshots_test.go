package consensus

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
)

func TestTheLatestSnapshotIsNeverPassedOver(t *testing.T) {
	t.Parallel()
	s, err := openSnapshotStore(t.TempDir(), hclog.NewNullLogger(), func(string, error) {})
	if err != nil {
		t.Fatal(err)
	}
	var ids []string
	for _, index := range []uint64{9, 10, 11} {
		sink, err := s.Create(raft.SnapshotVersionMax, index, 1, raft.Configuration{}, 1, nil)
		if err == nil && index < 11 { // the last stays a draft
			err = snapshot{}.Persist(sink)
		}
		if err != nil {
			t.Fatal(err)
		}
		ids = append(ids, sink.ID())
	}
	spoil := func(id string) {
		if err := os.Remove(filepath.Join(s.dir, id, "meta.json")); err != nil {
			t.Fatal(err)
		}
	}
	expectLatest := func() {
		if listed, err := s.List(); err != nil || len(listed) != 1 || listed[0].ID != ids[1] {
			t.Fatalf("the list is %v, %v", listed, err)
		}
	}
	expectLatest()
	spoil(ids[0]) // as when its removal is cut short
	expectLatest()
	spoil(ids[1])
	if listed, err := s.List(); err == nil {
		t.Errorf("the list is %v", listed)
	}
}
