package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/command"
	"github.com/moonsett/moonsett/internal/glob"
	"github.com/moonsett/moonsett/internal/resp"
)

// SentinelFamily returns the commands of a Sentinel group. It may be called before Open.
func (n *Node) SentinelFamily() command.Family {
	const (
		looks   = command.Admin | command.NoScript | command.Stale | command.AllowBusy
		changes = looks | command.Irreversible
	)
	subcommands := []*command.Command{
		{
			Name: "get-master-addr-by-name", Arity: 3, Flags: looks, Run: n.primaryAddress,
			Syntax: "name", Summary: "Returns the host and port of a primary.",
		},
		{Name: "masters", Arity: 2, Flags: looks, Run: n.describePrimaries, Summary: "Describes every primary."},
		{Name: "master", Arity: 3, Flags: looks, Run: n.onShard(n.describePrimary), Syntax: "name", Summary: "Describes one."},
		{Name: "replicas", Arity: 3, Flags: looks, Run: n.onShard(n.describeReplicas), Syntax: "name", Summary: "Describes its replicas."},
		{Name: "slaves", Arity: 3, Flags: looks, Run: n.onShard(n.describeReplicas), Syntax: "name", Summary: "Does the same as REPLICAS."},
		{Name: "sentinels", Arity: 3, Flags: looks, Run: n.onShard(n.describeSentinels), Syntax: "name", Summary: "Describes the other sentinels."},
		{Name: "myid", Arity: 2, Flags: looks, Run: n.myID, Summary: "Returns this member's id."},
		{
			Name: "ckquorum", Arity: 3, Flags: looks, Run: n.onShard(n.checkSentinels),
			Syntax: "name", Summary: "Says whether a failover would be possible now.",
		},
		{
			Name: "failover", Arity: -3, Flags: changes, Run: n.changing(n.onShard(n.sentinelFailover)),
			Syntax: "name [FORCE]", Summary: "Promotes a replica once it has caught up; with FORCE, the best that is up, whatever it lacks.",
		},
		{
			Name: "reset", Arity: 3, Flags: changes, Run: n.changing(n.forgetFailed),
			Syntax: "pattern", Summary: "Forgets the failed replicas of the primaries that match, and the failed sentinels.",
		},
		{
			Name: "recover", Arity: 2, Flags: changes | command.NoMulti, Run: n.recoverGroup,
			Summary: "Makes this member the only voter of a group that has lost most of them for good. Not in Redis.",
		},
	}
	for _, cmd := range subcommands {
		run := cmd.Run
		cmd.Run = func(call *command.Call) error {
			if v := n.view.Load(); v == nil || !v.Sentinel {
				return errors.New("ERR This instance is not in a Sentinel group")
			}
			return run(call)
		}
	}
	return command.Family{Name: "sentinel", Commands: []*command.Command{
		{Name: "sentinel", Arity: -2, Summary: "Describes and changes a Sentinel group.", Subcommands: subcommands},
	}}
}

var errNoSuchPrimary = errors.New("ERR No such master with that name")

// shardNamed waits a little for a primary that is only now being enrolled.
func (n *Node) shardNamed(name string) (*view, topology.Shard, error) {
	ctx, cancel := context.WithTimeout(n.running, SettleTime)
	defer cancel()
	for v := n.freshView(); ; v = n.view.Load() {
		shard, known := v.Shards[name]
		why, _ := n.complaints.last.Load(watchWork(name))
		switch starting := !v.confirmed && time.Since(n.started) < SettleTime; {
		case known && !starting:
			return v, shard, nil
		case !known && n.host.Settings().Sentinel.Find(name) == nil:
			return v, shard, errNoSuchPrimary
		case why != nil && !known:
			return v, shard, fmt.Errorf("ERR Can't watch %s: %s", name, why)
		case !pause(ctx, tendInterval, v.changed):
			return v, shard, fmt.Errorf("ERR %s has not been enrolled yet", name)
		}
	}
}

