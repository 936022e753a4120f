package scripting

import (
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// A run is one execution of a program, like Redis's scriptRunCtx. Other goroutines reach it only
// through the runList, and only while it is listed.
type run struct {
	program *program
	call    *command.Call // the EVAL or FCALL
	vm      *lua51.VM
	started time.Duration // as now gives it
	// outer is the run that has called this one, a plugin's command, and decides its fate.
	outer *run
	// exclusive is set if the run, once overdue, holds up every command.
	exclusive bool
	// replayed is set for a primary's script, which no limit or client may stop.
	replayed bool
	// loading is set for the run of FUNCTION LOAD or PLUGIN LOAD, which is not listed.
	loading bool

	// commandErr is the last error that a command gave the script.
	commandErr error
	// nondeterministic is set once another run on the same data could go otherwise.
	nondeterministic bool
	// private is set while redis.set_repl keeps writes from replicas.
	private bool
	// replying is set once the reply has begun, which cannot be taken back from here.
	replying bool

	share share
	// These are bytes: the VM's part of the share, what it held when it was last
	// measured, and the share that was last refused.
	needs, measured, refused int64

	wrote  atomic.Bool
	killed atomic.Pointer[error] // why, if so
	runListEntry
}

var processStart = time.Now()

// now returns the monotonic time. It reads one clock, where time.Now reads two.
func now() time.Duration { return time.Since(processStart) }

// callerOf returns the run that makes a call, be it through a plugin in Go, or nil.
func callerOf(call *command.Call) *run {
	for ; call.Parent != nil; call = call.Parent {
		if b, ok := call.Reply.(*valueBuilder); ok {
			return b.caller
		}
	}
	return nil
}

// requestOf returns the call that a client has sent or queued, and that led to this one.
func requestOf(call *command.Call) *command.Call {
	for call.Parent != nil {
		call = call.Parent
	}
	return call
}

// A body does the work of a run, and returns its result.
type body func(*machine) (lua.LValue, error)

// run runs a program once there is a core and memory for it, and replies with what
// fn returns.
func (e *Engine) run(call *command.Call, p *program, keys int, fn body) error {
	if call.Command.Is(command.ReadOnly) && p.flags&(noWrites|undeclared) == 0 {
		return errors.New("ERR Can not execute a script with write flag using *_ro command.")
	}
	if call.Config.ClusterEnabled && p.flags&noCluster != 0 && !call.Tx.Replaying() {
		return errors.New("ERR Can not run script on cluster, 'no-cluster' flag is set.")
	}
	if killed := requestOf(call).Killed; killed != nil {
		return killed
	}
	if p.pace.Slow() {
		call.Tx.ExpectDelay()
	}
	var g grant
	for {
		var again bool
		err := call.Tx.Try(func() (err error) {
			again, err = e.attempt(call, p, keys, fn, &g)
			return err
		})
		if !again || call.Tx.Aborted() != nil {
			return txn.Keep(err) // Try has undone what should not stay
		}
		if why := e.await(call.Tx, &g, memoryLimit(call.Config.LuaMemoryLimit)); why != nil {
			return endKilled(call, p, why)
		}
	}
}

// A grant is what a run has waited for. The first attempt waits for nothing.
type grant struct {
	refused   int64 // the share that the last attempt could not get, if any
	share     share
	hasPermit bool
}

// await waits for a permit, and before that for memory if some was refused.
func (e *Engine) await(tx *txn.Tx, g *grant, limit memoryLimit) (err error) {
	tx.ExpectDelay()
	if g.refused > 0 {
		if g.share, err = e.budget.reserve(tx, limit.nextReservation(g.refused), limit); err != nil {
			return err
		}
	}
	if err := e.runs.awaitPermit(); err != nil {
		e.budget.release(g.share)
		return err
	}
	g.hasPermit = true
	return nil
}

// attempt makes one run, on a machine from the pool, and gives back what was granted.
// It reports whether the run lacked a permit or memory, and so must be made again.
func (e *Engine) attempt(call *command.Call, p *program, keys int, fn body, g *grant) (again bool, err error) {
	m, _ := e.machines.Get().(*machine)
	r := m.begin(call, p)
	r.outer = callerOf(call)
	r.share, r.hasPermit = g.share, g.hasPermit
	r.exclusive = keys == 0 || call.Tx.HoldsAll()
	r.replayed = call.Tx.Replaying()
	panicked := false
	defer func() {
		if m.end() && !panicked {
			e.machines.Put(m)
		}
	}()
	if !e.runs.add(r) {
		return true, nil
	}
	start := call.Tx.Step()
	panicked = true // unless it returns
	err = e.supervised(m, fn)
	panicked = false

	// A kill that was answered with OK stands, however late it came.
	killed, took := r.killed.Load(), now()-r.started
	switch {
	case killed != nil:
		p.count(failed, took)
		return false, endKilled(call, p, *killed)
	case err == nil:
		p.count(succeeded, took)
	case errors.Is(err, errNoShare):
		p.count(restarted, took)
		g.refused = r.refused
		return r.outer == nil, err
	case call.Tx.Aborted() != nil:
		p.count(restarted, took)
		// On a hot key most runs end so, and a new VM costs many times a short script.
		m.vm.ClearInterrupt(call.Tx.Aborted())
	default:
		p.count(failed, took)
	}
	call.Tx.PropagateScript(start, call.Session.DB, call.Args, txn.ScriptRun{
		SHA: p.name, Source: p.source, BySHA: p.kind == scriptKind && !call.Command.Is(command.CachesScript),
		Replayable: p.kind == scriptKind && err == nil && !r.nondeterministic && m.vm.Deterministic(),
	})
	return false, r.explain(err)
}

// supervised does the work of a run that is listed, and then takes it off the list.
func (e *Engine) supervised(m *machine, fn body) error {
	r := &m.run
	defer e.runs.remove(r)
	if why := r.killed.Load(); why != nil {
		return *why
	}
	result, err := fn(m)
	if err != nil {
		return err
	}
	r.replying = true
	return m.reply(result)
}

// endKilled returns the reply of a killed script, and sees that no rerun runs it again.
func endKilled(call *command.Call, p *program, why error) error {
	err := fmt.Errorf("%w script: %s", why, p.name)
	if errors.Is(why, errStopped) || call.Tx.Aborted() != nil {
		call.Tx.Abort(why)
	} else {
		requestOf(call).Killed = err
	}
	return err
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
	if r.commandErr != nil && strings.HasPrefix(err.Error(), r.commandErr.Error()) {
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
