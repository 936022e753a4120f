package task

import (
	"slices"
	"testing"
	"time"
)

func TestAPaceFollowsRecentRuns(t *testing.T) {
	t.Parallel()
	runs := func(n int, took time.Duration) []time.Duration { return slices.Repeat([]time.Duration{took}, n) }
	for name, test := range map[string]struct {
		runs []time.Duration
		slow bool
	}{
		"quick":             {runs(1000, 90*time.Microsecond), false},
		"preempted once":    {append(runs(10, time.Microsecond), time.Second), false},
		"slow twice":        {runs(2, 50*time.Millisecond), true},
		"a little too slow": {runs(100, 150*time.Microsecond), true},
		"one in five":       {slices.Repeat(append(runs(1, time.Second), runs(4, 0)...), 3), true},
		"quick again":       {append(runs(1000, time.Second), runs(100, time.Microsecond)...), false},
	} {
		var p Pace
		for _, took := range test.runs {
			p.Note(took)
		}
		if p.Slow() != test.slow {
			t.Errorf("%s: Slow is %v", name, p.Slow())
		}
	}
}
