package scripts

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/sentinel/events"
)

// startScripts runs a queue until stop is called, or the test ends.
func startScripts(t *testing.T, limit time.Duration) (q *Queue, reported <-chan events.Event, stop func()) {
	t.Helper()
	q = new(Queue)
	reports := make(chan events.Event, 2*maxTries)
	q.Init(t.TempDir(), func(e events.Event) { reports <- e })
	q.limit, q.retryDelay = limit, time.Microsecond
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { q.Run(ctx) })
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return q, reports, stop
}

func TestScriptsAreRetriedAsInRedis(t *testing.T) {
	t.Parallel()
	for ending, want := range map[string]struct {
		tries   int
		outcome string
	}{"exit 1": {maxTries, "0 1"}, "kill -9 $$": {maxTries, "9 0"}, "exit 2": {1, "0 2"}} {
		q, reported, _ := startScripts(t, time.Hour)
		q.Add("/bin/sh", "-c", "echo >> tries; "+ending)
		if got := <-reported; got != (events.Event{Channel: "-script-error", Payload: "/bin/sh " + want.outcome}) {
			t.Errorf("%s: the event is %v", ending, got)
		}
		if tries, err := os.ReadFile(filepath.Join(q.dir, "tries")); len(tries) != want.tries {
			t.Errorf("%s: %d tries, %v", ending, len(tries), err)
		}
	}
}

func TestAScriptIsKilledAtItsTimeLimit(t *testing.T) {
	t.Parallel()
	q, reported, _ := startScripts(t, 200*time.Millisecond)
	q.Add("/bin/sh", "-c", "sleep 600")
	if got := <-reported; got.Channel != "-script-timeout" || !strings.HasPrefix(got.Payload, "/bin/sh ") {
		t.Errorf("the event is %v", got)
	}
}

func TestScriptsAreBoundedAndEndWithTheSentinel(t *testing.T) {
	t.Parallel()
	q, _, stop := startScripts(t, time.Hour)
	for range maxRunning + 1 {
		q.Add("/bin/sh", "-c", "sleep 600")
	}
	for running := 0; running < maxRunning; time.Sleep(time.Millisecond) {
		q.mu.Lock()
		running = q.runningLocked()
		q.mu.Unlock()
	}
	for i := range maxQueued {
		q.Add("/bin/sh", "-c", "sleep 600", fmt.Sprint(i))
	}
	stop()
	if len(q.jobs) != maxQueued || q.runningLocked() != maxRunning {
		t.Fatalf("%d jobs, of which %d were started", len(q.jobs), q.runningLocked())
	}
	if oldest := q.jobs[maxRunning].args[3]; oldest != fmt.Sprint(maxRunning) {
		t.Errorf("the oldest that waits is number %s", oldest)
	}
	for _, job := range q.jobs[:maxRunning] {
		if syscall.Kill(job.pid, 0) == nil {
			t.Errorf("process %d is still there", job.pid)
		}
	}
}
