package cluster

import (
	"cmp"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/sentinel/events"
	"github.com/moonsett/moonsett/txn/command"
)

// Clients find some fields by their position, so Redis's fields keep their order, and ours come last.

// describing makes the handler of a command that describes one primary. One that cannot be reached is
// shown as down, as in Redis; one that has refused to be enrolled is an error.
func (n *Node) describing(run func(*command.Call, *view, events.Snapshot)) command.Handler {
	return func(call *command.Call) error {
		v, _, err := n.shardNamed(call.Args[2])
		if err != nil && !isUnreachable(err) {
			return err
		}
		n.observeBriefly(v.SortedNodes()...)
		run(call, v, n.snapshotOf(v, call.Args[2]))
		return nil
	}
}

func (n *Node) describePrimaries(call *command.Call) error {
	v := n.freshView()
	n.observeBriefly(v.SortedNodes()...)
	names := n.primaryNames(v)
	call.Reply.Array(len(names))
	for _, name := range names {
		n.describePrimary(call, v, n.snapshotOf(v, name))
	}
	return nil
}

// millisSince returns a string, since a reply has its numbers as such. It is "0" for the zero time.
func millisSince(at time.Time) string {
	if at.IsZero() {
		return "0"
	}
	return fmt.Sprint(time.Since(at).Milliseconds())
}

// An instanceState gives the fields that SENTINEL shows for every kind of instance.
type instanceState struct {
	observation
	// kind is "master", "slave" or "sentinel", and more is the flags that go after "disconnected".
	kind string
	more []string
	// These are zero unless it is subjectively or objectively down.
	sdownSince, odownSince time.Time
	// failoverState is empty unless a failover is in progress.
	failoverState string
}

func (n *Node) stateOf(i events.Instance, kind string) instanceState {
	c := instanceState{observation: n.sentinel.observations.get(i.Node.ID), kind: kind}
	if i.Down {
		failed, _ := n.sentinel.observations.outages(i.Node)
		c.sdownSince, c.broken = cmp.Or(failed, c.began, n.started), true
	}
	return c
}

func (c instanceState) flags() string {
	var flags []string
	if !c.sdownSince.IsZero() {
		flags = append(flags, "s_down")
	}
	if !c.odownSince.IsZero() {
		flags = append(flags, "o_down")
	}
	flags = append(flags, c.kind)
	if c.broken {
		flags = append(flags, "disconnected")
	}
	return strings.Join(append(flags, c.more...), ",")
}

func (c instanceState) fields(name string, i events.Instance, downAfter time.Duration) []any {
	fields := []any{
		"name", name, "ip", i.Host, "port", i.Port, "runid", i.RunID, "flags", c.flags(),
		"link-pending-commands", oneIf(c.pending), "link-refcount", 1,
	}
	if c.failoverState != "" {
		fields = append(fields, "failover-state", c.failoverState)
	}
	heard := millisSince(cmp.Or(c.answered, c.began))
	fields = append(fields, "last-ping-sent", millisSince(c.unanswered), "last-ok-ping-reply", heard, "last-ping-reply", heard)
	if !c.sdownSince.IsZero() {
		fields = append(fields, "s-down-time", millisSince(c.sdownSince))
	}
	if !c.odownSince.IsZero() {
		fields = append(fields, "o-down-time", millisSince(c.odownSince))
	}
	fields = append(fields, "down-after-milliseconds", int(downAfter.Milliseconds()))
	if c.kind == "sentinel" {
		return append(fields, "last-hello-message", heard)
	}
	return append(fields, "info-refresh", millisSince(c.answered),
		"role-reported", cmp.Or(c.role, c.kind), "role-reported-time", millisSince(cmp.Or(c.roleSince, c.began)))
}

func oneIf(set bool) int {
	if set {
		return 1
	}
	return 0
}

func (n *Node) stateOfPrimary(v *view, p events.Snapshot) instanceState {
	c, shard := n.stateOf(p.Primary, "master"), p.Shard
	if !p.Enrolled() {
		c.began = n.monitoredSince(p.Name)
		c.unanswered, c.broken = c.began, true
		if p.Primary.Down {
			c.sdownSince = c.began.Add(shard.Watch.DownAfter)
		}
		return c
	}
	_, stuck := n.sentinel.observations.outages(p.Primary.Node)
	if p.ObjectivelyDown() || shard.Stuck != "" {
		c.odownSince = cmp.Or(c.sdownSince, stuck, n.started)
	}
	if !v.hasLeader() { // it may have been replaced, for all that this sentinel knows
		c.sdownSince, c.broken = cmp.Or(c.sdownSince, v.leaderDeadline, n.started), true
	}
	switch {
	case shard.Successor != "":
		c.failoverState, c.more = "wait_promotion", []string{"failover_in_progress", "force_failover"}
	case shard.Vacant && shard.Stuck == "":
		c.failoverState, c.more = "select_slave", []string{"failover_in_progress"}
	}
	return c
}