func (n *Node) onShard(run func(*command.Call, *view, topology.Shard) error) command.Handler {
	return func(call *command.Call) error {
		v, shard, err := n.shardNamed(call.Args[2])
		if err != nil {
			return err
		}
		return run(call, v, shard)
	}
}

func (n *Node) primaryAddress(call *command.Call) error {
	ctx, cancel := context.WithTimeout(n.running, SettleTime)
	defer cancel()
	v, shard, err := n.shardNamed(call.Args[2])
	// A client that has just been dismissed must not be sent back.
	for err == nil && shard.Stuck == "" && (shard.Vacant || shard.Successor != "") && v.inTouch() && pause(ctx, SettleTime, v.changed) {
		v, shard, err = n.shardNamed(call.Args[2])
	}
	switch {
	case errors.Is(err, errNoSuchPrimary):
		call.Reply.NullArray()
		return nil
	case err != nil:
		return err
	case !v.inTouch():
		// The client then asks another sentinel, whose answer may be newer.
		return errors.New("NOQUORUM This sentinel cannot reach a majority of the voters")
	}
	primary := v.PrimaryOf(shard.ID)
	return call.Strings([]string{primary.Host, strconv.Itoa(primary.Port)})
}

func (n *Node) describePrimaries(call *command.Call) error {
	v := n.freshView()
	call.Reply.Array(len(v.Shards))
	for _, shard := range v.SortedShards() {
		n.writePrimary(call.Reply, v, shard)
	}
	return nil
}

func (n *Node) describePrimary(call *command.Call, v *view, shard topology.Shard) error {
	n.writePrimary(call.Reply, v, shard)
	return nil
}

// instanceFields are those that every kind of member has.
func instanceFields(name string, node topology.Node, flags string) []any {
	if node.Failed {
		flags = "s_down," + flags + ",disconnected"
	}
	return []any{"name", name, "ip", node.Host, "port", node.Port, "runid", node.ID, "flags", flags}
}

func (n *Node) writePrimary(w resp.Writer, v *view, shard topology.Shard) {
	primary, flags, parallelSyncs := v.PrimaryOf(shard.ID), "master", 1
	if shard.Stuck != "" {
		flags = "o_down,master"
	} else if shard.Vacant || shard.Successor != "" {
		flags = "master,failover_in_progress"
	}
	if m := n.host.Settings().Sentinel.Find(shard.ID); m != nil {
		parallelSyncs = m.ParallelSyncs
	}
	primary.Failed = primary.Failed || !v.inTouch() // for all that this sentinel knows
	fields := append(instanceFields(shard.ID, primary, flags),
		"down-after-milliseconds", int(shard.Watch.DownAfter.Milliseconds()), "role-reported", "master", "config-epoch", shard.Epoch,
		"num-slaves", len(v.Replicas(shard.ID)), "num-other-sentinels", len(v.otherSentinels()), "quorum", shard.Watch.Quorum,
		"failover-timeout", int(shard.Watch.FailoverTimeout.Milliseconds()), "parallel-syncs", parallelSyncs,
		"leader", n.leaderID(), "num-voters", len(v.Voters))
	if shard.Stuck != "" {
		fields = append(fields, "problem", shard.Stuck)
	}
	writeFields(w, fields...)
}

func (v *view) otherSentinels() []topology.Node {
	return slices.DeleteFunc(v.Sentinels(), func(node topology.Node) bool { return node.ID == v.self.ID })
}

func (*Node) describeReplicas(call *command.Call, v *view, shard topology.Shard) error {
	primary, replicas := v.PrimaryOf(shard.ID), v.Replicas(shard.ID)
	call.Reply.Array(len(replicas))
	for _, node := range replicas {
		link := "err"
		if slices.Contains(shard.InSync, node.ID) && !shard.Vacant {
			link = "ok"
		}
		writeFields(call.Reply, append(instanceFields(node.Address(), node, "slave"), "role-reported", "slave",
			"master-link-status", link, "master-host", primary.Host, "master-port", primary.Port, "slave-priority", node.Priority)...)
	}
	return nil
}

