package scripting

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/moonsett/moonsett/internal/config"
)

// watchInterval is how often running scripts are held against their limits.
const watchInterval = 5 * time.Millisecond

// The runList holds the running scripts, for those who may stop them.
type runList struct {
	wake chan struct{} // rouses the watcher
	// blocker is the BUSY error of an overdue run that holds up every command.
	blocker atomic.Pointer[error]

	mu       sync.Mutex
	runs     []*run // the oldest first
	watching bool
	stopped  bool
}

func (l *runList) init() { l.wake = make(chan struct{}, 1) }

func (l *runList) add(r *run) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.runs = append(l.runs, r)
	if l.stopped {
		r.kill(errStopped)
	} else if !l.watching {
		l.watching = true
		l.wake <- struct{}{} // empty, since the watcher took the last one to clear watching
	}
}

func (l *runList) remove(r *run) {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.runs, r)
	l.runs = slices.Delete(l.runs, i, i+1)
	if r.overdue {
		// A script that has called a plugin's command may be overdue in its own right.
		if !slices.ContainsFunc(l.runs, func(outer *run) bool { return outer.overdue && outer.call.Tx == r.call.Tx }) {
			r.call.Tx.SetOverdue(nil)
		}
		l.updateBlockerLocked()
	}
}

func (l *runList) stop() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stopped = true
	for _, r := range l.runs {
		r.kill(errStopped)
	}
}

// interrupt kills the runs of clients.
func (l *runList) interrupt(why error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, r := range l.runs {
		if !r.replayed {
			r.kill(why)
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

// check acts on the runs that have passed a limit, and reports whether any run.
func (l *runList) check(cfg *config.Config, log *slog.Logger) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, r := range l.runs {
		if r.replayed {
			continue
		}
		p, age := r.program, int(time.Since(r.started).Milliseconds())
		if cfg.LuaKillAfter > 0 && age >= cfg.LuaKillAfter && r.killed.Load() == nil {
			log.Warn("killing a script that has passed lua-kill-after", string(p.kind), p.name, "ms", age)
			l.killLocked(r, errors.New("ERR Script stopped and undone, because it ran for longer than lua-kill-after."))
		}
		if cfg.BusyReplyThreshold > 0 && age >= cfg.BusyReplyThreshold && !r.overdue {
			log.Warn("a script has passed busy-reply-threshold", string(p.kind), p.name, "ms", age)
			r.overdue = true
			r.call.Tx.SetOverdue(p.kind.busyError())
			l.updateBlockerLocked()
		}
	}
	l.watching = len(l.runs) > 0
	return l.watching
}

// killLocked also kills the plugins' commands that r has called.
func (l *runList) killLocked(r *run, why error) {
	for _, other := range l.runs {
		if other.call.Tx == r.call.Tx {
			other.kill(why)
		}
	}
}

// isNestedLocked reports whether another run has called r, and so decides its fate.
func (l *runList) isNestedLocked(r *run) bool {
	return l.runs[slices.IndexFunc(l.runs, func(other *run) bool { return other.call.Tx == r.call.Tx })] != r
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

// A glimpse is what others may know of a run.
type glimpse struct {
	name string
	args []string
	age  time.Duration
}

func (l *runList) oldest(of kind) (glimpse, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, r := range l.runs {
		if r.program.kind == of {
			return glimpse{r.program.name, slices.Clone(r.call.Args), time.Since(r.started)}, true
		}
	}
	return glimpse{}, false
}

func (k kind) busyError() error {
	return fmt.Errorf("BUSY Redis is busy running a script. You can only call %s KILL or SHUTDOWN NOSAVE.", strings.ToUpper(string(k.killer())))
}

// kill stops the overdue runs of a kind, or else the oldest. Without force it
// spares those that have written, and fails if that leaves none.
func (l *runList) kill(of kind, force bool) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.runs) == 0 {
		return errors.New("NOTBUSY No scripts in execution right now.")
	}
	targets := slices.DeleteFunc(slices.Clone(l.runs), func(r *run) bool { return !r.overdue })
	if len(targets) == 0 {
		oldest := slices.IndexFunc(l.runs, func(r *run) bool { return r.program.kind.killer() == of })
		targets = l.runs[max(oldest, 0):][:1]
	}

	err := targets[0].program.kind.busyError() // unless one is of this kind
	killed := false
	for _, r := range targets {
		switch {
		case r.program.kind.killer() != of || l.isNestedLocked(r):
		case r.replayed:
			err = errors.New("UNKILLABLE The busy script was sent by a master instance in the context of replication and cannot be killed.")
		case r.wrote.Load() && !force:
			err = fmt.Errorf("UNKILLABLE Sorry the script already executed write commands against the dataset. "+
				"You can either wait the script termination or stop it and undo its writes using %s KILL FORCE.",
				strings.ToUpper(string(of)))
		default:
			l.killLocked(r, errors.New("ERR Script killed by user with SCRIPT KILL..."))
			killed = true
		}
	}
	if killed {
		return nil
	}
	return err
}
