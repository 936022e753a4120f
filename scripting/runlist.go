package scripting

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/config"
)

const (
	// watchInterval is how often running scripts are held against their limits.
	watchInterval = 5 * time.Millisecond
	// permitsPerCore is more than one, or a quick run that waits for a mutex or the
	// collector would start a queue, and cost each later run a switch of goroutines.
	permitsPerCore = 2
	// slowAfter is how long a run may keep its permit.
	slowAfter = 3 * time.Millisecond
	// maxRuns bounds the VMs in use. Beyond it even slow runs keep their permits.
	maxRuns = 1000
	// killableAfter is the running time below which a script that is not overdue is
	// spared by KILL, which cannot have been meant for it.
	killableAfter = 50 * time.Millisecond
)

// The runList decides when scripts run, times them, and holds them for those who
// may stop them.
//
// A client's script needs one of a few permits to start, as from a semaphore. If none is free it
// gives back its VM and queues. The watcher takes the permit from a run that is slow, which goes on
// without. It also credits each run with its share of the time that has passed.
//
// Invariants:
//  1. No permit is free while anybody queues, and permits are given in order of arrival.
//  2. A run waits for no slot or share while it has a permit, so those who queue may hold slots.
//  3. A nested run has no permit, time or entry of its own. It is killed with its caller.
type runList struct {
	wake chan struct{} // rouses the watcher
	// blocker is the BUSY error of an overdue run that holds up every command.
	blocker atomic.Pointer[error]
	// afterCheck, if set, is given the overdue runs, with mu held.
	afterCheck func(overdue []*run)

	mu       sync.Mutex
	timed    sync.Cond    // broadcast after each check, and at the stop
	runs     []*run       // in no order
	queue    []chan error // a client has at most one entry
	permits  int
	taken    int
	checked  time.Duration
	watching bool
	stopped  bool
}

// A runListEntry is the part of a run that the runList's mutex guards while it is listed.
type runListEntry struct {
	index     int
	inner     *run          // that is nested in this one
	ran       time.Duration // its own running time, as of the last check
	hasPermit bool
	slow      bool // it has lost its permit
	overdue   bool
}

func (l *runList) init() {
	l.wake = make(chan struct{}, 1)
	l.timed.L = &l.mu
	l.permits = permitsPerCore * runtime.GOMAXPROCS(0)
}

// awaitPermit waits for a permit, which the caller must give to a run that it adds.
func (l *runList) awaitPermit() error {
	done := make(chan error, 1)
	l.mu.Lock()
	l.queue = append(l.queue, done)
	l.grantPermitsLocked()
	l.mu.Unlock()
	return <-done
}

func (l *runList) releasePermitLocked(r *run) {
	r.hasPermit = false
	l.taken--
	l.grantPermitsLocked()
}

func (l *runList) grantPermitsLocked() {
	for len(l.queue) > 0 && l.taken < l.permits {
		l.taken++
		l.queue[0] <- nil
		l.queue = l.queue[1:]
	}
}

func (l *runList) failQueueLocked(why error) {
	for _, done := range l.queue {
		done <- why
	}
	l.queue = nil
}

// add lists a run, unless it needs a permit and none is free.
func (l *runList) add(r *run) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if r.outer != nil {
		r.outer.inner = r
		if why := r.outer.killed.Load(); why != nil {
			r.killLocked(*why)
		}
		return true
	}
	if !r.hasPermit && !r.replayed {
		if l.taken >= l.permits {
			return false
		}
		l.taken++
		r.hasPermit = true
	}
	r.index = len(l.runs)
	l.runs = append(l.runs, r)
	if l.stopped {
		r.killLocked(errStopped)
	} else if !l.watching {
		l.watching = true
		l.wake <- struct{}{} // empty, since the watcher took the last one to clear watching
	}
	return true
}

func (l *runList) remove(r *run) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if r.outer != nil {
		r.outer.inner = nil
		return
	}
	last := len(l.runs) - 1
	l.runs[r.index], l.runs[last].index = l.runs[last], r.index
	l.runs = slices.Delete(l.runs, last, last+1)
	if r.hasPermit {
		l.releasePermitLocked(r)
	}
	if r.overdue {
		r.call.Tx.SetOverdue(nil)
		if r.exclusive {
			l.updateBlockerLocked()
		}
	}
}

// killLocked interrupts r, and the plugins' commands that it has called.
func (r *run) killLocked(why error) {
	for ; r != nil; r = r.inner {
		if r.killed.CompareAndSwap(nil, &why) {
			r.vm.Interrupt(why)
		}
	}
}

func (l *runList) stop() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stopped = true
	l.timed.Broadcast()
	l.failQueueLocked(errStopped)
	for _, r := range l.runs {
		r.killLocked(errStopped)
	}
}

// interrupt kills the runs of clients, and those that queue.
func (l *runList) interrupt(why error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.failQueueLocked(why)
	for _, r := range l.runs {
		if !r.replayed {
			r.killLocked(why)
		}
	}
}

// watch enforces the time limits until ctx is done. It sleeps while no script runs.
func (l *runList) watch(ctx context.Context, settings func() *config.Config, log *slog.Logger) {
	var tick <-chan time.Time
	for {
		select {
		case <-l.wake:
			tick = time.After(watchInterval)
		case <-tick:
			if l.check(settings(), log) {
				tick = time.After(watchInterval)
			}
		case <-ctx.Done():
			return
		}
	}
}