func (n *Node) describePrimary(call *command.Call, v *view, p events.Snapshot) {
	watch, parallelSyncs := p.Shard.Watch, 1
	var scripts []any
	if m := n.monitor(p.Name); m != nil {
		parallelSyncs = m.ParallelSyncs
		if m.NotificationScript != "" {
			scripts = append(scripts, "notification-script", m.NotificationScript)
		}
		if m.ReconfigScript != "" {
			scripts = append(scripts, "client-reconfig-script", m.ReconfigScript)
		}
	}
	fields := append(n.stateOfPrimary(v, p).fields(p.Name, p.Primary, watch.DownAfter),
		"config-epoch", p.Shard.Epoch, "num-slaves", len(p.Replicas), "num-other-sentinels", len(p.Sentinels), "quorum", watch.Quorum,
		"failover-timeout", int(watch.FailoverTimeout.Milliseconds()), "parallel-syncs", parallelSyncs)
	fields = append(append(fields, scripts...), "leader", n.leaderID(), "num-voters", len(v.Voters))
	if problem := n.problem(v, p); problem != "" {
		fields = append(fields, "problem", problem)
	}
	writeFields(call.Reply, fields...)
}

// problem says why a primary does not serve or cannot be watched, and what to do.
func (n *Node) problem(v *view, p events.Snapshot) string {
	switch watchErr := n.watchError(p.Name); {
	case v.isMember() && !v.hasLeader():
		return v.noLeaderError().Error()
	case p.LacksQuorum():
		return p.Shard.Stuck + "; start more sentinels, or lower the quorum with SENTINEL SET"
	case p.Shard.Stuck != "":
		return v.stuckError(p.Shard).Error()
	case watchErr != nil:
		return watchErr.Error()
	}
	return ""
}

func (n *Node) describeReplicas(call *command.Call, _ *view, p events.Snapshot) {
	var all [][]any
	for _, replica := range p.Replicas {
		if c := n.stateOf(replica, "slave"); !c.hello.Unannounced {
			all = append(all, replicaFields(p, replica, c))
		}
	}
	call.Reply.Array(len(all))
	for _, fields := range all {
		writeFields(call.Reply, fields...)
	}
}

func replicaFields(p events.Snapshot, replica events.Instance, c instanceState) []any {
	link, downSince := "ok", time.Time{}
	if replica.Down || !c.hello.LinkUp {
		link, downSince = "err", cmp.Or(c.linkDownSince, c.answered, c.began)
	}
	host, port := p.Primary.Host, p.Primary.Port
	if follows := c.hello.Primary; follows != "" && follows != p.Primary.Address {
		host, port, _ = net.SplitHostPort(follows)
	}
	return append(c.fields(replica.Name(), replica, p.Shard.Watch.DownAfter),
		"master-link-down-time", millisSince(downSince), "master-link-status", link, "master-host", host, "master-port", port,
		"slave-priority", replica.Node.Priority, "slave-repl-offset", fmt.Sprint(c.hello.Offset), "replica-announced", 1)
}

func (n *Node) describeSentinels(call *command.Call, _ *view, p events.Snapshot) {
	call.Reply.Array(len(p.Sentinels))
	for _, sentinel := range p.Sentinels {
		c := n.stateOf(sentinel, "sentinel")
		sentinel.RunID = sentinel.Node.ID
		writeFields(call.Reply, append(c.fields(sentinel.Node.ID, sentinel, p.Shard.Watch.DownAfter),
			"voted-leader", cmp.Or(c.hello.Leader, "?"), "voted-leader-epoch", c.hello.Term)...)
	}
}

// A Watched is a primary of a Sentinel group, for INFO and ROLE.
type Watched struct {
	Name, Address string
	// Status is "ok", "sdown" or "odown".
	Status              string
	Replicas, Sentinels int
}

// Watched returns the primaries that the node answers for.
func (n *Node) Watched() (all []Watched) {
	v := n.view.Load()
	for _, name := range n.primaryNames(v) {
		p, status := n.snapshotOf(v, name), "ok"
		if c := n.stateOfPrimary(v, p); !c.odownSince.IsZero() {
			status = "odown"
		} else if !c.sdownSince.IsZero() {
			status = "sdown"
		}
		all = append(all, Watched{name, p.Primary.Name(), status, len(p.Replicas), len(p.Sentinels) + oneIf(n.sentinel.active)})
	}
	return all
}
