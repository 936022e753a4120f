package config

import (
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/resp"
)

// isPluginSetting tells a plugin's directive from the server's, none of which has a
// dot. Whether any plugin knows it comes out when the server starts.
func isPluginSetting(name string) bool { return strings.Contains(name, ".") }

func (c *Config) applyPluginSetting(name string, args []string) {
	if c.PluginSettings == nil {
		c.PluginSettings = map[string]string{}
	}
	c.PluginSettings[strings.ToLower(name)] = strings.Join(args, " ")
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
