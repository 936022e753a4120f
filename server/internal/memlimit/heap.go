package memlimit

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"time"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/cron"
)

// TuneCollector keeps garbage from costing as much memory as the data, as Go's defaults would
// let it. It runs until ctx is done, and reads the settings anew whenever changed has a token.
// It acts on the whole process, so only the moonsett command calls it.
func TuneCollector(ctx context.Context, settings func() *config.Config, changed <-chan struct{}) {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/heap/allocs:bytes"}}
	t := new(tuner)
	setsPercent := os.Getenv("GOGC") == ""
	setsLimit := os.Getenv("GOMEMLIMIT") == ""
	for {
		if setsLimit {
			debug.SetMemoryLimit(min(HeapRoom(), heapTarget(settings().MaxMemory, t.lasting())))
		}
		select {
		case <-time.After(cron.UntilNext(time.Second)):
		case <-changed:
			continue
		case <-ctx.Done():
			return
		}
		metrics.Read(samples)
		percent, trim := t.step(samples[0].Value.Uint64(), samples[1].Value.Uint64())
		if setsPercent && percent != 0 {
			debug.SetGCPercent(percent)
		}
		if trim {
			debug.FreeOSMemory()
		}
	}
}

// heapTarget returns the size under which the collector should keep the process's memory, so
// that a burst of writes does not take it far beyond maxmemory. It gives up on a target that
// would have the collector run all the time.
func heapTarget(maxMemory, live int64) int64 {
	const leastSlack = 96 << 20
	maxMemory = min(maxMemory, Uncapped/4)
	target := maxMemory + max(maxMemory/4*3, leastSlack)
	if maxMemory == 0 || live >= target {
		return Uncapped
	}
	return max(target, live+live/8)
}

// A tuner decides, once a second, how the collector should go on.
type tuner struct {
	percent int
	// These are the bytes that had ever been allocated, a second ago and at the last trim.
	allocated, trimmed uint64
	quiet              int       // seconds
	recent             [5]uint64 // the live bytes in the last seconds
}

// lasting returns the live bytes, without those of a passing burst.
func (t *tuner) lasting() int64 { return int64(slices.Min(t.recent[:])) }

// step returns a new value for GOGC or zero, and whether to collect and give memory back now.
func (t *tuner) step(live, allocated uint64) (percent int, trim bool) {
	const (
		// A small heap may double, since to collect often costs more than this much memory.
		slack        = 96 << 20
		leastPercent = 40
		// An idle server allocates less than idleBytes a second.
		idleBytes   = 1 << 20
		idleSeconds = 2
		// By then Badger has let go of its own buffers.
		lateSeconds = 15
	)
	copy(t.recent[1:], t.recent[:])
	t.recent[0] = live
	if wanted := int(min(max(100*slack/max(live, 1), leastPercent), 100)) / 10 * 10; wanted != t.percent {
		t.percent, percent = wanted, wanted
	}
	t.quiet++
	if allocated-t.allocated > idleBytes {
		t.quiet = 0
	}
	// A trim costs a whole collection, so there must be enough to gain.
	t.allocated = allocated
	if t.quiet == lateSeconds && allocated-t.trimmed > max(live, slack)/4 {
		t.trimmed = allocated
		return percent, true
	}
	return percent, t.quiet == idleSeconds && allocated-t.trimmed > max(live, slack)
}
