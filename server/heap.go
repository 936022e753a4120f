package server

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"time"
)

// tendHeap keeps garbage from costing as much memory as the data, as Go's defaults would let
// it. It changes the whole process, so only the moonsett command runs it.
func (s *Server) tendHeap(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/heap/allocs:bytes"}}
	keeper := new(heapKeeper)
	tuned := os.Getenv("GOGC") == ""
	limited := os.Getenv("GOMEMLIMIT") == ""
	for {
		if limited {
			debug.SetMemoryLimit(min(heapRoom(), heapTarget(s.config.Load().MaxMemory, keeper.lasting())))
		}
		select {
		case <-ticker.C:
		case <-s.reconfigured:
			continue
		case <-ctx.Done():
			return
		}
		metrics.Read(samples)
		percent, trim := keeper.step(samples[0].Value.Uint64(), samples[1].Value.Uint64())
		if tuned && percent != 0 {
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
	maxMemory = min(maxMemory, uncapped/4)
	target := maxMemory + max(maxMemory/4*3, leastSlack)
	if maxMemory == 0 || live >= target {
		return uncapped
	}
	return max(target, live+live/8)
}

// A heapKeeper decides, once a second, how the collector should go on.
type heapKeeper struct {
	percent int
	// These are the bytes that had ever been allocated, a second ago and at the last trim.
	allocated, trimmed uint64
	quiet              int       // seconds
	recent             [5]uint64 // the live bytes in the last seconds
}

// lasting returns the live bytes, without those of a passing burst.
func (k *heapKeeper) lasting() int64 { return int64(slices.Min(k.recent[:])) }

// step returns a new value for GOGC or zero, and whether to collect and give memory back now.
func (k *heapKeeper) step(live, allocated uint64) (percent int, trim bool) {
	const (
		// A small heap may double, since to collect often costs more than this much memory.
		slack        = 96 << 20
		leastPercent = 40
		// An idle server allocates less than idleBytes a second.
		idleBytes   = 1 << 20
		idleSeconds = 3
		// By then Badger has let go of its own buffers.
		lateSeconds = 15
	)
	copy(k.recent[1:], k.recent[:])
	k.recent[0] = live
	if wanted := int(min(max(100*slack/max(live, 1), leastPercent), 100)) / 10 * 10; wanted != k.percent {
		k.percent, percent = wanted, wanted
	}
	k.quiet++
	if allocated-k.allocated > idleBytes {
		k.quiet = 0
	}
	// A trim costs a whole collection, so there must be enough to gain.
	k.allocated = allocated
	if k.quiet == lateSeconds && allocated-k.trimmed > max(live, slack)/4 {
		k.trimmed = allocated
		return percent, true
	}
	return percent, k.quiet == idleSeconds && allocated-k.trimmed > max(live, slack)
}
