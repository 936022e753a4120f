package server

import (
	"log/slog"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/plugins"
)

// An Option configures a new Server.
type Option struct {
	apply func(*setup) error
}

type setup struct {
	config  *config.Config
	log     *slog.Logger
	plugins []plugins.Plugin
}

func applyOptions(options []Option) (setup, error) {
	s := setup{config: config.Default()}
	for _, option := range options {
		if err := option.apply(&s); err != nil {
			return setup{}, err
		}
	}
	return s, nil
}

// Set applies a directive, as a line of a config file would:
//
//	server.Set("appendfsync", "everysec")
func Set(directive string, values ...string) Option {
	return Option{func(s *setup) error { return s.config.Apply(directive, values...) }}
}

// ConfigFile applies the directives in a file.
func ConfigFile(path string) Option {
	return Option{func(s *setup) error { return s.config.ApplyFile(path) }}
}

// Plugins adds plugins. They start in the order in which they are given.
func Plugins(all ...plugins.Plugin) Option {
	return Option{func(s *setup) error {
		s.plugins = append(s.plugins, all...)
		return nil
	}}
}

// Logger sends the log to log, whose handler then decides what to keep. The
// default is text on standard output, as far as loglevel allows.
func Logger(log *slog.Logger) Option {
	return Option{func(s *setup) error {
		s.log = log
		return nil
	}}
}
