package config

import (
	"errors"
	"maps"
	"math"
	"slices"
	"strings"
)

// NoEffect starts the summary of each inert setting, so that the log and the
// reference cannot disagree.
const NoEffect = "Has no effect"

// Inert reports whether the setting is checked and kept, but has no effect.
func (s *Setting) Inert() bool { return strings.HasPrefix(s.Summary, NoEffect) }

// Ignored lists the directives that were given, and have no effect.
func (c *Config) Ignored() []string { return slices.Concat(c.ignored, c.Sentinel.Ignored) }

func (c *Config) ignore(name string) {
	if !slices.Contains(c.ignored, name) {
		c.ignored = append(slices.Clip(c.ignored), name)
	}
}

// foreignDirectives tune other releases of Redis, or serve its own tests. Their
// values are neither checked nor kept.
var foreignDirectives = []string{
	"glueoutputbuf", "gopher-enabled", "hash-max-zipmap-entries", "hash-max-zipmap-value", "key-load-delay",
	"list-max-ziplist-entries", "list-max-ziplist-value", "loading-process-events-interval-bytes", "locale-collate",
	"lua-replicate-commands", "rdb-key-save-delay", "really-use-vm", "set-max-listpack-entries", "set-max-listpack-value",
	"shareobjects", "shareobjectspoolsize", "use-exit-on-panic", "vm-enabled", "vm-max-memory", "vm-max-threads",
	"vm-page-size", "vm-pages", "vm-swap-file", "watchdog-period",
}

// A valueType makes a value that belongs to no Config, to check text with.
type valueType func() value

func aNumber() value { return integer{new(int), math.MinInt, math.MaxInt} }
func aSize() value   { return size{new(int64), 0} }
func aFlag() value   { return boolean{new(bool)} }
func aText() value   { return text{new(string)} }
func aList() value   { return words{new([]string)} }

func oneOf(choices ...string) valueType { return func() value { return choice{new(string), choices} } }

type inertSetting struct {
	name, initial string
	valueType     valueType
}

// tuningSettings tune how Redis lays out, frees or sends its data, or runs its process.
var tuningSettings = []inertSetting{
	{"hash-max-listpack-entries", "512", aNumber},
	{"hash-max-listpack-value", "64", aSize},
	{"list-max-listpack-size", "-2", aNumber},
	{"list-compress-depth", "0", aNumber},
	{"set-max-intset-entries", "512", aNumber},
	{"zset-max-listpack-entries", "128", aNumber},
	{"zset-max-listpack-value", "64", aSize},
	{"hll-sparse-max-bytes", "3000", aSize},
	{"stream-node-max-bytes", "4096", aSize},

	{"activerehashing", "yes", aFlag},
	{"active-expire-effort", "1", aNumber},
	{"maxmemory-eviction-tenacity", "10", aNumber},
	{"lazyfree-lazy-eviction", "no", aFlag},
	{"lazyfree-lazy-expire", "no", aFlag},
	{"lazyfree-lazy-server-del", "no", aFlag},
	{"lazyfree-lazy-user-del", "no", aFlag},
	{"lazyfree-lazy-user-flush", "no", aFlag},
	{"activedefrag", "no", aFlag},
	{"active-defrag-cycle-min", "1", aNumber},
	{"active-defrag-cycle-max", "25", aNumber},
	{"active-defrag-ignore-bytes", "100mb", aSize},
	{"active-defrag-max-scan-fields", "1000", aNumber},
	{"active-defrag-threshold-lower", "10", aNumber},
	{"active-defrag-threshold-upper", "100", aNumber},
	{"jemalloc-bg-thread", "yes", aFlag},

	{"rdbcompression", "yes", aFlag},
	{"rdb-save-incremental-fsync", "yes", aFlag},
	{"auto-aof-rewrite-percentage", "100", aNumber},
	{"auto-aof-rewrite-min-size", "64mb", aSize},
	{"aof-rewrite-incremental-fsync", "yes", aFlag},
	{"aof-use-rdb-preamble", "yes", aFlag},
	{"aof-timestamp-enabled", "no", aFlag},
	{"aof-disable-auto-gc", "no", aFlag},

	{"repl-diskless-sync", "yes", aFlag},
	{"repl-diskless-sync-max-replicas", "0", aNumber},
	{"repl-diskless-load", "disabled", oneOf("disabled", "on-empty-db", "swapdb")},
	{"repl-disable-tcp-nodelay", "no", aFlag},
	{"replica-lazy-flush", "no", aFlag},
	{"replica-ignore-maxmemory", "yes", aFlag},
	{"cluster-allow-replica-migration", "yes", aFlag},
	{"cluster-migration-barrier", "1", aNumber},
	{"cluster-link-sendbuf-limit", "0", aSize},

	{"hz", "10", aNumber},
	{"dynamic-hz", "yes", aFlag},
	{"io-threads", "1", aNumber},
	{"io-threads-do-reads", "no", aFlag},
	{"server_cpulist", "", aText},
	{"bio_cpulist", "", aText},
	{"aof_rewrite_cpulist", "", aText},
	{"bgsave_cpulist", "", aText},
	{"disable-thp", "yes", aFlag},
	{"oom-score-adj", "no", oneOf("no", "yes", "relative", "absolute")},
	{"oom-score-adj-values", "0 200 800", aList},
	{"set-proc-title", "yes", aFlag},
	{"proc-title-template", "{title} {listen-addr} {server-mode}", aText},

	{"always-show-logo", "no", aFlag},
	{"ignore-warnings", "", aText},
	{"crash-log-enabled", "yes", aFlag},
	{"crash-memcheck-enabled", "yes", aFlag},
	{"syslog-enabled", "no", aFlag},
	{"syslog-ident", "redis", aText},
	{"syslog-facility", "local0", aText},
	{"latency-monitor-threshold", "0", aNumber},
	{"latency-tracking", "yes", aFlag},
	{"latency-tracking-info-percentiles", "50 99 99.9", aList},
}

