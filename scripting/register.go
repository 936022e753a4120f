package scripting

import (
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/scripting/internal/lua51"
	"github.com/moonsett/moonsett/txn/command"
)

// A registration is one call of redis.register_function or redis.register_command.
type registration struct {
	name        string
	callback    *lua.LFunction
	flags       flags
	description *string
	declared    plugins.Command
}

// A registry gathers registrations while a library runs.
type registry struct {
	all   []registration
	names map[string]bool
}

// register runs a library, and returns what it registered.
func (m *machine) register(lib *library) ([]registration, error) {
	if m.loadGlobals[lib.kind] == nil {
		m.loadGlobals[lib.kind] = m.newLoadGlobals(lib.kind)
	}
	m.registry = &registry{names: make(map[string]bool, len(lib.functions))}
	defer func() { m.registry = nil }()
	_, err := m.vm.CallWith(m.loadGlobals[lib.kind], m.vm.Load(lib.chunk))
	return m.registry.all, err
}

// newLoadGlobals returns all that a library can see while it loads.
func (m *machine) newLoadGlobals(of programKind) *lua.LTable {
	L, redis := m.vm.L, m.commonLibrary()
	if of == pluginKind {
		redis.RawSetString("register_command", L.NewFunction(m.registerCommand))
	} else {
		redis.RawSetString("register_function", L.NewFunction(m.registerFunction))
	}
	redis.Metatable = m.vm.Freeze(record(L, "__index", L.NewFunction(func(L *lua.LState) int {
		lua51.Errorf(L, "Script attempted to access nonexistent global variable '%s'", lua51.CheckString(L, 2))
		return 0
	})))
	globals := record(L, "redis", redis)
	if of == pluginKind {
		// A plugin may keep these in locals, as Lua programs like to.
		for name, value := range m.standardGlobals {
			globals.RawSetString(name, value)
		}
	}
	return m.vm.Freeze(globals)
}

func (m *machine) registerFunction(L *lua.LState) int {
	if m.registry == nil {
		fail(L, "redis.register_function can only be called on FUNCTION LOAD command")
	}
	var r registration
	switch L.GetTop() {
	case 1:
		r = namedRegistration(L)
	case 2:
		var ok bool
		if r.name, ok = lua51.ToString(L.Get(1)); !ok {
			fail(L, "first argument to redis.register_function must be a string")
		}
		if r.callback, ok = L.Get(2).(*lua.LFunction); !ok {
			fail(L, "second argument to redis.register_function must be a function")
		}
	default:
		fail(L, "wrong number of arguments to redis.register_function")
	}
	if !isValidName(r.name) {
		fail(L, invalidName)
	}
	if !m.add(r) {
		fail(L, "Function already exists in the library")
	}
	return 0
}

// add records a registration, and reports false if its name is taken.
func (m *machine) add(r registration) bool {
	name := strings.ToLower(r.name)
	if m.registry.names[name] {
		return false
	}
	m.vm.Hold(int64(tableOverhead + 2*len(name)))
	m.registry.names[name] = true
	m.registry.all = append(m.registry.all, r)
	return true
}

func namedRegistration(L *lua.LState) (r registration) {
	fields, ok := L.Get(1).(*lua.LTable)
	if !ok {
		fail(L, "calling redis.register_function with a single argument is only applicable to Lua table (representing named arguments).")
	}
	named := false
	for key, value := lua51.Next(L, fields, lua.LNil); key != lua.LNil; key, value = lua51.Next(L, fields, key) {
		field, ok := lua51.ToString(key)
		if !ok {
			fail(L, "named argument key given to redis.register_function is not a string")
		}
		switch command.Keyword(field) {
		case "FUNCTION_NAME":
			if r.name, named = lua51.ToString(value); !named {
				fail(L, "function_name argument given to redis.register_function must be a string")
			}
		case "DESCRIPTION":
			description, ok := lua51.ToString(value)
			r.description = &description
			if !ok {
				fail(L, "description argument given to redis.register_function must be a string")
			}
		case "CALLBACK":
			if r.callback, ok = value.(*lua.LFunction); !ok {
				fail(L, "callback argument given to redis.register_function must be a function")
			}
		case "FLAGS":
			r.flags = functionFlags(L, value)
		default:
			fail(L, "unknown argument given to redis.register_function")
		}
	}
	if !named {
		fail(L, "redis.register_function must get a function name argument")
	}
	if r.callback == nil {
		fail(L, "redis.register_function must get a callback argument")
	}
	return r
}

func functionFlags(L *lua.LState, value lua.LValue) (all flags) {
	names, ok := value.(*lua.LTable)
	if !ok {
		fail(L, "flags argument to redis.register_function must be a table representing function flags")
	}
	for i := range lua51.Len(L, names) {
		name, _ := lua51.ToString(lua51.RawGet(L, names, lua.LNumber(i+1)))
		flag, ok := flagNamed(strings.ToLower(name))
		if !ok {
			fail(L, "unknown flag given")
		}
		all |= flag
	}
	return all
}
