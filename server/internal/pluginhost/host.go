// Package pluginhost runs Go plugins, as the server's side of package plugins. It also has the
// commands that manage all plugins.
package pluginhost

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/plugins"
	"github.com/moonsett/moonsett/txn/command"
)

// A Server is what plugins' calls need of the server.
type Server interface {
	Lookup(args []string) (*command.Command, error)
	WaitSafe(store.Seq) error
}

// A Host holds a server's Go plugins.
type Host struct {
	server   Server
	log      *slog.Logger
	plugins  []plugins.Plugin
	families []command.Family

	started     []plugins.Plugin
	subscribers []*subscriber
}

// New checks the plugins, and gives them their settings: those in given, which is
// by directive in lower case, or else their defaults.
func New(server Server, log *slog.Logger, all []plugins.Plugin, given map[string]string) (*Host, error) {
	h := &Host{server: server, log: log, plugins: all}
	unused := maps.Clone(given)
	for i, p := range all {
		err := command.CheckPluginName(p.Name)
		if slices.ContainsFunc(all[:i], func(other plugins.Plugin) bool { return strings.EqualFold(other.Name, p.Name) }) {
			err = errors.New("another plugin has the same name")
		}
		if err == nil {
			err = errors.Join(h.addCommands(p), configure(p, unused))
		}
		if err != nil {
			return nil, fmt.Errorf("plugin %q: %w", p.Name, err)
		}
	}
	if len(unused) > 0 {
		return nil, fmt.Errorf("unknown directive %q: no plugin has such a setting", slices.Min(slices.Collect(maps.Keys(unused))))
	}
	return h, nil
}

func (h *Host) addCommands(p plugins.Plugin) error {
	family := command.Family{Name: command.PluginFamily, Plugin: p.Name}
	for _, declared := range p.Commands {
		if declared.Run == nil {
			return fmt.Errorf("command %s has no Run", declared.Name)
		}
		cmd, err := command.FromPlugin(declared, h.handler(declared.Run))
		if err != nil {
			return err
		}
		family.Commands = append(family.Commands, cmd)
	}
	h.families = append(h.families, family)
	return nil
}

// configure takes a plugin's settings out of given.
func configure(p plugins.Plugin, given map[string]string) error {
	for _, setting := range p.Settings {
		directive := strings.ToLower(p.Name + "." + setting.Name)
		value, ok := given[directive]
		delete(given, directive)
		if !ok {
			value = setting.Default
		}
		if setting.Set == nil {
			return fmt.Errorf("setting %s has no Set", setting.Name)
		}
		if err := setting.Set(value); err != nil {
			return fmt.Errorf("%s: %w", directive, err)
		}
	}
	return nil
}

// Families returns the commands of each plugin.
func (h *Host) Families() []command.Family { return h.families }

// Start starts the plugins in order. If one fails, those before it are stopped.
func (h *Host) Start() error {
	for _, p := range h.plugins {
		log := h.log.With("plugin", p.Name)
		if p.Start != nil {
			if err := p.Start(plugins.Env{Log: log}); err != nil {
				return errors.Join(fmt.Errorf("start plugin %s: %w", p.Name, err), h.Stop())
			}
		}
		h.started = append(h.started, p)
		if p.OnEvent != nil {
			h.subscribers = append(h.subscribers, newSubscriber(p.OnEvent, h.server.WaitSafe, log))
		}
	}
	return nil
}

// Stop delivers the last events, and stops the plugins in reverse order. Nothing
// may commit any more.
func (h *Host) Stop() (err error) {
	for _, s := range h.subscribers {
		s.close()
	}
	for _, p := range slices.Backward(h.started) {
		if p.Stop == nil {
			continue
		}
		if stopErr := p.Stop(); stopErr != nil {
			err = errors.Join(err, fmt.Errorf("stop plugin %s: %w", p.Name, stopErr))
		}
	}
	h.started, h.subscribers = nil, nil
	return err
}

// WantsEvents reports whether any plugin has subscribed to events.
func (h *Host) WantsEvents() bool { return len(h.subscribers) > 0 }

// Publish queues an event, to be delivered once after is safe. It never waits.
func (h *Host) Publish(event plugins.Event, after store.Seq) {
	for _, s := range h.subscribers {
		s.add(event, after)
	}
}
