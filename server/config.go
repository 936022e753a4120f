package server

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/glob"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/server/internal/acl"
	"github.com/moonsett/moonsett/txn/command"
)

var syncPolicies = map[string]store.Policy{"always": store.Always, "everysec": store.EverySec, "no": store.No}

// useConfig puts cfg into effect.
func (s *Server) useConfig(cfg *config.Config) {
	s.config.Store(cfg)
	s.logSink.setLevel(cfg.LogLevel)
	select {
	case s.reconfigured <- struct{}{}:
	default:
	}
	if s.store != nil {
		s.store.SetPolicy(syncPolicies[cfg.Fsync()])
		s.store.SetMaxMemory(cfg.MaxMemory)
	}
	if s.keyspace == nil {
		return
	}
	s.txns.AnnounceEdits(cfg.KeyspaceEvents != 0)
	if strings.HasSuffix(cfg.MaxMemoryPolicy, "-lfu") {
		s.keyspace.CountUses(&keyspace.LFU{LogFactor: cfg.LFULogFactor, DecayMinutes: cfg.LFUDecayTime})
	} else {
		s.keyspace.CountUses(nil)
	}
}

func (s *Server) configCommand() *command.Command {
	return &command.Command{
		Name: "config", Arity: -2, Summary: "Shows and changes settings.",
		Subcommands: []*command.Command{
			{
				Name: "get", Arity: -3, Flags: admin, Run: configGet,
				Syntax: "pattern [pattern ...]", Summary: "Returns the settings that match a pattern.",
			},
			{
				Name: "set", Arity: -4, Flags: admin | command.Irreversible, Run: s.configSet, Redact: redactSettings,
				Syntax: "directive value [directive value ...]", Summary: "Changes settings: all of them, or none.",
			},
			{
				Name: "resetstat", Arity: 2, Flags: admin | command.Irreversible, Run: s.configResetStat,
				Summary: "Sets the counters in INFO to zero.",
			},
			{
				Name: "rewrite", Arity: 2, Flags: admin | command.Irreversible, Run: s.configRewrite,
				Summary: "Writes the present settings into the config file, and keeps its comments.",
			},
		},
	}
}

func configGet(call *command.Call) error {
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

func (s *Server) configSet(call *command.Call) error {
	if len(call.Args)%2 != 0 {
		return command.ErrSyntax
	}
	s.configMu.Lock()
	defer s.configMu.Unlock()
	cfg := *s.config.Load()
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
		if err == nil && s.store == nil && cfg.AppendOnly {
			err = errors.New("this server was started without a disk")
		}
		if err != nil {
			return fmt.Errorf("ERR CONFIG SET failed (possibly related to argument '%s') - %w", pair[0], err)
		}
		changed = append(changed, setting)
	}
	if err := s.checkTLS(&cfg); err != nil {
		return fmt.Errorf("ERR CONFIG SET failed (possibly related to argument '%s') - Unable to update TLS configuration: %w", call.Args[2], err)
	}
	s.access.configure(s.config.Load(), &cfg)
	s.useConfig(&cfg)
	return call.OK()
}

// setProtected sets the name of a file that the server writes, which must stay in dir.
func setProtected(call *command.Call, setting *config.Setting, cfg *config.Config, name string) error {
	switch {
	case !connOf(call).isAmong(cfg.EnableProtectedConfigs):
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
			redactFrom(i)(args)
			return
		case setting.Secret && i+1 < len(args):
			args[i+1] = secret
		}
	}
}

func (s *Server) configResetStat(call *command.Call) error {
	s.stats.reset(s.keyspace)
	s.replication.ResetStats()
	return call.OK()
}

func (s *Server) configRewrite(call *command.Call) error {
	s.configMu.Lock()
	defer s.configMu.Unlock()
	cfg := s.config.Load()
	if cfg.File == "" {
		return errors.New("ERR The server is running without a config file")
	}
	if err := cfg.Rewrite(s.userIsAsDeclared); err != nil {
		return fmt.Errorf("ERR Rewriting config file: %w", err)
	}
	return call.OK()
}

func (s *Server) userIsAsDeclared(line config.UserLine) bool {
	declared, err := acl.Parse(s.ruleContext(s.config.Load()), []config.UserLine{line})
	if err != nil {
		return false
	}
	account := s.access.users.Find(declared[0].Name())
	return account != nil && account.User().String() == declared[0].String()
}
