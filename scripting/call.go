package scripting

import (
	"errors"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/scripting/internal/lua51"
	"github.com/moonsett/moonsett/txn/command"
)

// redisCall implements redis.call, which raises a command's error.
func (m *machine) redisCall(L *lua.LState) int {
	value, err := m.callCommand(L)
	if err != nil {
		lua51.Raise(L, errorTable(L, err.Error()))
	}
	L.Push(value)
	return 1
}

// redisPCall implements redis.pcall, which returns a command's error as a table.
func (m *machine) redisPCall(L *lua.LState) int {
	value, err := m.callCommand(L)
	if err != nil {
		value = errorTable(L, err.Error())
	}
	L.Push(value)
	return 1
}

// callCommand runs the command that the Lua stack holds. The handler builds its
// reply straight as Lua values.
func (m *machine) callCommand(L *lua.LState) (lua.LValue, error) {
	if m.registry != nil {
		return nil, errLoading
	}
	defer m.forgetArgs()
	call, err := m.prepare(L)
	var argBytes int64
	if err == nil {
		argBytes = m.boundArguments(L, call)
		err = m.admit(call)
	}
	if err != nil {
		m.stopIfAborted(L, call)
		m.run.commandErr, m.run.nondeterministic = err, true
		return nil, m.engine.dispatcher.Reject(call, err)
	}
	if call.Command.Is(command.Write) {
		m.run.wrote.Store(true)
		// A piece of a long string would keep all of it alive.
		for i, arg := range call.Args[1:] {
			call.Args[1+i] = strings.Clone(arg)
		}
	}

	before := call.Tx.Footprint()
	m.builder.begin(L, m.protocol, call.Config.LuaMemoryLimit)
	err = m.engine.dispatcher.Execute(call)
	value, size := m.builder.finish()
	m.run.nondeterministic = m.run.nondeterministic || err != nil || !call.Replayable()
	if err != nil {
		m.run.commandErr = err
	}
	m.stopIfAborted(L, call)
	// What the transaction keeps for its commit, or its undo, is the script's
	// memory too. A loop of writes would otherwise grow without bound.
	if kept := call.Tx.Footprint() - before; kept > 0 {
		m.vm.Hold(max(kept, argBytes))
	}
	lua51.Charge(L, int(size))
	return value, err
}

// boundArguments returns the size of a call's arguments, or ends the script if they pass its memory
// limit. One string may stand for any number of them, and the command cannot be stopped.
func (m *machine) boundArguments(L *lua.LState, call *command.Call) (size int64) {
	for _, arg := range call.Args {
		size += int64(len(arg))
	}
	if limit := call.Config.LuaMemoryLimit; limit > 0 && size > limit {
		m.vm.Interrupt(lua51.ErrMemory)
		lua51.Poll(L)
	}
	return size
}

// stopIfAborted ends the script, in a way that pcall cannot catch, if its transaction is doomed.
func (m *machine) stopIfAborted(L *lua.LState, call *command.Call) {
	if aborted := call.Tx.Aborted(); aborted != nil {
		m.vm.Interrupt(aborted)
		lua51.Poll(L)
	}
}

// prepare makes a call of the arguments on the Lua stack. After an error, the
// call may lack its command.
func (m *machine) prepare(L *lua.LState) (call *command.Call, err error) {
	parent := m.run.call
	m.call = command.Call{
		Source: command.FromScript, Parent: parent, Reply: &m.builder, Tx: parent.Tx, Session: &m.session, Config: parent.Config,
		Private: m.run.private, AnySlot: parent.AnySlot || m.run.program.flags&allowCrossSlotKeys != 0,
		Begun: m.run.program.flags&undeclared == 0 || m.run.wrote.Load(),
	}
	call = &m.call
	if L.GetTop() == 0 {
		return call, errors.New("ERR Please specify at least one argument for this redis lib call")
	}
	for i := range L.GetTop() {
		switch arg := L.Get(i + 1).(type) {
		case lua.LString:
			m.args = append(m.args, string(arg))
		case lua.LNumber:
			// With all its digits, which tostring would not give.
			m.args = append(m.args, resp.FormatFloat(float64(arg)))
		default:
			return call, errors.New("ERR Lua redis lib command arguments must be strings or integers")
		}
	}
	call.Args = m.args
	if parent.Source == command.FromPrimary {
		err = call.Find(m.engine.plugins.table.LookupOriginal)
	} else {
		err = call.Find(m.engine.dispatcher.Lookup)
	}
	switch {
	case call.Command == nil:
		return call, errUnknownCommand
	case err != nil:
		return call, errWrongArity
	}
	return call, nil
}

var (
	errLoading        = errors.New("ERR No command can be called while a library loads")
	errUnknownCommand = errors.New("ERR Unknown Redis command called from script")
	errWrongArity     = errors.New("ERR Wrong number of args calling Redis command from script")
)

func (m *machine) admit(call *command.Call) error {
	readOnly := m.run.program.flags&noWrites != 0 || m.run.call.Command.Is(command.ReadOnly)
	switch {
	case call.Command.Is(command.NoScript):
		return errors.New("ERR This Redis command is not allowed from script")
	case readOnly && call.Command.Is(command.Write|command.MayReplicate):
		return errors.New("ERR Write commands are not allowed from read-only scripts.")
	case m.run.program.kind == pluginKind:
		return nil // the plugin's command was admitted, as a built-in one would be
	}
	return m.engine.dispatcher.Admit(call)
}

func (m *machine) forgetArgs() {
	clear(m.args)
	m.args = m.args[:0]
}
