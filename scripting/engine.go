// Package scripting runs Lua scripts and functions inside transactions.
//
// A script locks the slots of the keys that it declares, so scripts on different
// keys run in parallel, each on a VM from a pool. Its redis.call takes the same
// path as a client's command, and the transaction's undo is what lets it be
// killed, rolled back, or run again when it meets a key that is taken.
//
// The package is a part of the server, built from its internal types, and not
// an API for other modules.
package scripting

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn/command"
)

// An Engine holds a server's scripts and functions. It is safe for concurrent use.
type Engine struct {
	dispatcher command.Dispatcher
	log        *slog.Logger

	scripts      scriptCache
	localScripts scriptCache // on a replica, its own clients' scripts
	pending      pendingScripts
	replica      atomic.Bool
	functions    functionStore
	plugins      pluginSet
	machines     sync.Pool
	budget       memoryBudget
	runs         runList
}

// NewEngine returns an Engine whose scripts call commands through d.
func NewEngine(d command.Dispatcher, log *slog.Logger) *Engine {
	e := &Engine{dispatcher: d, log: log}
	e.scripts.init()
	e.localScripts.init()
	e.localScripts.local = true
	e.functions.init()
	e.plugins.byName = map[string]*plugin{}
	e.runs.init()
	e.runs.afterCheck = e.budget.propagateBusy
	e.machines.New = func() any { return newMachine(e) }
	return e
}

// Load reads the stored scripts, functions and plugins. It must come before any command.
func (e *Engine) Load(snapshot *store.Snapshot) error {
	if err := snapshot.Scan(store.Scripts, e.scripts.load); err != nil {
		return fmt.Errorf("load scripts: %w", err)
	}
	err := snapshot.Scan(store.Plugins, func(row store.Row) error {
		if p, err := e.loadPlugin(string(row.Value), nil); err != nil {
			e.log.Warn("a Lua plugin is kept, but has no effect", "plugin", row.Name, "reason", err)
		} else {
			e.plugins.byName[row.Name] = p
		}
		return nil
	})
	if err != nil {
		return err
	}
	return snapshot.Scan(store.Functions, func(row store.Row) error {
		lib, err := e.loadLibrary(functionKind, string(row.Value), nil)
		if err == nil {
			err = e.functions.draft.add(lib)
		}
		if err != nil {
			return fmt.Errorf("load library %s: %w", row.Name, err)
		}
		return nil
	})
}

// Supervise holds scripts to the time limits in settings. When ctx is done it
// calls Stop and returns.
func (e *Engine) Supervise(ctx context.Context, settings func() *config.Config) {
	e.runs.watch(ctx, settings, e.log)
	e.Stop()
}

var errStopped = errors.New("ERR Script stopped and undone, because the server is shutting down")

// Stop undoes every running script, along with any transaction around it, and
// refuses new ones.
func (e *Engine) Stop() {
	e.budget.interrupt(errStopped)
	e.runs.stop()
}

// Interrupt undoes the scripts that clients are running or waiting to run, which
// then fail with why.
func (e *Engine) Interrupt(why error) {
	e.budget.interrupt(why)
	e.runs.interrupt(why)
}

// Busy returns a BUSY error while an overdue script holds up all commands,
// rather than only those that need its keys.
func (e *Engine) Busy() error { return e.runs.busy() }

// Totals counts what an Engine holds.
type Totals struct {
	Scripts, Libraries, Functions int
	Bytes                         int64 // of source
}

// Totals returns the totals as of the last commit.
func (e *Engine) Totals() Totals {
	c := e.functions.committed.Load()
	t := Totals{Libraries: c.libraries.Len(), Functions: c.functions.Len(), Bytes: c.bytes}
	for _, cache := range []*scriptCache{&e.scripts, &e.localScripts} {
		scripts, bytes := cache.totals()
		t.Scripts, t.Bytes = t.Scripts+scripts, t.Bytes+bytes
	}
	return t
}

// Family returns the commands for scripts and functions.
func (e *Engine) Family() command.Family {
	commands := append(e.scriptCommands(), e.functionCommands()...)
	return command.Family{Name: "scripting", Categories: command.CatScripting, Commands: commands}
}
