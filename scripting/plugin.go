package scripting

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/scripting/internal/lua51"
	"github.com/moonsett/moonsett/txn/command"
)

// A plugin is a library that registers commands in place of functions.
type plugin struct {
	*library
	commands []*command.Command // one for each function
}

// loadPlugin compiles a plugin's source, and runs it to learn its commands. call is nil for a
// stored plugin, which gets no limits.
func (e *Engine) loadPlugin(source string, call *command.Call) (*plugin, error) {
	lib, err := e.loadLibrary(pluginKind, source, call)
	if err != nil {
		return nil, err
	}
	if err := command.CheckPluginName(lib.name); err != nil {
		return nil, fmt.Errorf("ERR %w", err)
	}
	p := &plugin{library: lib}
	for _, f := range lib.functions {
		cmd, err := command.FromPlugin(f.declared, func(call *command.Call) error { return e.runCommand(call, f) })
		if err != nil {
			return nil, fmt.Errorf("ERR %w", err)
		}
		p.commands = append(p.commands, cmd)
	}
	return p, nil
}

func (p *plugin) family() command.Family {
	return command.Family{Name: command.PluginFamily, Plugin: p.name, Commands: p.commands}
}

// runCommand calls a plugin's callback with the keys, and the other arguments.
func (e *Engine) runCommand(call *command.Call, f *function) error {
	var keys, args []string
	first, last := len(call.Args), 0
	step := 1
	if specs := call.Command.Keys; specs != nil {
		first, last = specs[0].First, specs[0].Last
		step = specs[0].Step
		if last < 0 {
			last += len(call.Args)
		}
	}
	for i, arg := range call.Args[1:] {
		if at := i + 1; first <= at && at <= last && (at-first)%step == 0 {
			keys = append(keys, arg)
		} else {
			args = append(args, arg)
		}
	}
	call.Tx.Observe(store.Seq(e.plugins.changed.Load()))
	call.Propagate() // replicas get the commands that it calls
	return e.run(call, &f.program, len(keys), func(m *machine) (lua.LValue, error) { return m.callFunction(f, keys, args) })
}

var commandFlags = map[string]plugins.Flags{
	"write": plugins.Write, "readonly": 0, "no-writes": 0,
	"allow-oom": plugins.AllowOOM, "admin": plugins.Admin, "fast": plugins.Fast,
}

// registerCommand implements redis.register_command.
func (m *machine) registerCommand(L *lua.LState) int {
	if m.registry == nil {
		fail(L, "redis.register_command can only be called while a plugin loads")
	}
	var r registration
	fields := lua51.CheckTable(L, 1)
	for key, value := lua51.Next(L, fields, lua.LNil); key != lua.LNil; key, value = lua51.Next(L, fields, key) {
		field, _ := lua51.ToString(key)
		if err := r.setCommandField(L, field, value); err != nil {
			lua51.Errorf(L, "field '%s' of redis.register_command %v", command.Excerpt(field), err)
		}
	}
	if r.callback == nil {
		lua51.Errorf(L, "redis.register_command needs a callback")
	}
	if _, err := command.FromPlugin(r.declared, nil); err != nil {
		lua51.Errorf(L, "%v", err)
	}
	// A command is atomic, whether it is built in or not.
	r.name, r.flags = strings.ToLower(r.declared.Name), rollsBack
	if r.declared.Flags&plugins.Write == 0 {
		r.flags |= noWrites
	}
	if !m.add(r) {
		lua51.Errorf(L, "command %s is registered twice", r.declared.Name)
	}
	return 0
}

func (r *registration) setCommandField(L *lua.LState, field string, value lua.LValue) error {
	d := &r.declared
	texts := map[string]*string{"name": &d.Name, "summary": &d.Summary, "syntax": &d.Syntax}
	numbers := map[string]*int{"arity": &d.Arity, "first_key": &d.Keys.First, "last_key": &d.Keys.Last, "key_step": &d.Keys.Step}
	switch v := value.(type) {
	case lua.LString:
		if p := texts[field]; p != nil {
			*p = string(v)
			return nil
		}
	case lua.LNumber:
		if p := numbers[field]; p != nil && math.Abs(float64(v)) <= math.MaxInt32 && float64(v) == math.Trunc(float64(v)) {
			*p = int(v)
			return nil
		}
	case *lua.LFunction:
		if field == "callback" {
			r.callback = v
			return nil
		}
	case *lua.LTable:
		if field == "flags" {
			return r.setCommandFlags(L, v)
		}
	}
	if texts[field] == nil && numbers[field] == nil && !slices.Contains([]string{"callback", "flags"}, field) {
		return errors.New("is unknown")
	}
	return errors.New("has the wrong type")
}

func (r *registration) setCommandFlags(L *lua.LState, names *lua.LTable) error {
	for i := range lua51.Len(L, names) {
		name, _ := lua51.ToString(lua51.RawGet(L, names, lua.LNumber(i+1)))
		flag, ok := commandFlags[name]
		if !ok {
			return fmt.Errorf("has the unknown flag '%s'", command.Excerpt(name))
		}
		r.declared.Flags |= flag
	}
	return nil
}
