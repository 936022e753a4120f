// Package config holds a server's settings, and reads them from config files
// and command lines in redis-server's syntax.
package config

import (
	"fmt"
	"log/slog"
	"math"
	"path/filepath"
	"slices"
	"strings"
)

// A Config is a value for every setting. Once shared it is never changed:
// CONFIG SET changes a copy.
type Config struct {
	// File is the config file that was read, if any.
	File string

	Bind        []string
	Port        int
	RequirePass string
	LogLevel    string
	Databases   int

	Dir         string
	StoreDir    string
	AppendOnly  bool
	AppendFsync string
	// Save is nil unless it was given, which tells `save ""` from the default.
	Save []SavePoint

	ShutdownTimeout        int // seconds
	ProtoMaxBulkLen        int64
	ClientQueryBufferLimit int64

	BusyReplyThreshold int // milliseconds
	LuaKillAfter       int // milliseconds
	LuaMemoryLimit     int64
	RollbackOnError    bool
}

// A SavePoint asks for a snapshot after so many seconds with so many changes.
type SavePoint struct{ Seconds, Changes int64 }

// The release of Redis whose behaviour Moonsett follows. Client libraries choose
// their features by it.
const (
	RedisVersion       = "7.0.15"
	RedisVersionNumber = 7<<16 | 0<<8 | 15
)

// LogLevels are the values of loglevel, in the order of Lua's redis.LOG_*.
var LogLevels = []struct {
	Name  string
	Level slog.Level
}{
	{"debug", slog.LevelDebug},
	{"verbose", slog.LevelInfo - 2},
	{"notice", slog.LevelInfo},
	{"warning", slog.LevelWarn},
}

// A Setting is one directive.
type Setting struct {
	Name    string
	Alias   string // another name, if any
	Default string
	Summary string
	// Fixed settings cannot be changed while the server runs.
	Fixed bool
	// value ties the setting to its field of a Config.
	value func(*Config) value
}

// Settings lists every directive.
var Settings = []*Setting{
	{
		Name: "bind", Default: "127.0.0.1", Fixed: true,
		Summary: "The addresses to listen on. One that starts with - is skipped if it is unavailable.",
		value:   func(c *Config) value { return words{&c.Bind} },
	},
	{
		Name: "port", Default: "6379", Fixed: true,
		Summary: "The TCP port to listen on.",
		value:   func(c *Config) value { return integer{&c.Port, 0, math.MaxUint16} },
	},
	{
		Name:    "requirepass",
		Summary: "The password that clients must give.",
		value:   func(c *Config) value { return text{&c.RequirePass} },
	},
	{
		Name: "loglevel", Default: "notice",
		Summary: "How much to log: debug, verbose, notice or warning.",
		value:   func(c *Config) value { return choice{&c.LogLevel, []string{"debug", "verbose", "notice", "warning"}} },
	},
	{
		Name: "databases", Default: "16", Fixed: true,
		Summary: "The number of databases.",
		value:   func(c *Config) value { return integer{&c.Databases, 1, 1024} },
	},
	{
		Name: "dir", Default: ".", Fixed: true,
		Summary: "The folder that other paths are relative to. It must exist.",
		value:   func(c *Config) value { return text{&c.Dir} },
	},
	{
		Name: "store-dir", Default: "moonsett-data", Fixed: true,
		Summary: "The folder that holds the data. It is created if need be.",
		value:   func(c *Config) value { return text{&c.StoreDir} },
	},
	{
		Name: "appendfsync", Default: "always",
		Summary: "Whether a reply waits for the disk: always, everysec or no.",
		value:   func(c *Config) value { return choice{&c.AppendFsync, []string{"everysec", "always", "no"}} },
	},
	{
		Name: "appendonly", Default: "yes",
		Summary: `With no, appendfsync is everysec at most. With no and save "" at the start, nothing is stored.`,
		value:   func(c *Config) value { return boolean{&c.AppendOnly} },
	},
	{
		Name:    "save",
		Summary: `Pairs of seconds and changes. Only "" has an effect: see appendonly.`,
		value:   func(c *Config) value { return savePoints{&c.Save} },
	},
	{
		Name: "shutdown-timeout", Default: "10",
		Summary: "The seconds that a shutdown allows for running commands and unsent replies.",
		value:   func(c *Config) value { return integer{&c.ShutdownTimeout, 0, math.MaxInt32} },
	},
	{
		Name: "proto-max-bulk-len", Default: "512mb",
		Summary: "The longest argument, and the longest string.",
		value:   func(c *Config) value { return size{&c.ProtoMaxBulkLen, 1 << 20} },
	},
	{
		Name: "client-query-buffer-limit", Default: "1gb",
		Summary: "The largest request, and the most that a MULTI may queue.",
		value:   func(c *Config) value { return size{&c.ClientQueryBufferLimit, 1 << 20} },
	},
	{
		Name: "busy-reply-threshold", Alias: "lua-time-limit", Default: "5000",
		Summary: "The milliseconds after which commands that wait for a script get BUSY. 0 means never.",
		value:   func(c *Config) value { return integer{&c.BusyReplyThreshold, 0, math.MaxInt} },
	},
	{
		Name: "lua-kill-after", Default: "0",
		Summary: "The milliseconds after which a script is stopped and undone. 0 means never.",
		value:   func(c *Config) value { return integer{&c.LuaKillAfter, 0, math.MaxInt} },
	},
	{
		Name: "lua-memory-limit", Default: "512mb",
		Summary: "The memory at which a script is stopped and undone. 0 means no limit.",
		value:   func(c *Config) value { return size{&c.LuaMemoryLimit, 0} },
	},
	{
		Name: "rollback-on-error", Default: "no",
		Summary: "Whether every script and transaction is undone when it fails.",
		value:   func(c *Config) value { return boolean{&c.RollbackOnError} },
	},
}

// Default returns the settings of a server that is given none.
func Default() *Config {
	c := new(Config)
	for _, s := range Settings {
		if s.Default == "" {
			continue
		}
		if err := s.Set(c, s.Default); err != nil {
			panic(fmt.Sprintf("config: default of %s: %v", s.Name, err))
		}
	}
	return c
}

// Find returns the setting with a name or alias, in any letter case, or nil.
func Find(name string) *Setting {
	i := slices.IndexFunc(Settings, func(s *Setting) bool {
		return strings.EqualFold(s.Name, name) || s.Alias != "" && strings.EqualFold(s.Alias, name)
	})
	if i < 0 {
		return nil
	}
	return Settings[i]
}

// Get returns the setting's value in c, as CONFIG GET shows it.
func (s *Setting) Get(c *Config) string { return s.value(c).String() }

// Set changes the setting in c, given its value as CONFIG SET takes it.
func (s *Setting) Set(c *Config, value string) error { return s.value(c).Set(value) }

// Path resolves a path that a setting gives against dir.
func (c *Config) Path(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(c.Dir, path)
}

// Diskless reports whether a server that starts with c stores nothing.
func (c *Config) Diskless() bool { return !c.AppendOnly && c.Save != nil && len(c.Save) == 0 }

// Fsync returns the value of appendfsync that is in effect.
func (c *Config) Fsync() string {
	if !c.AppendOnly && c.AppendFsync == "always" {
		return "everysec"
	}
	return c.AppendFsync
}
