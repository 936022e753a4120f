package task

import (
	"sync/atomic"
	"time"
)

const (
	// quickRun is the mean running time up to which work is not worth a goroutine of its own.
	quickRun = 100 * time.Microsecond
	// A run counts for no more than slowExcess, so one that was merely preempted proves nothing.
	slowExcess = time.Millisecond
	maxExcess  = 8 * time.Millisecond
)

// A Pace tells from its recent runs whether some work, such as a command or a script, is slow. It is
// safe for concurrent use, though runs that end together may count as one.
type Pace struct {
	excess atomic.Int64 // by how much they have passed quickRun
}

// Note counts a run.
func (p *Pace) Note(took time.Duration) {
	before := time.Duration(p.excess.Load())
	if before > 0 || took > quickRun {
		after := before + min(took-quickRun, slowExcess)
		p.excess.Store(int64(min(max(after, 0), maxExcess)))
	}
}

// Slow reports whether the next run is likely to take long.
func (p *Pace) Slow() bool { return time.Duration(p.excess.Load()) > slowExcess }
