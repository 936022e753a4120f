package server

import (
	"sync"
	"sync/atomic"
	"time"
)

// A job is background work of which one runs at a time.
type job struct {
	scheduled atomic.Bool

	mu      sync.Mutex
	started time.Time // zero unless it is running
	runs    int64
	took    time.Duration
	failed  bool
}

// begin reports false if the job is running already.
func (j *job) begin() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	if !j.started.IsZero() {
		return false
	}
	j.started = time.Now()
	j.scheduled.Store(false)
	return true
}

func (j *job) end(err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.runs++
	j.took = time.Since(j.started)
	j.started = time.Time{}
	j.failed = err != nil
}

// A jobStatus has times in seconds, or -1 for none.
type jobStatus struct {
	running, failed     bool
	runs, current, last int64
}

func (j *job) status() jobStatus {
	j.mu.Lock()
	defer j.mu.Unlock()
	status := jobStatus{running: !j.started.IsZero(), failed: j.failed, runs: j.runs, current: -1, last: -1}
	if status.running {
		status.current = int64(time.Since(j.started).Seconds())
	}
	if j.runs > 0 {
		status.last = int64(j.took.Seconds())
	}
	return status
}