// check times the runs, acts on those that have passed a limit, and reports whether any run.
func (l *runList) check(cfg *config.Config, log *slog.Logger) bool {
	cores := runtime.GOMAXPROCS(0) // which follows a container's limit
	l.mu.Lock()
	defer l.mu.Unlock()
	at, sharers := now(), max(len(l.runs), cores)
	for _, r := range l.runs {
		r.ran += (at - max(r.started, l.checked)) * time.Duration(cores) / time.Duration(sharers)
		if r.hasPermit && at-r.started >= slowAfter && len(l.runs) < maxRuns {
			r.slow = true
			l.releasePermitLocked(r)
		}
		if !r.replayed {
			l.enforceLocked(r, cfg, log)
		}
	}
	if l.afterCheck != nil {
		l.afterCheck(l.overdueLocked())
	}
	l.permits = permitsPerCore * cores
	l.checked = at
	l.watching = len(l.runs) > 0
	l.grantPermitsLocked()
	l.timed.Broadcast()
	return l.watching
}

func (l *runList) enforceLocked(r *run, cfg *config.Config, log *slog.Logger) {
	p, ran := r.program, int(r.ran.Milliseconds())
	if cfg.LuaKillAfter > 0 && ran >= cfg.LuaKillAfter && r.killed.Load() == nil {
		log.Warn("killing a script that has passed lua-kill-after", string(p.kind), p.name, "ms", ran)
		r.killLocked(errors.New("ERR Script stopped and undone, because it ran for longer than lua-kill-after."))
	}
	if cfg.BusyReplyThreshold > 0 && ran >= cfg.BusyReplyThreshold && !r.overdue {
		log.Warn("a script has passed busy-reply-threshold", string(p.kind), p.name, "ms", ran)
		r.overdue = true
		r.call.Tx.SetOverdue(p.kind.busyError())
		if r.exclusive {
			l.updateBlockerLocked()
		}
	}
}

func (l *runList) overdueLocked() (overdue []*run) {
	for _, r := range l.runs {
		if r.overdue {
			overdue = append(overdue, r)
		}
	}
	return overdue
}

func (l *runList) updateBlockerLocked() {
	if i := slices.IndexFunc(l.runs, func(r *run) bool { return r.overdue && r.exclusive }); i >= 0 {
		l.blocker.Store(new(l.runs[i].program.kind.busyError()))
	} else {
		l.blocker.Store(nil)
	}
}

func (l *runList) busy() error {
	if err := l.blocker.Load(); err != nil {
		return *err
	}
	return nil
}

// A runInfo describes a run for FUNCTION STATS.
type runInfo struct {
	name string
	args []string
	age  time.Duration
}

func (l *runList) oldest(of programKind) (runInfo, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	r := l.oldestLocked(func(r *run) bool { return r.program.kind == of })
	if r == nil {
		return runInfo{}, false
	}
	return runInfo{r.program.name, slices.Clone(r.call.Args), now() - r.started}, true
}

func (l *runList) oldestLocked(fits func(*run) bool) (oldest *run) {
	for _, r := range l.runs {
		if fits(r) && (oldest == nil || r.started < oldest.started) {
			oldest = r
		}
	}
	return oldest
}

func (k programKind) busyError() error {
	return fmt.Errorf("BUSY Redis is busy running a script. You can only call %s KILL or SHUTDOWN NOSAVE.", strings.ToUpper(string(k.killedAs())))
}

// targetsLocked returns the overdue runs, or else the oldest, of this kind if there is
// one. If that may yet prove quick, it waits to see. Runs that begin meanwhile do not count.
func (l *runList) targetsLocked(of programKind) []*run {
	for asked := now(); !l.stopped; l.timed.Wait() {
		if overdue := l.overdueLocked(); len(overdue) > 0 {
			return overdue
		}
		oldest := cmp.Or(
			l.oldestLocked(func(r *run) bool { return r.started <= asked && r.program.kind.killedAs() == of }),
			l.oldestLocked(func(r *run) bool { return r.started <= asked }))
		if oldest == nil {
			return nil
		}
		if oldest.ran >= killableAfter {
			return []*run{oldest}
		}
	}
	return nil
}

// kill stops the targets that are of a kind. Without force it spares those that
// have written, and fails if that leaves none.
func (l *runList) kill(of programKind, force bool) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	targets := l.targetsLocked(of)
	if len(targets) == 0 {
		return errors.New("NOTBUSY No scripts in execution right now.")
	}

	err := targets[0].program.kind.busyError() // unless one is of this kind
	killed := false
	for _, r := range targets {
		switch {
		case r.program.kind.killedAs() != of:
		case r.replayed:
			err = errors.New("UNKILLABLE The busy script was sent by a master instance in the context of replication and cannot be killed.")
		case r.wrote.Load() && !force:
			err = fmt.Errorf("UNKILLABLE Sorry the script already executed write commands against the dataset. "+
				"You can either wait the script termination or stop it and undo its writes using %s KILL FORCE.",
				strings.ToUpper(string(of)))
		default:
			r.killLocked(errors.New("ERR Script killed by user with SCRIPT KILL..."))
			killed = true
		}
	}
	if killed {
		return nil
	}
	return err
}
