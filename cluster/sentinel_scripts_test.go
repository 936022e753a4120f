package cluster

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
)

// startScripts runs a queue until stop is called, or the test ends.
func startScripts(t *testing.T, limit time.Duration) (q *scriptQueue, events <-chan event, stop func()) {
	t.Helper()
	q = new(scriptQueue)
	reports := make(chan event, 2*maxScriptTries)
	q.init(t.TempDir(), func(e event) { reports <- e })
	q.limit, q.retryDelay = limit, time.Microsecond
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { q.run(ctx) })
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return q, reports, stop
}

func TestScriptsAreRetriedAsInRedis(t *testing.T) {
	for ending, want := range map[string]struct {
		tries   int
		outcome string
	}{"exit 1": {maxScriptTries, "0 1"}, "kill -9 $$": {maxScriptTries, "9 0"}, "exit 2": {1, "0 2"}} {
		q, events, _ := startScripts(t, time.Hour)
		q.add("/bin/sh", "-c", "echo >> tries; "+ending)
		if got := <-events; got != (event{"-script-error", "/bin/sh " + want.outcome}) {
			t.Errorf("%s: the event is %v", ending, got)
		}
		if tries, err := os.ReadFile(filepath.Join(q.dir, "tries")); len(tries) != want.tries {
			t.Errorf("%s: %d tries, %v", ending, len(tries), err)
		}
	}
}

func TestAScriptIsKilledAtItsTimeLimit(t *testing.T) {
	q, events, _ := startScripts(t, 200*time.Millisecond)
	q.add("/bin/sh", "-c", "sleep 600")
	if got := <-events; got.channel != "-script-timeout" || !strings.HasPrefix(got.payload, "/bin/sh ") {
		t.Errorf("the event is %v", got)
	}
}

func TestScriptsAreBoundedAndEndWithTheSentinel(t *testing.T) {
	q, _, stop := startScripts(t, time.Hour)
	for range maxRunningScripts + 1 {
		q.add("/bin/sh", "-c", "sleep 600")
	}
	for running := 0; running < maxRunningScripts; time.Sleep(time.Millisecond) {
		q.mu.Lock()
		running = q.runningLocked()
		q.mu.Unlock()
	}
	for i := range maxQueuedScripts {
		q.add("/bin/sh", "-c", "sleep 600", fmt.Sprint(i))
	}
	stop()
	if len(q.jobs) != maxQueuedScripts || q.runningLocked() != maxRunningScripts {
		t.Fatalf("%d jobs, of which %d were started", len(q.jobs), q.runningLocked())
	}
	if oldest := q.jobs[maxRunningScripts].args[3]; oldest != fmt.Sprint(maxRunningScripts) {
		t.Errorf("the oldest that waits is number %s", oldest)
	}
	for _, job := range q.jobs[:maxRunningScripts] {
		if syscall.Kill(job.pid, 0) == nil {
			t.Errorf("process %d is still there", job.pid)
		}
	}
}