// safetySettings bear on security or durability. Moonsett has one way for each,
// and refuses a value that asks for more.
var safetySettings = []struct {
	inertSetting
	instead string
	refuses func(value string) bool
}{
	{
		inertSetting{"stop-writes-on-bgsave-error", "yes", aFlag},
		"The store holds the data, and no write is acknowledged once it fails. A failed RDB file loses nothing.", nil,
	},
	{inertSetting{"rdbchecksum", "yes", aFlag}, "An RDB file is always written with a checksum.", nil},
	{inertSetting{"rdb-del-sync-files", "no", aFlag}, "Replication leaves no RDB file.", nil},
	{inertSetting{"no-appendfsync-on-rewrite", "no", aFlag}, "Syncs never pause.", nil},
	{
		inertSetting{"aof-load-truncated", "yes", aFlag},
		"A write that a crash cut short is always dropped at the start, so the value must be yes.",
		func(value string) bool { return value != "yes" },
	},
	{inertSetting{"sanitize-dump-payload", "no", oneOf("no", "yes", "clients")}, "Every payload is checked in full.", nil},
	{inertSetting{"replica-ignore-disk-write-errors", "no", aFlag}, "A replica never goes on without its disk.", nil},
	{
		inertSetting{"propagation-error-behavior", "ignore", oneOf("ignore", "panic", "panic-on-replicas")},
		"A replica that cannot apply a command never skips it, but syncs again.", nil,
	},
	{
		inertSetting{"cluster-replica-validity-factor", "10", aNumber},
		"Failover sets no bound on how long a replica was out of touch, so 1 to 9 are refused. See replication-ack.",
		func(value string) bool { return len(value) == 1 && value != "0" },
	},
	{inertSetting{"shutdown-on-sigint", "default", aList}, atSignal, asksToSave},
	{inertSetting{"shutdown-on-sigterm", "default", aList}, atSignal, asksToSave},
	{
		inertSetting{"socket-mark-id", "0", aNumber},
		"Sockets are never marked, so the value must be 0.",
		func(value string) bool { return value != "0" },
	},
}

const atSignal = "A signal writes the RDB file only if there is a schedule for it, so save is refused."

func asksToSave(value string) bool {
	return slices.Contains(strings.Fields(strings.ToLower(value)), "save")
}

func inertSettings() (settings []*Setting) {
	for _, s := range safetySettings {
		settings = append(settings, s.setting(s.instead, s.refuses))
	}
	for _, s := range tuningSettings {
		settings = append(settings, s.setting("", nil))
	}
	return settings
}

// oldNames makes the aliases. A setting that is younger than its words has none.
var (
	oldNames = strings.NewReplacer("listpack", "ziplist", "replica-", "slave-")
	noAlias  = []string{"replica-ignore-disk-write-errors", "cluster-allow-replica-migration"}
)

func (s inertSetting) setting(instead string, refuses func(string) bool) *Setting {
	setting := &Setting{Name: s.name, Default: s.initial, Summary: strings.TrimSpace(NoEffect + ". " + instead)}
	if old := oldNames.Replace(s.name); old != s.name && !slices.Contains(noAlias, s.name) {
		setting.Alias = old
	}
	check := func(text string) (string, error) {
		v := s.valueType()
		if err := v.Set(text); err != nil {
			return "", err
		}
		if refuses != nil && refuses(v.String()) {
			return "", errors.New(instead)
		}
		return v.String(), nil
	}
	setting.value = func(c *Config) value { return inert{c, s, check} }
	if _, ok := s.valueType().(list); ok {
		setting.value = func(c *Config) value { return inertList{inert{c, s, check}} }
	}
	return setting
}

type inert struct {
	c *Config
	inertSetting
	check func(string) (string, error)
}

func (v inert) String() string {
	if given, ok := v.c.inert[v.name]; ok {
		return given
	}
	return v.initial
}

func (v inert) Set(s string) error {
	checked, err := v.check(s)
	if err != nil || checked == v.String() {
		return err
	}
	values := map[string]string{}
	maps.Copy(values, v.c.inert)
	values[v.name], v.c.inert = checked, values
	return nil
}

type inertList struct{ inert }

func (inertList) repeats() bool { return false }
