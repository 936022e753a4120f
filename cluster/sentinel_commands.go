package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/glob"
	"github.com/moonsett/moonsett/txn/command"
)

// SentinelFamily returns the commands of a Sentinel group. It may be called before Open.
func (n *Node) SentinelFamily() command.Family {
	const (
		reads   = command.Admin | command.NoScript | command.Stale | command.AllowBusy
		changes = reads | command.Irreversible
		sets    = changes | command.NoMulti
	)
	subcommands := []*command.Command{
		{
			Name: "get-master-addr-by-name", Arity: 3, Flags: reads, Run: n.primaryAddress,
			Syntax: "name", Summary: "Returns the host and port of a primary.",
		},
		{Name: "masters", Arity: 2, Flags: reads, Run: n.describePrimaries, Summary: "Describes every primary."},
		{Name: "master", Arity: 3, Flags: reads, Run: n.describing(n.describePrimary), Syntax: "name", Summary: "Describes one primary."},
		{Name: "replicas", Arity: 3, Flags: reads, Run: n.describing(n.describeReplicas), Syntax: "name", Summary: "Describes the replicas of a primary."},
		{Name: "slaves", Arity: 3, Flags: reads, Run: n.describing(n.describeReplicas), Syntax: "name", Summary: "Does the same as REPLICAS."},
		{Name: "sentinels", Arity: 3, Flags: reads, Run: n.describing(n.describeSentinels), Syntax: "name", Summary: "Describes the other sentinels."},
		{Name: "myid", Arity: 2, Flags: reads, Run: n.myID, Summary: "Returns this member's id."},
		{
			Name: "ckquorum", Arity: 3, Flags: reads, Run: n.onShard(n.checkSentinels),
			Syntax: "name", Summary: "Says whether a failover would be possible now.",
		},
		{
			Name: "failover", Arity: -3, Flags: changes, Run: n.inGroupLock(n.onShard(n.sentinelFailover)),
			Syntax: "name [FORCE]", Summary: "Promotes a replica once it has caught up; with FORCE, the best that is up, whatever it lacks.",
		},
		{
			Name: "reset", Arity: 3, Flags: changes, Run: n.inGroupLock(n.forgetFailed),
			Syntax: "pattern", Summary: "Forgets the failed replicas of the primaries that match, and the failed sentinels.",
		},
		{
			Name: "monitor", Arity: 6, Flags: sets, Run: n.asSentinel(n.addMonitor),
			Syntax: "name host port quorum", Summary: "Has this sentinel watch a primary.",
		},
		{
			Name: "set", Arity: -5, Flags: sets, Run: n.asSentinel(n.setMonitor), Redact: redactPasswords,
			Syntax: "name option value [option value ...]", Summary: "Changes how a primary is watched.",
		},
		{
			Name: "remove", Arity: 3, Flags: sets, Run: n.asSentinel(n.removeMonitor),
			Syntax: "name", Summary: "Has this sentinel watch a primary no longer. The servers go on as they are.",
		},
		{
			Name: "config", Arity: -3, Flags: sets, Run: n.asSentinel(n.configureSentinel), Redact: redactPasswords,
			Syntax: "GET pattern | SET option value", Summary: "Shows or changes this sentinel's own options.",
		},
		{Name: "flushconfig", Arity: 2, Flags: sets, Run: n.asSentinel(n.flushOptions), Summary: "Saves what commands have set again."},
		{
			Name: "info-cache", Arity: -2, Flags: reads | command.NoMulti, Run: n.serversInfo,
			Syntax: "[name ...]", Summary: "Returns the INFO of primaries and their replicas.",
		},
		{
			Name: "is-master-down-by-addr", Arity: 6, Flags: reads, Run: n.isPrimaryDown,
			Syntax: "host port epoch runid", Summary: "Says whether a primary is down. It never gives a vote.",
		},
		{Name: "pending-scripts", Arity: 2, Flags: reads, Run: n.sentinel.scripts.PendingScripts, Summary: "Lists the scripts that run, or wait to."},
		{
			Name: "recover", Arity: 2, Flags: sets, Run: n.recoverGroup,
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
		{
			Name: "sentinel", Arity: -2, Flags: command.OnSentinel | command.AsksSentinel, Subcommands: subcommands,
			Summary: "Describes and changes a Sentinel group.",
		},
	}}
}

var errNoSuchPrimary = errors.New("ERR No such master with that name")

// asSentinel refuses a command on a member that only holds data.
func (n *Node) asSentinel(run command.Handler) command.Handler {
	return func(call *command.Call) error {
		if !n.sentinel.active {
			return errors.New("ERR This server is not a sentinel: that needs --sentinel, or a sentinel monitor line")
		}
		return run(call)
	}
}

// primaryNames returns the primaries that the node answers for: a sentinel's monitors, or all that another member knows.
func (n *Node) primaryNames(v *view) (names []string) {
	if !n.sentinel.active {
		return slices.Sorted(maps.Keys(v.Shards))
	}
	for _, m := range n.monitors() {
		names = append(names, m.Name)
	}
	return names
}

