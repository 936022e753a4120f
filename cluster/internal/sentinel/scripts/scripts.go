// Package scripts runs the programs that a sentinel's notification-script and client-reconfig-script name.
package scripts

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

	"github.com/moonsett/moonsett/cluster/internal/sentinel/events"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/txn/command"
)

// These limits are Redis's.
const (
	maxQueued  = 256
	maxRunning = 16
	maxTries   = 10
	timeLimit  = time.Minute
	// firstRetryDelay doubles with each try.
	firstRetryDelay = 30 * time.Second
)

// Find checks that the scripts in the settings can be run, and returns the settings with their paths made absolute.
func Find(cfg *config.Config) (config.Sentinel, error) {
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

// A Queue runs scripts, oldest first. When it is full, the oldest that is not running is dropped. It
// is safe for concurrent use after Init.
type Queue struct {
	dir               string
	report            func(events.Event)
	limit, retryDelay time.Duration
	wake              chan struct{}

	mu   sync.Mutex
	jobs []*job
}

type job struct {
	args  []string
	tries int
	// pid is zero unless it is running. at is when it began to, or else when it may.
	pid int
	at  time.Time
}

// Init sets the folder in which scripts run, and the function that is told of those that fail.
func (q *Queue) Init(dir string, report func(events.Event)) {
	q.dir = dir
	q.report = report
	q.limit = timeLimit
	q.retryDelay = firstRetryDelay
	q.wake = make(chan struct{}, 1)
}

// Add queues a program, with its arguments.
func (q *Queue) Add(args ...string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.jobs = append(q.jobs, &job{args: args})
	if len(q.jobs) > maxQueued {
		q.dropLocked(q.jobs[slices.IndexFunc(q.jobs, func(j *job) bool { return j.pid == 0 })])
	}
	wakeup.Signal(q.wake)
}

func (q *Queue) dropLocked(j *job) {
	q.jobs = slices.DeleteFunc(q.jobs, func(other *job) bool { return other == j })
}

// Run runs the queued scripts until ctx is done. It then kills those that are running, and waits for them.
func (q *Queue) Run(ctx context.Context) {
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
func (q *Queue) startNext(ctx context.Context) (wait func(), idle time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	idle = time.Hour
	if q.runningLocked() == maxRunning {
		return nil, idle
	}
	for _, j := range q.jobs {
		if delay := time.Until(j.at); j.pid == 0 && delay > 0 {
			idle = min(idle, delay)
		} else if j.pid == 0 {
			return q.startLocked(ctx, j), 0
		}
	}
	return nil, idle
}

func (q *Queue) startLocked(ctx context.Context, j *job) (wait func()) {
	limited, cancel := context.WithTimeout(ctx, q.limit)
	cmd := exec.CommandContext(limited, j.args[0], j.args[1:]...)
	cmd.Dir = q.dir
	cmd.Stdout = os.Stdout
	cmd.Stderr = os.Stderr
	// It has a process group of its own, so that whatever it has started is killed with it.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	if cmd.Start() != nil {
		cancel()
		q.dropLocked(j)
		return func() { q.report(events.Event{Channel: "-script-error", Payload: j.args[0] + " 0 2"}) } // as Redis has it
	}
	j.pid, j.at = cmd.Process.Pid, time.Now()
	j.tries++
	return func() {
		defer cancel()
		err := cmd.Wait()
		if ctx.Err() != nil {
			return
		}
		if err != nil && errors.Is(limited.Err(), context.DeadlineExceeded) {
			q.report(events.Event{Channel: "-script-timeout", Payload: fmt.Sprint(j.args[0], " ", cmd.Process.Pid)})
		}
		killedBy, code := outcome(cmd.ProcessState)
		retried := q.finish(j, killedBy != 0 || code == 1)
		if !retried && (killedBy != 0 || code != 0) {
			q.report(events.Event{Channel: "-script-error", Payload: fmt.Sprint(j.args[0], " ", killedBy, " ", code)})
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

func (q *Queue) finish(j *job, mayRetry bool) (retried bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	defer wakeup.Signal(q.wake)
	if !mayRetry || j.tries == maxTries {
		q.dropLocked(j)
		return false
	}
	j.pid, j.at = 0, time.Now().Add(q.retryDelay<<(j.tries-1))
	return true
}

func (q *Queue) runningLocked() (count int) {
	for _, j := range q.jobs {
		if j.pid != 0 {
			count++
		}
	}
	return count
}

// Len returns how many scripts are running, and how many there are with those that wait.
func (q *Queue) Len() (running, queued int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.runningLocked(), len(q.jobs)
}

// PendingScripts answers SENTINEL PENDING-SCRIPTS.
func (q *Queue) PendingScripts(call *command.Call) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	w := call.Reply
	w.Array(len(q.jobs))
	for _, j := range q.jobs {
		flags := "running"
		field := "run-time"
		length := time.Since(j.at)
		if j.pid == 0 {
			flags = "scheduled"
			field = "run-delay"
			length = max(time.Until(j.at), 0)
		}
		w.Map(5)
		w.Bulk("argv")
		command.WriteStrings(w, j.args)
		for _, text := range []string{
			"flags", flags, "pid", strconv.Itoa(j.pid), field, fmt.Sprint(length.Milliseconds()), "retry-num", strconv.Itoa(j.tries),
		} {
			w.Bulk(text)
		}
	}
	return nil
}
