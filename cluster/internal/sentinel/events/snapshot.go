package events

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/cluster/internal/topology"
)

// An Instance is a primary, a replica or a sentinel, as clients are shown it.
type Instance struct {
	// Node is the zero value for a primary that has not been enrolled.
	Node topology.Node
	// Address is where members reach it, and Host and Port are what clients are told.
	Address, Host, Port string
	RunID               string
	Down                bool
	// deposed is set on a former primary, from its failover until it is back.
	deposed bool
}

// Name returns the host and port that clients are told.
func (i Instance) Name() string { return net.JoinHostPort(i.Host, i.Port) }

// A Snapshot is a primary with its replicas and the other sentinels, at one moment.
type Snapshot struct {
	Name string
	// Shard has only its Watch if the primary has not been enrolled.
	Shard               topology.Shard
	Primary             Instance
	Replicas, Sentinels []Instance
	// Agreeing counts the sentinels that are up. They all learn from the leader who is down, so they agree.
	Agreeing int
}

// Enrolled reports whether the primary is a member of the group, and not only an address on a monitor line.
func (s Snapshot) Enrolled() bool { return s.Shard.ID != "" }

// ObjectivelyDown reports whether a quorum of sentinels takes the primary for down: Redis's ODOWN.
func (s Snapshot) ObjectivelyDown() bool {
	return s.Enrolled() && s.Primary.Down && s.Agreeing >= s.Shard.Watch.Quorum
}

// LacksQuorum reports whether a shard is stuck for want of sentinels, and not of servers.
func (s Snapshot) LacksQuorum() bool { return strings.Contains(s.Shard.Stuck, "quorum") }

// SwitchedFrom reports whether the primary's address has changed since an earlier snapshot.
func (s Snapshot) SwitchedFrom(was Snapshot) bool {
	return was.Enrolled() && s.Primary.Address != was.Primary.Address
}

// server returns the primary or replica at an address, or the zero value.
func (s Snapshot) server(address string) Instance {
	if i := IndexAt(s.Replicas, address); i >= 0 {
		return s.Replicas[i]
	} else if s.Primary.Address == address {
		return s.Primary
	}
	return Instance{}
}

// Inherit fills in what only an earlier snapshot shows: run ids that are unknown now, and which
// replica was the primary.
func (s *Snapshot) Inherit(was Snapshot) {
	s.Primary.RunID = cmp.Or(s.Primary.RunID, was.server(s.Primary.Address).RunID)
	for i := range s.Replicas {
		replica := &s.Replicas[i]
		before := was.server(replica.Address)
		replica.RunID = cmp.Or(replica.RunID, before.RunID)
		replica.deposed = replica.Down && (before.deposed || replica.Node.ID == was.Shard.Primary)
	}
}

// IndexAt returns the index of the instance at an address, or -1.
func IndexAt(all []Instance, address string) int {
	return slices.IndexFunc(all, func(i Instance) bool { return i.Address == address })
}

// PrimaryPayload names the primary as the payload of an event does.
func (s Snapshot) PrimaryPayload() string {
	return fmt.Sprintf("master %s %s %s", s.Name, s.Primary.Host, s.Primary.Port)
}

func (s Snapshot) replicaPayload(i Instance) string {
	return fmt.Sprintf("slave %s %s %s @ %s %s %s", i.Name(), i.Host, i.Port, s.Name, s.Primary.Host, s.Primary.Port)
}

func (s Snapshot) sentinelPayload(i Instance) string {
	return fmt.Sprintf("sentinel %s %s %s @ %s %s %s", i.Node.ID, i.Host, i.Port, s.Name, s.Primary.Host, s.Primary.Port)
}
