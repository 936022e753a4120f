// Package config holds a server's settings, and reads them from config files
// and command lines in redis-server's syntax.
package config

import (
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
)

// A Config is a value for every setting. Once shared it is never changed:
// CONFIG SET changes a copy.
type Config struct {
	// File is the config file that was read, if any.
	File string
	// StartedDiskless is what Diskless said when the server started.
	StartedDiskless bool

	Network
	Disk
	Process
	Cluster
	Guards
	Sentinel Sentinel

	Bind        []string
	Port        int
	RequirePass string
	LogLevel    string
	LogFile     string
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

	MaxMemory        int64
	MaxMemoryPolicy  string
	MaxMemorySamples int
	LFULogFactor     int
	LFUDecayTime     int // minutes

	PluginFiles []string
	// PluginSettings holds the directives "plugin.name", in lower case.
	PluginSettings map[string]string
	pluginPlaces   map[string]place

	ReplicaOf              string // host:port
	MasterAuth, MasterUser string
	ReplicaReadOnly        bool
	ReplicaServeStaleData  bool
	ReplicaPriority        int
	ReplicaAnnounced       bool
	ReplicaAnnounceIP      string
	ReplicaAnnouncePort    int
	ReplBacklogSize        int64
	ReplBacklogTTL         int // seconds, like the next three
	ReplTimeout            int
	ReplPingPeriod         int
	ReplSyncDelay          int
	MinReplicasToWrite     int
	MinReplicasMaxLag      int // seconds
	ScriptReplication      string
	ReplicationAck         string

	ACLFile          string
	ACLLogMaxLen     int
	ACLPubSubDefault string
	Users            Users

	DBFilename     string
	AppendFilename string
	AppendDirname  string

	KeyspaceEvents       EventClasses
	TrackingTableMaxKeys int
	SlowLogSlowerThan    int // microseconds
	SlowLogMaxLen        int
	StreamNodeMaxEntries int
	outputLimits         outputLimits

	// inert holds the settings that have no effect, by name.
	inert map[string]string
	// ignored lists the directives that were given, and have no effect.
	ignored []string
	// included holds the absolute form of what each include names.
	included map[string]string
}

// A SavePoint asks for a snapshot after so many seconds with so many changes.
type SavePoint struct{ Seconds, Changes int64 }

// The release of Redis whose behaviour Moonsett follows. Client libraries choose
// their features by it.
const (
	RedisVersion       = "7.0.15"
	RedisVersionNumber = 7<<16 | 0<<8 | 15
)

// LevelVerbose is the one level of loglevel that slog lacks.
const LevelVerbose = slog.LevelInfo - 2

// LogLevels are the values of loglevel, in the order of Lua's redis.LOG_*.
var LogLevels = []struct {
	Name  string
	Level slog.Level
}{
	{"debug", slog.LevelDebug},
	{"verbose", LevelVerbose},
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
	// Protected settings can be changed only as enable-protected-configs allows.
	Protected bool
	// Secret settings are kept out of logs.
	Secret bool
	// value ties the setting to its field of a Config.
	value func(*Config) value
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
func (c *Config) Diskless() bool {
	return c.Sentinel.Only || !c.AppendOnly && c.Save != nil && len(c.Save) == 0
}

// Fsync returns the value of appendfsync that is in effect.
func (c *Config) Fsync() string {
	if !c.AppendOnly && c.AppendFsync == "always" {
		return "everysec"
	}
	return c.AppendFsync
}