// shardNamed returns the shard of a primary, and waits a little for one that is being enrolled.
func (n *Node) shardNamed(name string) (*view, topology.Shard, error) {
	ctx, cancel := context.WithTimeout(n.running, SettleTime)
	defer cancel()
	for v := n.freshView(); ; v = n.view.Load() {
		shard, known := v.Shards[name]
		why := n.watchError(name)
		switch starting := !v.confirmed && time.Since(n.started) < SettleTime; {
		case !slices.Contains(n.primaryNames(v), name):
			return v, shard, errNoSuchPrimary
		case known && !starting:
			return v, shard, nil
		case why != nil && !known:
			return v, shard, fmt.Errorf("ERR Can't watch %s: %w", name, why)
		case !known && !starting && !v.hasLeader() && !v.isLone():
			return v, shard, v.noQuorumError()
		case !wakeup.Sleep(ctx, pollInterval, v.changed):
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

func (v *view) noQuorumError() error {
	if !v.isMember() {
		return errors.New("NOQUORUM This sentinel has been forgotten, and is asking to join again")
	}
	return fmt.Errorf("NOQUORUM This sentinel cannot reach a majority of the voters: %w", v.noLeaderError())
}

func (n *Node) primaryAddress(call *command.Call) error {
	ctx, cancel := context.WithTimeout(n.running, SettleTime)
	defer cancel()
	v, shard, err := n.shardNamed(call.Args[2])
	// A client that has just been dismissed must not be sent back.
	for err == nil && v.hasLeader() && n.isChanging(v, shard) && wakeup.Sleep(ctx, maxObservationAge, v.changed) {
		v, shard, err = n.shardNamed(call.Args[2])
	}
	switch {
	case errors.Is(err, errNoSuchPrimary):
		call.Reply.NullArray()
		return nil
	case err != nil:
		return err
	case !v.hasLeader():
		// The client then asks another sentinel, whose answer may be newer.
		return v.noQuorumError()
	case n.sentinel.observations.get(shard.Primary).displaced:
		return fmt.Errorf("MASTERDOWN Another server has the address of the primary, and no replica has been promoted yet. See SENTINEL MASTER %s", shard.ID)
	}
	primary := n.instanceOf(v.PrimaryOf(shard.ID))
	return call.Strings([]string{primary.Host, primary.Port})
}

// isChanging reports whether a shard is about to have another primary.
func (n *Node) isChanging(v *view, shard topology.Shard) bool {
	n.observeBriefly(v.PrimaryOf(shard.ID))
	return shard.Stuck == "" && (shard.Vacant || shard.Successor != "" || n.sentinel.observations.get(shard.Primary).displaced)
}

func (n *Node) isPrimaryDown(call *command.Call) error {
	for _, number := range call.Args[3:5] {
		if _, err := command.ParseInt(number); err != nil {
			return err
		}
	}
	v := n.freshView()
	address := net.JoinHostPort(call.Args[2], call.Args[3])
	down := int64(0)
	for _, name := range n.primaryNames(v) {
		if p := n.snapshotOf(v, name).Primary; p.Down && (address == p.Address || address == p.Name()) {
			down = 1
		}
	}
	call.Reply.Array(3)
	call.Reply.Int(down)
	call.Reply.Bulk("*")
	call.Reply.Int(0)
	return nil
}

func (n *Node) checkSentinels(call *command.Call, v *view, shard topology.Shard) error {
	usable := 0
	for _, hello := range n.helloAll(v.Sentinels()) {
		if hello.watches(shard.ID) {
			usable++
		}
	}
	var lacks []string
	if usable < shard.Watch.Quorum {
		lacks = append(lacks, "Not enough available Sentinels to reach the specified quorum for this master. Start more, or lower it with SENTINEL SET")
	}
	if g := n.group.Load(); !v.hasLeader() || g == nil || 2*g.liveVoters() <= len(v.Voters) {
		lacks = append(lacks, "Not enough available Sentinels to reach the majority and authorize a failover. "+
			"Start the voters that are down, or if they are lost for good, use SENTINEL RECOVER")
	}
	if len(lacks) > 0 {
		return fmt.Errorf("NOQUORUM %d usable Sentinels. %s", usable, strings.Join(lacks, ". "))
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
	for id, hello := range n.helloAll(nodes) {
		has[id] = shard.Shared(hello.Stream, hello.Offset)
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
	return n.proposeAndReply(call, topology.Nominate{Shard: shard.ID, Node: best.ID, Forced: forced})
}

func (n *Node) forgetFailed(call *command.Call) error {
	v := n.freshView()
	matched := slices.DeleteFunc(n.primaryNames(v), func(name string) bool { return !glob.Match(call.Args[2], name) })
	for _, node := range v.SortedNodes() {
		isReplica := slices.Contains(matched, node.Shard) && v.Shards[node.Shard].Primary != node.ID
		if node.Failed && len(matched) > 0 && (node.Shard == "" || isReplica) {
			if err := n.propose(n.running, topology.Forget{Node: node.ID}); err != nil {
				return err
			}
		}
	}
	for _, name := range matched {
		n.emitReset(name)
	}
	return call.Int(len(matched))
}
