package pluginhost

import (
	"fmt"
	"strings"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/scripting"
	"github.com/moonsett/moonsett/txn"
)

// Directives returns the names that Go plugins add to a config file.
func Directives(goPlugins []plugins.Plugin) (names []string) {
	for _, p := range goPlugins {
		for _, setting := range p.Settings {
			names = append(names, strings.ToLower(p.Name+"."+setting.Name))
		}
	}
	return names
}

// LoadFiles loads the Lua plugins that plugin-load names. It comes once the server has its role,
// which decides whether replicas are told of them.
func LoadFiles(tx *txn.Tx, scripts *scripting.Engine, cfg *config.Config) error {
	for _, file := range cfg.PluginFiles {
		source, err := config.ReadText(cfg.Path(file))
		if err == nil {
			err = tx.Run(func() error { return scripts.LoadPluginFile(tx, cfg, source) })
		}
		if err != nil {
			return fmt.Errorf("plugin-load %s: %s", file, strings.TrimPrefix(err.Error(), "ERR "))
		}
	}
	return nil
}
