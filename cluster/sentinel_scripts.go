package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/txn/command"
)

// These limits are Redis's.
const (
	maxQueuedScripts  = 256
	maxRunningScripts = 16
	maxScriptTries    = 10
	scriptTime        = time.Minute
	// scriptRetryDelay doubles with each try.
	scriptRetryDelay = 30 * time.Second
)

// findScripts checks that the scripts can be run, and makes their paths absolute.
func findScripts(cfg *config.Config) (config.Sentinel, error) {
	s := cfg.Sentinel
	s.Monitors = slices.Clone(s.Monitors)
	for i := range s.Monitors {
		m := &s.Monitors[i]
		for directive, path := range map[string]*string{"notification-script": &m.NotificationScript, "client-reconfig-script": &m.ReconfigScript} {
			if *path == "" {
				continue
			}
			whole, err := filepath.Abs(cfg.Path(*path))
			if err == nil {
				*path, err = exec.LookPath(whole)
			}
			if err != nil {
				return s, fmt.Errorf("sentinel %s %s must be a file that can be executed: %w", directive, m.Name, err)
			}
		}
	}
	return s, nil
}

// A scriptQueue runs the programs of notification-script and client-reconfig-script, oldest
// first. When it is full, the oldest that is not running is dropped.
type scriptQueue struct {
	dir               string
	report            func(event)
	limit, retryDelay time.Duration
	wake              chan struct{}

	mu   sync.Mutex
	jobs []*scriptJob
}

type scriptJob struct {
	args  []string
	tries int
	// pid is zero unless it is running. at is when it began to, or else when it may.
	pid int
	at  time.Time
}

func (q *scriptQueue) init(dir string, report func(event)) {
	q.dir = dir
	q.report = report
	q.limit = scriptTime
	q.retryDelay = scriptRetryDelay
	q.wake = make(chan struct{}, 1)
}

func (q *scriptQueue) add(args ...string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.jobs = append(q.jobs, &scriptJob{args: args})
	if len(q.jobs) > maxQueuedScripts {
		q.dropLocked(q.jobs[slices.IndexFunc(q.jobs, func(job *scriptJob) bool { return job.pid == 0 })])
	}
	wakeup.Signal(q.wake)
}

func (q *scriptQueue) dropLocked(job *scriptJob) {
	q.jobs = slices.DeleteFunc(q.jobs, func(other *scriptJob) bool { return other == job })
}

// run returns once ctx is done, and the scripts that were running have been killed.
func (q *scriptQueue) run(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	for ctx.Err() == nil {
		wait, idle := q.startNext(ctx)
		if wait != nil {
			running.Go(wait)
		} else {
			wakeup.Sleep(ctx, idle, q.wake)
		}
	}
}

// startNext starts a job, and returns what waits for it. If none is due, it says for how long.
func (q *scriptQueue) startNext(ctx context.Context) (wait func(), idle time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	idle = time.Hour
	if q.runningLocked() == maxRunningScripts {
		return nil, idle
	}
	for _, job := range q.jobs {
		if delay := time.Until(job.at); job.pid == 0 && delay > 0 {
			idle = min(idle, delay)
		} else if job.pid == 0 {
			return q.startLocked(ctx, job), 0
		}
	}
	return nil, idle
}

func (q *scriptQueue) startLocked(ctx context.Context, job *scriptJob) (wait func()) {
	limited, cancel := context.WithTimeout(ctx, q.limit)
	cmd := exec.CommandContext(limited, job.args[0], job.args[1:]...)
	// It has a process group of its own, so that whatever it has started is killed with it.
	cmd.Dir = q.dir
	cmd.Stdout = os.Stdout
	cmd.Stderr = os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	if cmd.Start() != nil {
		cancel()
		q.dropLocked(job)
		return func() { q.report(event{"-script-error", job.args[0] + " 0 2"}) } // as Redis has it
	}
	job.pid, job.at = cmd.Process.Pid, time.Now()
	job.tries++
	return func() {
		defer cancel()
		err := cmd.Wait()
		if ctx.Err() != nil {
			return
		}
		if err != nil && errors.Is(limited.Err(), context.DeadlineExceeded) {
			q.report(event{"-script-timeout", fmt.Sprint(job.args[0], " ", cmd.Process.Pid)})
		}
		killedBy, code := outcome(cmd.ProcessState)
		retried := q.finish(job, killedBy != 0 || code == 1)
		if !retried && (killedBy != 0 || code != 0) {
			q.report(event{"-script-error", fmt.Sprint(job.args[0], " ", killedBy, " ", code)})
		}
	}
}

// outcome returns the signal that ended a process, or else its exit code.
func outcome(state *os.ProcessState) (killedBy, code int) {
	if state == nil {
		return 0, 2
	}
	if status, ok := state.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return int(status.Signal()), 0
	}
	return 0, state.ExitCode()
}

func (q *scriptQueue) finish(job *scriptJob, mayRetry bool) (retried bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	defer wakeup.Signal(q.wake)
	if !mayRetry || job.tries == maxScriptTries {
		q.dropLocked(job)
		return false
	}
	job.pid, job.at = 0, time.Now().Add(q.retryDelay<<(job.tries-1))
	return true
}

func (q *scriptQueue) runningLocked() (count int) {
	for _, job := range q.jobs {
		count += oneIf(job.pid != 0)
	}
	return count
}

// SentinelScripts returns how many of a sentinel's scripts are running, and how many there are with those that wait.
func (n *Node) SentinelScripts() (running, queued int) {
	q := &n.sentinel.scripts
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.runningLocked(), len(q.jobs)
}

// describe is SENTINEL PENDING-SCRIPTS.
func (q *scriptQueue) describe(call *command.Call) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	w := call.Reply
	w.Array(len(q.jobs))
	for _, job := range q.jobs {
		flags := "running"
		field := "run-time"
		length := time.Since(job.at)
		if job.pid == 0 {
			flags = "scheduled"
			field = "run-delay"
			length = max(time.Until(job.at), 0)
		}
		w.Map(5)
		w.Bulk("argv")
		command.WriteStrings(w, job.args)
		for _, text := range []string{
			"flags", flags, "pid", strconv.Itoa(job.pid), field, fmt.Sprint(length.Milliseconds()), "retry-num", strconv.Itoa(job.tries),
		} {
			w.Bulk(text)
		}
	}
	return nil
}
