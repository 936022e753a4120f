package config

import (
	"maps"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/resp"
)

// isPluginSetting tells a plugin's directive from the server's, none of which has a
// dot. Whether any plugin knows it comes out when the server starts.
func isPluginSetting(name string) bool { return strings.Contains(name, ".") }

func (c *Config) applyPluginSetting(at place, name string, args []string) {
	if c.PluginSettings == nil {
		c.PluginSettings, c.pluginPlaces = map[string]string{}, map[string]place{}
	}
	c.PluginSettings[name], c.pluginPlaces[name] = strings.Join(args, " "), at
}

// CheckPluginSettings returns an error for a plugin's directive that is not among
// known, which are in lower case.
func (c *Config) CheckPluginSettings(known []string) error {
	for _, name := range slices.Sorted(maps.Keys(c.PluginSettings)) {
		switch at := c.pluginPlaces[name]; {
		case slices.Contains(known, name):
		case at.origin != "" && c.PluginSettings[name] == "":
			return at.wrap(loneWord(name, append(directiveNames(), known...)))
		default:
			return at.wrap(unknownDirective(name, append(directiveNames(), known...)))
		}
	}
	return nil
}

// paths is a setting that is given once for each path.
type paths struct{ p *[]string }

func (v paths) String() string {
	var text []byte
	for _, path := range *v.p {
		text = resp.AppendQuoted(append(text, ' '), path)
	}
	return strings.TrimPrefix(string(text), " ")
}

// Set adds a path. As with save, an empty one drops those before it.
func (v paths) Set(path string) error {
	if path == "" {
		*v.p = nil
	} else {
		*v.p = append(slices.Clip(*v.p), path)
	}
	return nil
}
