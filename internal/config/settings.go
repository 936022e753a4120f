package config

import (
	"math"
	"slices"
)

// Settings lists every directive.
var Settings = slices.Concat([]*Setting{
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
		Name: "requirepass", Secret: true,
		Summary: "The password that clients must give.",
		value:   func(c *Config) value { return text{&c.RequirePass} },
	},
	{
		Name: "loglevel", Default: "notice",
		Summary: "How much to log: debug, verbose, notice or warning.",
		value:   func(c *Config) value { return choice{&c.LogLevel, []string{"debug", "verbose", "notice", "warning"}} },
	},
	{
		Name: "logfile", Fixed: true,
		Summary: "The file that the log is added to, in place of standard output. It is made anew if it is moved away.",
		value:   func(c *Config) value { return text{&c.LogFile} },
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
		Summary: `With no, appendfsync always is treated as everysec. With no and save "" at the start, nothing is stored.`,
		value:   func(c *Config) value { return boolean{&c.AppendOnly} },
	},
	{
		Name:    "save",
		Summary: `Pairs of seconds and changes: an RDB file is written after so many of both. For "", see appendonly.`,
		value:   func(c *Config) value { return savePoints{&c.Save} },
	},
	{
		Name: "shutdown-timeout", Default: "10",
		Summary: "The seconds that a shutdown allows for running commands, unsent replies, and replicas that are behind.",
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
		Summary: "The memory at which a script is stopped and undone. Scripts that run at once share it. 0 means no limit.",
		value:   func(c *Config) value { return size{&c.LuaMemoryLimit, 0} },
	},
	{
		Name: "rollback-on-error", Default: "no",
		Summary: "Whether every script and transaction is undone when it fails.",
		value:   func(c *Config) value { return boolean{&c.RollbackOnError} },
	},
	{
		Name: "plugin-load", Fixed: true,
		Summary: "A file with a Lua plugin to load, or replace, at the start. It may be given many times.",
		value:   func(c *Config) value { return paths{&c.PluginFiles} },
	},
	{
		Name: "maxmemory", Default: "0",
		Summary: "The estimated size of the data above which keys are evicted, or writes refused. 0 means no limit.",
		value:   func(c *Config) value { return size{&c.MaxMemory, 0} },
	},
	{
		Name: "maxmemory-policy", Default: "noeviction",
		Summary: "Which keys to evict: noeviction; allkeys- or volatile- with lru, lfu or random; or volatile-ttl.",
		value:   func(c *Config) value { return choice{&c.MaxMemoryPolicy, evictionPolicies} },
	},
	{
		Name: "maxmemory-samples", Default: "5",
		Summary: "How many keys an eviction chooses among.",
		value:   func(c *Config) value { return integer{&c.MaxMemorySamples, 1, 64} },
	},
	{
		Name: "lfu-log-factor", Default: "10",
		Summary: "How slowly a key's count of uses grows.",
		value:   func(c *Config) value { return integer{&c.LFULogFactor, 0, math.MaxInt32} },
	},
	{
		Name: "lfu-decay-time", Default: "1",
		Summary: "The idle minutes for which a key's count of uses falls by one.",
		value:   func(c *Config) value { return integer{&c.LFUDecayTime, 0, math.MaxInt32} },
	},
	{
		Name: "aclfile", Fixed: true,
		Summary: "The file that holds the users.",
		value:   func(c *Config) value { return text{&c.ACLFile} },
	},
	{
		Name: "acllog-max-len", Default: "128",
		Summary: "How many entries ACL LOG keeps.",
		value:   func(c *Config) value { return integer{&c.ACLLogMaxLen, 0, math.MaxInt} },
	},
	{
		Name: "acl-pubsub-default", Default: "resetchannels",
		Summary: "The channels of a new user: allchannels or resetchannels.",
		value:   func(c *Config) value { return choice{&c.ACLPubSubDefault, []string{"allchannels", "resetchannels"}} },
	},
	{
		Name: "dbfilename", Default: "dump.rdb", Protected: true,
		Summary: "The RDB file, in dir, that SAVE writes and the first start imports.",
		value:   func(c *Config) value { return text{&c.DBFilename} },
	},
	{
		Name: "appendfilename", Default: "appendonly.aof", Fixed: true,
		Summary: "The name of Redis's AOF. One in dir stops the first start, so that it is not overlooked.",
		value:   func(c *Config) value { return text{&c.AppendFilename} },
	},
	{
		Name: "appenddirname", Default: "appendonlydir", Fixed: true,
		Summary: "The name of Redis's folder of AOFs. One in dir that holds files stops the first start too.",
		value:   func(c *Config) value { return text{&c.AppendDirname} },
	},
	{
		Name:    "notify-keyspace-events",
		Summary: "Which keyspace events to publish, in Redis's letters.",
		value:   func(c *Config) value { return &c.KeyspaceEvents },
	},
	{
		Name: "tracking-table-max-keys", Default: "1000000",
		Summary: "How many keys CLIENT TRACKING remembers. 0 means no limit.",
		value:   func(c *Config) value { return integer{&c.TrackingTableMaxKeys, 0, math.MaxInt} },
	},
	{
		Name: "slowlog-log-slower-than", Default: "10000",
		Summary: "The microseconds from which a command enters SLOWLOG. -1 means never.",
		value:   func(c *Config) value { return integer{&c.SlowLogSlowerThan, -1, math.MaxInt} },
	},
	{
		Name: "slowlog-max-len", Default: "128",
		Summary: "How many entries SLOWLOG keeps.",
		value:   func(c *Config) value { return integer{&c.SlowLogMaxLen, 0, math.MaxInt} },
	},
	{
		Name: "stream-node-max-entries", Default: "100",
		Summary: "The size of the blocks in which ~ trims a stream.",
		value:   func(c *Config) value { return integer{&c.StreamNodeMaxEntries, 0, math.MaxInt} },
	},
	{
		Name: "client-output-buffer-limit", Default: "normal 0 0 0 slave 256mb 64mb 60 pubsub 32mb 8mb 60",
		Summary: "For each class of client: the unsent output at which it is dropped, and a lower one with the seconds that it may last.",
		value:   func(c *Config) value { return &c.outputLimits },
	},
}, guardSettings, networkSettings, diskSettings, processSettings, replicationSettings, clusterSettings, inertSettings())

var evictionPolicies = []string{
	"volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl", "allkeys-lru", "allkeys-lfu", "allkeys-random", "noeviction",
}
