package scripting

import (
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/internal/command"
	"github.com/moonsett/moonsett/scripting/internal/lua51"
	"github.com/moonsett/moonsett/txn"
)

// A run is one attempt at a program. Other goroutines reach it only through the
// runList, and only while it is listed.
type run struct {
	program *program
	call    *command.Call // the EVAL or FCALL
	vm      *lua51.VM
	started time.Time
	// exclusive is set if the run, once overdue, holds up every command.
	exclusive bool
	// replayed is set for a primary's script, which no limit or client may stop.
	replayed bool

	share share
	// counted is the last error that a command gave the script.
	counted error
	// varied is set once another run on the same data could go otherwise.
	varied bool
	// private is set while redis.set_repl keeps writes from replicas.
	private bool

	wrote   atomic.Bool
	killed  atomic.Pointer[error] // why, if so
	overdue bool                  // guarded by the runList's mutex
}

func (r *run) kill(why error) {
	if r.killed.CompareAndSwap(nil, &why) {
		r.vm.Interrupt(why)
	}
}

// run runs a program on a machine from the pool, and replies with what body
// returns.
func (e *Engine) run(call *command.Call, p *program, keys int, body func(*machine) (lua.LValue, error)) error {
	if call.Command.Is(command.ReadOnly) && p.flags&(noWrites|undeclared) == 0 {
		return errors.New("ERR Can not execute a script with write flag using *_ro command.")
	}
	if call.Config.ClusterEnabled && p.flags&noCluster != 0 && !call.Tx.Replaying() {
		return errors.New("ERR Can not run script on cluster, 'no-cluster' flag is set.")
	}
	m, _ := e.machines.Get().(*machine)
	r := m.begin(call, p)
	r.exclusive, r.replayed = keys == 0 || call.Tx.HoldsAll(), call.Tx.Replaying()
	start := call.Tx.Step()
	err := e.supervised(r, func() error {
		result, err := body(m)
		if err != nil {
			return err
		}
		return m.reply(result)
	})

	if errors.Is(err, errCrowded) {
		err = call.Tx.Try(func() error {
			call.Tx.LockAll()
			return err // not reached, since it does not hold all
		})
	}

	// A kill that was answered with OK stands, however late it came.
	killed := r.killed.Load()
	if killed != nil {
		if err = *killed; errors.Is(err, errStopped) || call.Tx.Aborted() != nil {
			call.Tx.Abort(err)
		}
	}
	switch took := time.Since(r.started); {
	case err == nil:
		p.count(succeeded, took)
	case killed == nil && call.Tx.Aborted() != nil:
		p.count(restarted, took)
	default:
		p.count(failed, took)
	}
	call.Tx.PropagateScript(start, call.Session.DB, call.Args, txn.ScriptRun{
		SHA: p.name, Source: p.source, BySHA: strings.HasPrefix(call.Command.Name, "evalsha"),
		Replayable: p.kind == scriptKind && err == nil && !r.varied && m.vm.Repeatable(),
	})
	err = r.explain(err)
	if m.end() {
		e.machines.Put(m)
	}
	return err
}

func (e *Engine) supervised(r *run, fn func() error) error {
	e.runs.add(r)
	defer e.runs.remove(r)
	if why := r.killed.Load(); why != nil {
		return *why
	}
	return fn()
}

// A returnedError is an error that a script gave as its result.
type returnedError string

func (e returnedError) Error() string { return string(e) }

// explain words a run's failure as its reply, and decides whether its writes stay.
// As in Redis they do if the script itself raised or returned the error, unless
// it asked otherwise. A run that was cut short is always undone.
func (r *run) explain(err error) error {
	if err == nil {
		return nil
	}
	p := r.program
	if raised, ok := errors.AsType[*lua51.Error](err); ok {
		err = fmt.Errorf("%s script: %s, on @%s:%d.", errorText(raised.Value), p.name, raised.Chunk, raised.Line)
	} else if fault, ok := errors.AsType[*lua51.Fault](err); ok {
		return &txn.PanicError{Value: fault.Value, Stack: fault.Stack}
	} else if errors.Is(err, lua51.ErrMemory) {
		return fmt.Errorf("ERR Script stopped and undone, because it exceeded lua-memory-limit. script: %s", p.name)
	} else if _, ok := errors.AsType[returnedError](err); !ok {
		return fmt.Errorf("%w script: %s", err, p.name)
	}
	if r.counted != nil && strings.HasPrefix(err.Error(), r.counted.Error()) {
		err = command.Relay(err)
	}
	if p.flags&rollsBack != 0 || r.call.Config.RollbackOnError {
		return err
	}
	return txn.Keep(err)
}

// errorText returns the message, code first, of a value that was raised.
func errorText(raised lua.LValue) string {
	if t, ok := raised.(*lua.LTable); ok {
		if text, ok := t.RawGetString("err").(lua.LString); ok {
			return string(text)
		}
		return "ERR unknown error"
	}
	if text, ok := lua51.ToString(raised); ok {
		return "ERR " + text
	}
	return "ERR " + raised.String()
}
