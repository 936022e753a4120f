package scripting

import (
	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/scripting/internal/lua51"
	"github.com/moonsett/moonsett/scripting/internal/lualib"
	"github.com/moonsett/moonsett/txn/command"
)

// A machine is a Lua VM with Redis's libraries. It runs one program at a time,
// and carries nothing over from one to the next.
type machine struct {
	engine *Engine
	vm     *lua51.VM

	standardGlobals map[string]lua.LValue
	resetLibraries  func()
	loadGlobals     map[programKind]*lua.LTable // each made when it is first needed

	// The state of the present run.
	run      run
	session  command.Session
	protocol int       // of the replies that redis.call converts
	registry *registry // nil unless a library is registering its functions

	// Kept between calls to spare allocations.
	call    command.Call
	args    []string
	builder valueBuilder

	keys, argv     argumentTable
	argumentsShown bool
}

func newMachine(e *Engine) *machine {
	m := &machine{engine: e, vm: lua51.New(), loadGlobals: map[programKind]*lua.LTable{}}
	m.vm.OnGrowth(m.grew)
	m.builder.caller = &m.run
	m.keys.init(m.vm.L)
	m.argv.init(m.vm.L)
	m.resetLibraries = lualib.Open(m.vm)
	m.standardGlobals = m.vm.Globals()
	delete(m.standardGlobals, "_G") // which would lead to redis.call
	m.vm.SetLibrary("redis", m.redisLibrary())
	return m
}

func (m *machine) begin(call *command.Call, p *program) *run {
	m.run = run{program: p, call: call, vm: m.vm, started: now()}
	m.session, m.protocol = *call.Session, 2
	m.showArguments(p.kind == scriptKind)
	m.vm.SetMemoryLimit(call.Config.LuaMemoryLimit)
	return &m.run
}

// end lets go of the run, and reports whether the machine is fit for another.
func (m *machine) end() bool {
	m.engine.budget.release(m.run.share)
	// Its stacks may keep what the run allocated, and there may be a crowd of such machines.
	bulky := m.run.slow && m.run.needs > 0
	m.run = run{}
	m.session = command.Session{}
	m.call = command.Call{}
	m.keys.empty()
	m.argv.empty()
	m.resetLibraries()
	return m.vm.Reset() && !bulky
}

func (m *machine) stringTable(all []string) *lua.LTable {
	t := m.vm.L.CreateTable(len(all), 0)
	for i, s := range all {
		t.RawSetInt(i+1, lua.LString(s))
	}
	return t
}

// record returns a table with one field, such as {ok = "OK"}.
func record(L *lua.LState, field string, value lua.LValue) *lua.LTable {
	t := L.CreateTable(0, 1)
	t.RawSetString(field, value)
	return t
}