func (*Node) describeSentinels(call *command.Call, v *view, _ topology.Shard) error {
	others := v.otherSentinels()
	call.Reply.Array(len(others))
	for _, node := range others {
		writeFields(call.Reply, instanceFields(node.ID, node, "sentinel")...)
	}
	return nil
}

func (n *Node) checkSentinels(call *command.Call, v *view, shard topology.Shard) error {
	usable := len(slices.DeleteFunc(v.Sentinels(), func(node topology.Node) bool { return node.Failed }))
	switch g := n.group.Load(); {
	case !v.inTouch() || g == nil || 2*g.liveVoters() <= len(v.Voters):
		return errors.New("NOQUORUM Not enough available Sentinels to reach the majority and authorize a failover")
	case usable < shard.Watch.Quorum:
		return fmt.Errorf("NOQUORUM %d usable Sentinels. Not enough available Sentinels to reach the specified quorum for this master", usable)
	}
	call.Reply.Status(fmt.Sprintf("OK %d usable Sentinels. Quorum and failover authorization can be reached", usable))
	return nil
}

func (n *Node) sentinelFailover(call *command.Call, v *view, shard topology.Shard) error {
	forced := len(call.Args) == 4 && command.Keyword(call.Args[3]) == "FORCE"
	switch {
	case len(call.Args) > 3 && !forced:
		return command.ErrSyntax
	case shard.Stuck != "" && !forced:
		return fmt.Errorf("NOGOODSLAVE No suitable replica to promote, since %s. FORCE promotes one that may lack writes", shard.Stuck)
	case shard.Stuck == "" && (shard.Vacant || shard.Successor != ""):
		return errors.New("INPROG Failover already in progress")
	}
	nodes := slices.DeleteFunc(v.Replicas(shard.ID), func(node topology.Node) bool { return node.Priority == 0 })
	if shard.Vacant {
		nodes = append(nodes, v.PrimaryOf(shard.ID))
	}
	has := map[string]int64{}
	for _, node := range nodes {
		ctx, cancel := context.WithTimeout(n.running, n.fraction(4, time.Second))
		if hello, err := helloMethod.call(ctx, n.group.Load().member(node.ID), none{}); err == nil {
			has[node.ID] = shard.Shared(hello.Stream, hello.Offset)
		}
		cancel()
	}
	if nodes = slices.DeleteFunc(nodes, func(node topology.Node) bool { return !hasKey(has, node.ID) }); len(nodes) == 0 {
		return errors.New("NOGOODSLAVE No suitable replica to promote")
	}
	best := slices.MinFunc(nodes, func(a, b topology.Node) int {
		byPriority, byData := cmp.Compare(a.Priority, b.Priority), cmp.Compare(has[b.ID], has[a.ID])
		if forced {
			return cmp.Or(byData, byPriority)
		}
		return cmp.Or(byPriority, byData)
	})
	return n.change(call, topology.Nominate{Shard: shard.ID, Node: best.ID, Forced: forced})
}

func (n *Node) forgetFailed(call *command.Call) error {
	v := n.freshView()
	matches := func(shard string) bool { return glob.Match(call.Args[2], shard) }
	matched := slices.DeleteFunc(v.SortedShards(), func(shard topology.Shard) bool { return !matches(shard.ID) })
	for _, node := range v.SortedNodes() {
		if node.Failed && len(matched) > 0 && (node.Shard == "" || matches(node.Shard) && v.Shards[node.Shard].Primary != node.ID) {
			if err := n.propose(n.running, topology.Forget{Node: node.ID}); err != nil {
				return err
			}
		}
	}
	return call.Int(len(matched))
}

// A Watched is a primary of a Sentinel group, for INFO and ROLE.
type Watched struct {
	Name, Address       string
	Down                bool
	Replicas, Sentinels int
}

// Watched returns the primaries of the node's Sentinel group.
func (n *Node) Watched() (all []Watched) {
	v := n.view.Load()
	for _, shard := range v.SortedShards() {
		all = append(all, Watched{shard.ID, v.PrimaryOf(shard.ID).Address(), shard.Stuck != "", len(v.Replicas(shard.ID)), len(v.Sentinels())})
	}
	return all
}
