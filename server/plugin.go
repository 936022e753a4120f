package server

import (
	"fmt"
	"strings"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/scripting"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

func (s *Server) pluginFamily() command.Family {
	const changes = command.Admin | command.NoScript | command.Write | command.Irreversible
	return command.Family{Name: "plugins", Commands: []*command.Command{
		{
			Name: "plugin", Arity: -2, Summary: "Manages plugins.",
			Subcommands: []*command.Command{
				{
					Name: "load", Arity: -3, Flags: changes | command.DenyOOM, Run: s.sharing(s.scripts.PluginLoad),
					Syntax: "[REPLACE] source", Summary: "Loads a Lua plugin, and returns its name.",
				},
				{
					Name: "unload", Arity: 3, Flags: changes, Run: s.sharing(s.scripts.PluginUnload),
					Syntax: "name", Summary: "Removes a Lua plugin.",
				},
				{
					Name: "list", Arity: 2, Flags: admin, Run: command.Consulting(txn.Plugins, s.pluginList),
					Summary: "Returns the name, language and commands of each plugin.",
				},
			},
		},
		{
			Name: "module", Arity: -2, Summary: "Shows plugins as Redis shows modules.",
			Subcommands: []*command.Command{
				{
					Name: "list", Arity: 2, Flags: command.Admin | command.NoScript, Run: command.Consulting(txn.Plugins, s.moduleList),
					Summary: "Returns the name of each plugin.",
				},
			},
		},
	}}
}

// sharing has a change to the plugins reach the whole cluster, if there is one.
func (s *Server) sharing(run func(*command.Call, scripting.PluginSharer) error) command.Handler {
	return func(call *command.Call) error {
		if call.Config.ClusterEnabled {
			return run(call, s.group.SharePlugin)
		}
		return run(call, nil)
	}
}

// A pluginListing is a plugin as it is shown to clients.
type pluginListing struct {
	command.Family
	language string
}

func (s *Server) allPlugins() (all []pluginListing) {
	for _, family := range s.plugins.Families() {
		all = append(all, pluginListing{family, "go"})
	}
	for _, family := range s.scripts.LuaPlugins() {
		all = append(all, pluginListing{family, "lua"})
	}
	return all
}

func (s *Server) pluginList(call *command.Call) error {
	all, w := s.allPlugins(), call.Reply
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

func (s *Server) moduleList(call *command.Call) error {
	all, w := s.allPlugins(), call.Reply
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

// loadPluginFiles comes once the server has its role, which decides whether replicas
// are told of the files that it loads.
func (s *Server) loadPluginFiles(cfg *config.Config) error {
	tx := s.txns.NewTx()
	for _, file := range cfg.PluginFiles {
		source, err := config.ReadText(cfg.Path(file))
		if err == nil {
			err = tx.Run(func() error { return s.scripts.LoadPluginFile(tx, cfg, source) })
		}
		if err != nil {
			return fmt.Errorf("plugin-load %s: %s", file, strings.TrimPrefix(err.Error(), "ERR "))
		}
	}
	return nil
}

// pluginServer is a Server as its Go plugins' calls see it.
type pluginServer struct{ dispatcher }

func (p pluginServer) WaitSafe(seq store.Seq) error { return p.txns.WaitSafe(seq) }

// observeForPlugins is a txn.Observer that also tells the plugins.
func (s *Server) observeForPlugins(tx *txn.Tx, commit txn.Commit) {
	s.observe(tx, commit)
	for _, edit := range commit.Edits {
		if edit.OfDatabase() {
			s.plugins.Publish(plugins.Event{DB: edit.DB, Name: "flush"}, commit.Seq)
		} else if name := eventOf(edit).name; name != "" {
			s.plugins.Publish(plugins.Event{DB: edit.DB, Key: edit.Key, Name: name}, commit.Seq)
		}
	}
}
