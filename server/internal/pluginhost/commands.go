package pluginhost

import (
	"strings"

	"github.com/moonsett/moonsett/scripting"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// A manager has the handlers of PLUGIN and MODULE.
type manager struct {
	inGo  *Host
	inLua *scripting.Engine
	share scripting.PluginSharer
}

// Family returns the commands that manage the plugins, in Go and in Lua. In a cluster, share
// takes each change to the other nodes.
func Family(inGo *Host, inLua *scripting.Engine, share scripting.PluginSharer) command.Family {
	const changes = command.Admin | command.NoScript | command.Write | command.Irreversible
	m := manager{inGo, inLua, share}
	return command.Family{Name: "plugins", Commands: []*command.Command{
		{
			Name: "plugin", Arity: -2, Summary: "Manages plugins.",
			Subcommands: []*command.Command{
				{
					Name: "load", Arity: -3, Flags: changes | command.DenyOOM, Run: m.sharing(inLua.PluginLoad),
					Syntax: "[REPLACE] source", Summary: "Loads a Lua plugin, and returns its name.",
				},
				{
					Name: "unload", Arity: 3, Flags: changes, Run: m.sharing(inLua.PluginUnload),
					Syntax: "name", Summary: "Removes a Lua plugin.",
				},
				{
					Name: "list", Arity: 2, Flags: command.Administers, Run: command.Consulting(txn.Plugins, m.pluginList),
					Summary: "Returns the name, language and commands of each plugin.",
				},
			},
		},
		{
			Name: "module", Arity: -2, Summary: "Shows plugins as Redis shows modules.",
			Subcommands: []*command.Command{
				{
					Name: "list", Arity: 2, Flags: command.Admin | command.NoScript, Run: command.Consulting(txn.Plugins, m.moduleList),
					Summary: "Returns the name of each plugin.",
				},
			},
		},
	}}
}

// sharing has a change to the plugins reach the whole cluster, if there is one.
func (m manager) sharing(run func(*command.Call, scripting.PluginSharer) error) command.Handler {
	return func(call *command.Call) error {
		if call.Config.ClusterEnabled {
			return run(call, m.share)
		}
		return run(call, nil)
	}
}

// A listing is a plugin as it is shown to clients.
type listing struct {
	command.Family
	language string
}

func (m manager) allPlugins() (all []listing) {
	for _, family := range m.inGo.Families() {
		all = append(all, listing{family, "go"})
	}
	for _, family := range m.inLua.LuaPlugins() {
		all = append(all, listing{family, "lua"})
	}
	return all
}

func (m manager) pluginList(call *command.Call) error {
	all, w := m.allPlugins(), call.Reply
	w.Array(len(all))
	for _, p := range all {
		w.Map(3)
		w.Bulk("name")
		w.Bulk(p.Plugin)
		w.Bulk("language")
		w.Bulk(p.language)
		w.Bulk("commands")
		var names []string
		for _, cmd := range p.Commands {
			names = append(names, strings.ToUpper(cmd.Name))
		}
		command.WriteStrings(w, names)
	}
	return nil
}

func (m manager) moduleList(call *command.Call) error {
	all, w := m.allPlugins(), call.Reply
	w.Array(len(all))
	for _, p := range all {
		w.Map(4)
		w.Bulk("name")
		w.Bulk(p.Plugin)
		// Clients expect these of a module.
		w.Bulk("ver")
		w.Int(1)
		w.Bulk("path")
		w.Bulk("")
		w.Bulk("args")
		w.Array(0)
	}
	return nil
}
