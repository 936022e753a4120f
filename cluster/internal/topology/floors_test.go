package topology

import (
	"errors"
	"testing"
)

func TestEveryShardPassesTheCeilingWhenOneIsForgotten(t *testing.T) {
	old := twoShards()
	if _, err := old.Apply(Reserve{500}); !errors.Is(err, ErrMixed) {
		t.Errorf("at level 0 a reservation gives %v", err)
	}
	old.Level = 1
	moving := applyAll(t, old, Migrate{termOfA, 5, "b", 100}, Reserve{500}, Reserve{400})
	if a, b := moving.FloorOf("a"), moving.FloorOf("b"); a != 0 || b != 100 {
		t.Errorf("during the move the floors are %d and %d", a, b)
	}
	if floor := applyAll(t, moving, SetFailed{Node: "b", Failed: true}, Forget{Node: "b"}).FloorOf("a"); floor != 500 {
		t.Errorf("once the target is forgotten, the source's floor is %d", floor)
	}
}
