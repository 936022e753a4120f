package server

import (
	"slices"

	"github.com/moonsett/moonsett/internal/command"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/pluginhost"
	"github.com/moonsett/moonsett/plugins"
)

func (s *Server) buildTable(cfg *config.Config, goPlugins []plugins.Plugin) (err error) {
	if s.plugins, err = pluginhost.New(pluginServer{dispatcher{s}}, s.log, goPlugins, cfg.PluginSettings); err != nil {
		return err
	}
	if s.commands, err = command.NewTable(slices.Concat(command.DataFamilies(), s.families(), s.plugins.Families())...); err != nil {
		return err
	}
	s.stats.commands = make([]commandStats, s.commands.IDs())
	return nil
}
