package cluster

import (
	"testing"

	"github.com/moonsett/moonsett/cluster/internal/topology"
)

// A MIGRATE settles one doubt and raises the next in one transaction, which a lease's end undoes.
func TestADoubtOutlastsAMigrateThatIsUndone(t *testing.T) {
	t.Parallel()
	var m moveGuard
	m.begin(&view{Topology: new(topology.Topology)})
	m.doubt(1, []string{"first"}, nil)
	last := m.doubt(1, []string{"second"}, nil)
	for _, key := range []string{"first", "second"} {
		if m.admit(&Request{Keys: []string{key}}, 1, true) == nil {
			t.Errorf("%s is served", key)
		}
	}
	m.resolve(1, last)
	if err := m.admit(&Request{Keys: []string{"first", "second"}}, 1, true); err != nil {
		t.Error(err)
	}
}
