package replication

import (
	"net"
	"strconv"
	"strings"
	"time"
)

// Stats count a node's work as a primary.
type Stats struct {
	FullSyncs, PartialSyncs, RefusedPartialSyncs int64
	// Snapshots counts the snapshots that full syncs have needed.
	Snapshots int64
	// Each run of a script that wrote is sent whole or as its effects. Those of the
	// whole ones that went from EVALSHA to EVAL count as rewritten too.
	WholeRuns, RewrittenRuns, EffectsRuns int64
}

// A Status describes a node, for INFO and ROLE.
type Status struct {
	Stats
	ID     string
	Offset int64
	// EarlierID is the id that the stream had before EarlierEnd, which is -1 if none.
	EarlierID  string
	EarlierEnd int64

	HasBacklog                bool
	BacklogStart, BacklogSize int64
	FailoverState             string

	Primary  *PrimaryStatus // nil on a primary
	Replicas []ReplicaStatus
}

// A PrimaryStatus describes a replica's link.
type PrimaryStatus struct {
	Address string
	State   string // as ROLE gives it
	// LastIO and DownSince are zero for never.
	LastIO, DownSince       time.Time
	LoadedBytes, TotalBytes int64
	Refusal                 error // why the primary's data is not wanted, if so
}

// A ReplicaStatus describes a replica to its primary.
type ReplicaStatus struct {
	IP     string
	Port   int
	State  string
	Offset int64
	Lag    int // seconds
}

var linkStates = [...]string{disconnected: "connect", handshaking: "handshake", syncing: "sync", connected: "connected"}

// Status describes the node.
func (n *Node) Status() Status {
	n.mu.Lock()
	defer n.mu.Unlock()
	s := Status{
		Stats: n.stats, ID: n.position.id, Offset: n.position.offset,
		EarlierID: strings.Repeat("0", idLength), EarlierEnd: -1, FailoverState: "no-failover",
	}
	if len(n.history.Earlier) > 0 {
		s.EarlierID, s.EarlierEnd = n.history.Earlier[0].ID, n.history.Earlier[0].End+1
	}
	if b := n.backlog; b != nil {
		s.HasBacklog = true
		s.BacklogStart = b.start + 1
		s.BacklogSize = b.end - b.start
	}
	if n.failover != nil {
		s.FailoverState = n.failover.state
	}
	for _, rc := range n.replicas {
		s.Replicas = append(s.Replicas, ReplicaStatus{rc.peer.IP, rc.peer.Port, rc.state, rc.acked, rc.lag()})
	}
	if l := n.link.Load(); l != nil {
		s.Primary = &PrimaryStatus{
			Address: l.address, State: linkStates[l.state.Load()], LastIO: unixTime(l.lastIO.Load()), DownSince: unixTime(l.downSince.Load()),
			LoadedBytes: l.loadedBytes.Load(), TotalBytes: l.totalBytes.Load(),
		}
		if why := l.refusal.Load(); why != nil {
			s.Primary.Refusal = *why
		}
	}
	return s
}

func unixTime(nanos int64) time.Time {
	if nanos == 0 {
		return time.Time{}
	}
	return time.Unix(0, nanos)
}

// Primary returns the address of the node's primary, or "".
func (n *Node) Primary() string {
	if l := n.link.Load(); l != nil {
		return l.address
	}
	return ""
}

// ResetStats sets the Stats to zero.
func (n *Node) ResetStats() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.stats = Stats{}
}

// HostPort returns the parts of the primary's address.
func (p *PrimaryStatus) HostPort() (host string, port int) {
	host, digits, _ := net.SplitHostPort(p.Address) // it is known to be well formed
	port, _ = strconv.Atoi(digits)
	return host, port
}
