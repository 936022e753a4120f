package memlimit

import "testing"

func TestTheHeapIsTrimmedWhenWorkEnds(t *testing.T) {
	const mb = 1 << 20
	var k tuner
	for second, c := range []struct {
		live, allocated uint64
		percent         int
		trim            bool
	}{
		{50 * mb, 60 * mb, 100, false},
		{150 * mb, 500 * mb, 60, false},
		{900 * mb, 2000 * mb, 40, false},
		{900 * mb, 2000 * mb, 0, false},
		{900 * mb, 2000 * mb, 0, true},
		{900 * mb, 2001 * mb, 0, false},
	} {
		if percent, trim := k.step(c.live, c.allocated); percent != c.percent || trim != c.trim {
			t.Errorf("second %d: got %d and %t, want %d and %t", second, percent, trim, c.percent, c.trim)
		}
	}
	trims := 0
	for second := range 100 {
		// A little work now and then is not worth another.
		if _, trim := k.step(900*mb, (2001+10*uint64(second/20))*mb); trim {
			trims++
		}
	}
	if trims != 1 {
		t.Errorf("there are %d more trims, want one", trims)
	}
}

func TestTheHeapIsKeptNearMaxMemoryWhileThatCanBeDone(t *testing.T) {
	const mb = 1 << 20
	for _, c := range []struct{ maxMemory, live, want int64 }{
		{0, 100 * mb, Uncapped},
		{16 * mb, 20 * mb, 112 * mb},
		{128 * mb, 170 * mb, 224 * mb},
		{128 * mb, 208 * mb, 234 * mb},
		{128 * mb, 500 * mb, Uncapped},
		{1024 * mb, 1024 * mb, 1792 * mb},
	} {
		if got := heapTarget(c.maxMemory, c.live); got != c.want {
			t.Errorf("with maxmemory %d and %d live, the target is %d, want %d", c.maxMemory, c.live, got, c.want)
		}
	}
}
