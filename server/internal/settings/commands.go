package settings

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/glob"
	"github.com/moonsett/moonsett/txn/command"
)

// Command returns CONFIG.
func (l *Live) Command() *command.Command {
	return &command.Command{
		Name: "config", Arity: -2, Summary: "Shows and changes settings.",
		Subcommands: []*command.Command{
			{
				Name: "get", Arity: -3, Flags: command.Administers, Run: get,
				Syntax: "pattern [pattern ...]", Summary: "Returns the settings that match a pattern.",
			},
			{
				Name: "set", Arity: -4, Flags: command.Administers | command.Irreversible, Run: l.set, Redact: redactSettings,
				Syntax: "directive value [directive value ...]", Summary: "Changes settings: all of them, or none.",
			},
			{
				Name: "resetstat", Arity: 2, Flags: command.Administers | command.Irreversible, Run: l.resetStat,
				Summary: "Sets the counters in INFO to zero.",
			},
			{
				Name: "rewrite", Arity: 2, Flags: command.Administers | command.Irreversible, Run: l.rewrite,
				Summary: "Writes the present settings into the config file, and keeps its comments.",
			},
		},
	}
}

func get(call *command.Call) error {
	var pairs []string
	for _, setting := range config.Settings {
		for _, name := range []string{setting.Name, setting.Alias} {
			matches := func(pattern string) bool { return glob.Match(strings.ToLower(pattern), name) }
			if name != "" && slices.ContainsFunc(call.Args[2:], matches) {
				pairs = append(pairs, name, setting.Get(call.Config))
			}
		}
	}
	call.Reply.Map(len(pairs) / 2)
	for _, s := range pairs {
		call.Reply.Bulk(s)
	}
	return nil
}

func (l *Live) set(call *command.Call) error {
	if len(call.Args)%2 != 0 {
		return command.ErrSyntax
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	cfg := *l.Load()
	var changed []*config.Setting
	for pair := range slices.Chunk(call.Args[2:], 2) {
		setting := config.Find(pair[0])
		var err error
		switch {
		case setting == nil:
			return fmt.Errorf("ERR Unknown option or number of arguments for CONFIG SET - '%s'", command.Excerpt(pair[0]))
		case setting.Fixed:
			err = errors.New("can't set immutable config")
		case slices.Contains(changed, setting):
			err = errors.New("duplicate parameter")
		case setting.Protected:
			err = setProtected(call, setting, &cfg, pair[1])
		default:
			err = setting.Set(&cfg, pair[1])
		}
		if err == nil && cfg.StartedDiskless && cfg.AppendOnly {
			err = errors.New("this server was started without a disk")
		}
		if err != nil {
			return fmt.Errorf("ERR CONFIG SET failed (possibly related to argument '%s') - %w", pair[0], err)
		}
		changed = append(changed, setting)
	}
	if err := l.host.CheckTLS(&cfg); err != nil {
		return fmt.Errorf("ERR CONFIG SET failed (possibly related to argument '%s') - Unable to update TLS configuration: %w", call.Args[2], err)
	}
	l.host.Reconfigure(l.current.Swap(&cfg), &cfg)
	return call.OK()
}

// setProtected sets the name of a file that the server writes, which must stay in dir.
func setProtected(call *command.Call, setting *config.Setting, cfg *config.Config, name string) error {
	switch {
	case !Enables(cfg.EnableProtectedConfigs, call):
		return errors.New("can't set protected config")
	case !filepath.IsLocal(name) || name != filepath.Base(name) || name == ".":
		return fmt.Errorf("%s can't be a path, just a filename", setting.Name)
	}
	return setting.Set(cfg, name)
}

// redactSettings hides all from the first mistake on: what stands in the place of a
// name, or follows a misspelt one, may be a password.
func redactSettings(args []string) {
	for i := 2; i < len(args); i += 2 {
		switch setting := config.Find(args[i]); {
		case setting == nil:
			command.RedactFrom(i)(args)
			return
		case setting.Secret && i+1 < len(args):
			args[i+1] = command.Redacted
		}
	}
}

func (l *Live) resetStat(call *command.Call) error {
	l.host.ResetStats()
	return call.OK()
}

func (l *Live) rewrite(call *command.Call) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	cfg := l.Load()
	if cfg.File == "" {
		return errors.New("ERR The server is running without a config file")
	}
	if err := cfg.Rewrite(l.host.UserIsAsDeclared); err != nil {
		return fmt.Errorf("ERR Rewriting config file: %w", err)
	}
	return call.OK()
}
