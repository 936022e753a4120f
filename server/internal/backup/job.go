package backup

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

// A JobStatus describes background saves, or compactions.
type JobStatus struct {
	Scheduled, Running, Failed bool
	Runs                       int64
	// Current and Last are how long the present run and the one before have taken, in seconds, or -1.
	Current, Last int64
}

func (j *job) status() JobStatus {
	j.mu.Lock()
	defer j.mu.Unlock()
	status := JobStatus{Scheduled: j.scheduled.Load(), Running: !j.started.IsZero(), Failed: j.failed, Runs: j.runs, Current: -1, Last: -1}
	if status.Running {
		status.Current = int64(time.Since(j.started).Seconds())
	}
	if j.runs > 0 {
		status.Last = int64(j.took.Seconds())
	}
	return status
}
