package server

import (
	"fmt"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/server/internal/datacmd"
	"github.com/moonsett/moonsett/server/internal/pluginhost"
	"github.com/moonsett/moonsett/txn/command"
)

func (s *Server) buildTable(cfg *config.Config, goPlugins []plugins.Plugin) (err error) {
	if err := cfg.CheckPluginSettings(pluginDirectives(goPlugins)); err != nil {
		return err
	}
	if s.plugins, err = pluginhost.New(pluginServer{dispatcher{s}}, s.log, goPlugins, cfg.PluginSettings); err != nil {
		return err
	}
	if s.commands, err = command.NewTable(slices.Concat(datacmd.Families(), s.families(), s.plugins.Families())...); err != nil {
		return err
	}
	s.stats.commands = make([]commandStats, s.commands.IDs())
	s.restrict("debug", "enable-debug-command", cfg.EnableDebugCommand)
	s.restrict("plugin|load", "enable-module-command", cfg.EnableModuleCommand)
	s.restrict("plugin|unload", "enable-module-command", cfg.EnableModuleCommand)
	for _, rename := range cfg.Renames {
		if err := s.commands.Rename(rename.From, rename.To); err != nil {
			return rename.Refuse(err)
		}
	}
	return nil
}

func pluginDirectives(goPlugins []plugins.Plugin) (names []string) {
	for _, p := range goPlugins {
		for _, setting := range p.Settings {
			names = append(names, strings.ToLower(p.Name+"."+setting.Name))
		}
	}
	return names
}

// Lookup gives a Go plugin the commands that it was written for, renamed or not.
func (p pluginServer) Lookup(args []string) (*command.Command, error) {
	return p.commands.LookupOriginal(args)
}

// restrict keeps a command, if the server has it, to the clients that a directive allows.
func (s *Server) restrict(name, directive, permission string) {
	cmd := s.commands.Named(name)
	if cmd == nil {
		return
	}
	refusal := fmt.Errorf(`ERR %s command not allowed. If the %s option is set to "local", you can run it from a local connection, `+
		"otherwise you need to set this option in the configuration file, and then restart the server.",
		strings.ToUpper(strings.ReplaceAll(name, "|", " ")), directive)
	run := cmd.Run
	cmd.Run = func(call *command.Call) error {
		if !connOf(call).isAmong(permission) {
			return refusal
		}
		return run(call)
	}
}

// isAmong reports whether the value of an enable- directive covers the client.
func (c *conn) isAmong(permission string) bool {
	return permission == "yes" || permission == "local" && !isRemote(c.nc.RemoteAddr())
}
