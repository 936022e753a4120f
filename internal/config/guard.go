package config

import (
	"errors"
	"fmt"
	"slices"
)

const (
	renameDirective = "rename-command"
	moduleDirective = "loadmodule"
)

var errModule = errors.New("loadmodule: Redis's modules cannot be loaded; plugin-load takes a plugin in Lua")

// Guards holds the settings that keep commands from clients, whatever their rights.
type Guards struct {
	Renames []Rename

	EnableProtectedConfigs string
	EnableDebugCommand     string
	EnableModuleCommand    string
}

// permissions say which clients may do a thing: none, all, or those on this host.
var permissions = []string{"no", "yes", "local"}

var guardSettings = []*Setting{
	{
		Name: "enable-protected-configs", Default: "no", Fixed: true,
		Summary: "Which clients may change dbfilename: no, yes, or local for those on this host. None may change dir.",
		value:   func(c *Config) value { return choice{&c.EnableProtectedConfigs, permissions} },
	},
	{
		Name: "enable-debug-command", Default: "yes", Fixed: true,
		Summary: "Who may use DEBUG, which only reads: yes, no, or local for clients on this host.",
		value:   func(c *Config) value { return choice{&c.EnableDebugCommand, permissions} },
	},
	{
		Name: "enable-module-command", Default: "yes", Fixed: true,
		Summary: "Who may use PLUGIN LOAD and PLUGIN UNLOAD: yes, no, or local for clients on this host.",
		value:   func(c *Config) value { return choice{&c.EnableModuleCommand, permissions} },
	},
}

// A Rename gives a command another name, or none. Whether there is such a command
// comes out when the server starts.
type Rename struct {
	From, To string
	at       place
}

// Refuse returns why as an error that says where the directive stands.
func (r Rename) Refuse(why error) error { return r.at.wrap(fmt.Errorf("%s: %w", renameDirective, why)) }

func (g *Guards) applyRename(at place, args []string) error {
	if len(args) != 2 {
		return fmt.Errorf(`%s takes a command, and its new name or ""`, renameDirective)
	}
	g.Renames = append(slices.Clip(g.Renames), Rename{args[0], args[1], at})
	return nil
}
