package config

import (
	"errors"
	"math"
	"net"
	"strconv"
	"strings"
)

var replicationSettings = []*Setting{
	{
		Name: "replicaof", Alias: "slaveof", Fixed: true,
		Summary: "The host and port of the primary. The command REPLICAOF changes it.",
		value:   func(c *Config) value { return address{&c.ReplicaOf} },
	},
	{
		Name: "masterauth", Secret: true,
		Summary: "The password that a replica gives its primary.",
		value:   func(c *Config) value { return text{&c.MasterAuth} },
	},
	{
		Name: "masteruser", Secret: true,
		Summary: "The user that a replica logs in as.",
		value:   func(c *Config) value { return text{&c.MasterUser} },
	},
	{
		Name: "replica-read-only", Default: "yes", Alias: "slave-read-only",
		Summary: "Whether a replica refuses its clients' writes.",
		value:   func(c *Config) value { return boolean{&c.ReplicaReadOnly} },
	},
	{
		Name: "replica-serve-stale-data", Default: "yes", Alias: "slave-serve-stale-data",
		Summary: "Whether a replica answers while it is out of touch with its primary.",
		value:   func(c *Config) value { return boolean{&c.ReplicaServeStaleData} },
	},
	{
		Name: "replica-priority", Default: "100", Alias: "slave-priority",
		Summary: "In a Sentinel group, the replica with the lowest is promoted first, and one with 0 never.",
		value:   func(c *Config) value { return integer{&c.ReplicaPriority, 0, math.MaxInt32} },
	},
	{
		Name: "replica-announced", Default: "yes",
		Summary: "Whether sentinels list the replica to their clients. It may be promoted either way.",
		value:   func(c *Config) value { return boolean{&c.ReplicaAnnounced} },
	},
	{
		Name: "replica-announce-ip", Alias: "slave-announce-ip",
		Summary: "The address that a replica tells its primary it has.",
		value:   func(c *Config) value { return text{&c.ReplicaAnnounceIP} },
	},
	{
		Name: "replica-announce-port", Default: "0", Alias: "slave-announce-port",
		Summary: "The port that a replica tells its primary it has. 0 means the real one.",
		value:   func(c *Config) value { return integer{&c.ReplicaAnnouncePort, 0, math.MaxUint16} },
	},
	{
		Name: "repl-backlog-size", Default: "1mb",
		Summary: "How much of the stream is kept, in memory and on disk, for replicas that come back.",
		value:   func(c *Config) value { return size{&c.ReplBacklogSize, 1} },
	},
	{
		Name: "repl-backlog-ttl", Default: "3600",
		Summary: "The seconds without replicas after which a primary drops its backlog. 0 means never.",
		value:   func(c *Config) value { return integer{&c.ReplBacklogTTL, 0, math.MaxInt32} },
	},
	{
		Name: "repl-timeout", Default: "60",
		Summary: "The seconds of silence after which either side gives up a link.",
		value:   func(c *Config) value { return integer{&c.ReplTimeout, 1, math.MaxInt32} },
	},
	{
		Name: "repl-ping-replica-period", Default: "10", Alias: "repl-ping-slave-period",
		Summary: "The seconds between a primary's signs of life.",
		value:   func(c *Config) value { return integer{&c.ReplPingPeriod, 1, math.MaxInt32} },
	},
	{
		Name: "repl-diskless-sync-delay", Default: "0",
		Summary: "The seconds that a full sync waits for more replicas to share its snapshot.",
		value:   func(c *Config) value { return integer{&c.ReplSyncDelay, 0, math.MaxInt32} },
	},
	{
		Name: "min-replicas-to-write", Default: "0", Alias: "min-slaves-to-write",
		Summary: "How many replicas a primary needs to accept writes.",
		value:   func(c *Config) value { return integer{&c.MinReplicasToWrite, 0, math.MaxInt32} },
	},
	{
		Name: "min-replicas-max-lag", Default: "10", Alias: "min-slaves-max-lag",
		Summary: "The seconds of silence after which a replica no longer counts for min-replicas-to-write.",
		value:   func(c *Config) value { return integer{&c.MinReplicasMaxLag, 0, math.MaxInt32} },
	},
	{
		Name: "replication-ack", Default: "async",
		Summary: "With sync, a write is answered only when every in-sync replica has it. That needs a cluster or a Sentinel group.",
		value:   func(c *Config) value { return choice{&c.ReplicationAck, []string{"async", "sync"}} },
	},
	{
		Name: "script-replication", Default: "auto",
		Summary: "auto sends replicas the script itself when it is deterministic; effects always sends its writes.",
		value:   func(c *Config) value { return choice{&c.ScriptReplication, []string{"auto", "effects"}} },
	},
}

// SyncAck reports whether writes wait for the replicas.
func (c *Config) SyncAck() bool { return c.ReplicationAck == "sync" }

// An address is given as "host port" or "no one", and held as "host:port" or "".
type address struct{ p *string }

func (address) repeats() bool { return false }

func (v address) String() string {
	host, port, err := net.SplitHostPort(*v.p)
	if err != nil {
		return ""
	}
	return host + " " + port
}

func (v address) Set(s string) error {
	words := strings.Fields(s)
	if len(words) == 0 || strings.EqualFold(strings.Join(words, " "), "no one") {
		*v.p = ""
		return nil
	}
	if len(words) != 2 {
		return errors.New("argument must be a host and a port")
	}
	port, err := strconv.ParseUint(words[1], 10, 16)
	if err != nil {
		return errors.New("Invalid master port")
	}
	*v.p = net.JoinHostPort(words[0], strconv.FormatUint(port, 10))
	return nil
}
