package config

import "math"

// Cluster holds the settings of a node of a cluster. Some serve a Sentinel group too.
type Cluster struct {
	ClusterEnabled     bool
	ClusterConfigFile  string
	ClusterNodeTimeout int // milliseconds
	ClusterPort        int

	ClusterRequireFullCoverage bool
	ClusterReadsWhenDown       bool
	ClusterPubSubWhenDown      bool
	ClusterReplicaNoFailover   bool

	ClusterAnnounceIP       string
	ClusterAnnounceHostname string
	ClusterAnnouncePort     int
	ClusterAnnounceTLSPort  int
	ClusterAnnounceBusPort  int
	ClusterEndpointType     string
}

// MinNodeTimeout is the fewest milliseconds in which a lease can be renewed.
const MinNodeTimeout = 100

var clusterSettings = []*Setting{
	{
		Name: "cluster-enabled", Default: "no", Fixed: true,
		Summary: "Whether the server is a node of a cluster.",
		value:   func(c *Config) value { return boolean{&c.ClusterEnabled} },
	},
	{
		Name: "cluster-config-file", Default: "nodes.conf", Fixed: true,
		Summary: "The file, in dir, in which a node describes its cluster for people to read.",
		value:   func(c *Config) value { return text{&c.ClusterConfigFile} },
	},
	{
		Name: "cluster-node-timeout", Default: "15000",
		Summary: "The milliseconds of silence after which this node counts as failed, and is replaced.",
		value:   func(c *Config) value { return integer{&c.ClusterNodeTimeout, MinNodeTimeout, math.MaxInt32} },
	},
	{
		Name: "cluster-port", Default: "0", Fixed: true,
		Summary: "The TCP and UDP port for gossip, in a cluster or Sentinel group. 0 means port + 10000.",
		value:   func(c *Config) value { return integer{&c.ClusterPort, 0, math.MaxUint16} },
	},
	{
		Name: "cluster-require-full-coverage", Default: "yes",
		Summary: "Whether the node refuses all keys while any slot is not served.",
		value:   func(c *Config) value { return boolean{&c.ClusterRequireFullCoverage} },
	},
	{
		Name: "cluster-allow-reads-when-down", Default: "no",
		Summary: "Whether the node answers reads, which may be stale, while it sees the cluster as down.",
		value:   func(c *Config) value { return boolean{&c.ClusterReadsWhenDown} },
	},
	{
		Name: "cluster-allow-pubsubshard-when-down", Default: "yes",
		Summary: "Whether shard channels work while the node sees the cluster as down.",
		value:   func(c *Config) value { return boolean{&c.ClusterPubSubWhenDown} },
	},
	{
		Name: "cluster-replica-no-failover", Alias: "cluster-slave-no-failover", Default: "no",
		Summary: "Whether this replica is promoted only by CLUSTER FAILOVER.",
		value:   func(c *Config) value { return boolean{&c.ClusterReplicaNoFailover} },
	},
	{
		Name:    "cluster-announce-ip",
		Summary: "The address at which clients and other nodes reach this one.",
		value:   func(c *Config) value { return hostName{&c.ClusterAnnounceIP} },
	},
	{
		Name:    "cluster-announce-hostname",
		Summary: "A name for clients to use in place of this node's address.",
		value:   func(c *Config) value { return hostName{&c.ClusterAnnounceHostname} },
	},
	{
		Name: "cluster-announce-port", Default: "0",
		Summary: "The port at which clients and other nodes reach this node. 0 means the real one.",
		value:   func(c *Config) value { return integer{&c.ClusterAnnouncePort, 0, math.MaxUint16} },
	},
	{
		Name: "cluster-announce-tls-port", Default: "0",
		Summary: "The TLS port at which others reach this node, with tls-cluster. 0 means the real one.",
		value:   func(c *Config) value { return integer{&c.ClusterAnnounceTLSPort, 0, math.MaxUint16} },
	},
	{
		Name: "cluster-announce-bus-port", Default: "0",
		Summary: "The port at which other nodes reach this node's gossip. 0 means the real one.",
		value:   func(c *Config) value { return integer{&c.ClusterAnnounceBusPort, 0, math.MaxUint16} },
	},
	{
		Name: "cluster-preferred-endpoint-type", Default: "ip",
		Summary: "How redirects name a node: ip, hostname or unknown-endpoint.",
		value: func(c *Config) value {
			return choice{&c.ClusterEndpointType, []string{"ip", "hostname", "unknown-endpoint"}}
		},
	},
}
