package cluster

import (
	"errors"
	"fmt"
	"math"
	"net"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/txn/command"
)

// Family returns the commands of a cluster. It may be called before Open.
func (n *Node) Family() command.Family {
	const (
		reads   = command.Stale | command.Nondeterministic
		changes = command.Stale | command.Admin | command.Irreversible
		option  = command.Fast | command.Loading | command.Stale
	)
	subcommands := []*command.Command{
		{Name: "info", Arity: 2, Flags: reads, Run: n.info, Summary: "Says whether the cluster is serving, and counts its slots, nodes and voters."},
		{Name: "nodes", Arity: 2, Flags: reads, Run: n.nodes, Summary: "Describes each node on a line."},
		{Name: "slots", Arity: 2, Flags: reads, Run: n.slots, Summary: "Returns each range of slots with the nodes that serve it."},
		{Name: "shards", Arity: 2, Flags: reads, Run: n.shards, Summary: "Returns each shard's slots and nodes."},
		{Name: "myid", Arity: 2, Flags: reads, Run: n.myID, Summary: "Returns the node's id."},
		{Name: "myshardid", Arity: 2, Flags: reads, Run: n.myShardID, Summary: "Returns the id of the node's shard. From Redis 7.2."},
		{Name: "links", Arity: 2, Flags: reads, Run: n.describeLinks, Summary: "Describes each connection with another node."},
		{
			Name: "count-failure-reports", Arity: 3, Flags: reads | command.Admin, Run: n.countFailureReports,
			Syntax: "node", Summary: "Counts the other primaries that take a node to be down.",
		},
		{
			Name: "replicas", Arity: 3, Flags: reads | command.Admin, Run: n.replicas,
			Syntax: "node", Summary: "Describes the replicas of a primary.",
		},
		{Name: "slaves", Arity: 3, Flags: reads | command.Admin, Run: n.replicas, Syntax: "node", Summary: "Does the same as REPLICAS."},
		{Name: "keyslot", Arity: 3, Flags: reads, Run: keySlot, Syntax: "key", Summary: "Returns the slot of a key."},
		{
			Name: "countkeysinslot", Arity: 3, Flags: reads, Run: countKeysInSlot,
			Syntax: "slot", Summary: "Counts the keys that this node has in a slot.",
		},
		{Name: "getkeysinslot", Arity: 4, Flags: reads, Run: getKeysInSlot, Syntax: "slot count", Summary: "Returns some of the keys that this node has in a slot."},
		{
			Name: "meet", Arity: -4, Flags: changes, Run: n.meetCommand,
			Syntax: "host port [bus-port]", Summary: "Joins this node and another, of which one must be alone, and answers when that is done.",
		},
		{Name: "forget", Arity: 3, Flags: changes, Run: n.inGroupLock(n.forget), Syntax: "node", Summary: "Removes a node from the whole cluster."},
		{
			Name: "reset", Arity: -2, Flags: changes | command.NoScript | command.NoMulti, Run: n.resetCommand,
			Syntax: "[HARD | SOFT]", Summary: "Makes a node without keys, or a replica, an empty cluster of one. With HARD it gets a new id.",
		},
		{
			Name: "replicate", Arity: 3, Flags: changes, Run: n.inGroupLock(n.replicate),
			Syntax: "node", Summary: "Makes this node a replica of a primary.",
		},
		{
			Name: "failover", Arity: -2, Flags: changes, Run: n.inGroupLock(n.failover),
			Syntax: "[FORCE | TAKEOVER]", Summary: "Promotes this replica once it has caught up; with either option, whatever it lacks.",
		},
		{
			Name: "recover", Arity: 2, Flags: changes | command.NoScript | command.NoMulti, Run: n.recoverGroup,
			Summary: "Makes this node the only voter of a cluster that has lost most of them for good. Not in Redis.",
		},
		{
			Name: "addslots", Arity: -3, Flags: changes, Run: n.inGroupLock(withSlots(parseSlotList, n.addSlots)),
			Syntax: "slot [slot ...]", Summary: "Gives this node slots that have no owner.",
		},
		{
			Name: "addslotsrange", Arity: -4, Flags: changes, Run: n.inGroupLock(withSlots(parseSlotRanges, n.addSlots)),
			Syntax: "first last [first last ...]", Summary: "Gives this node ranges of slots that have no owner.",
		},
		{
			Name: "delslots", Arity: -3, Flags: changes, Run: n.inGroupLock(withSlots(parseSlotList, n.delSlots)),
			Syntax: "slot [slot ...]", Summary: "Leaves slots without an owner, in the whole cluster.",
		},
		{
			Name: "delslotsrange", Arity: -4, Flags: changes, Run: n.inGroupLock(withSlots(parseSlotRanges, n.delSlots)),
			Syntax: "first last [first last ...]", Summary: "Takes ranges of slots away from their owners.",
		},
		{Name: "flushslots", Arity: 2, Flags: changes, Run: n.inGroupLock(n.flushSlots), Summary: "Takes all slots away from this node, which must have no keys."},
		{
			Name: "setslot", Arity: -4, Flags: changes, Run: n.inGroupLock(n.setSlot),
			Syntax: "slot IMPORTING node | MIGRATING node | NODE node | STABLE", Summary: "Takes a step in moving a slot.",
		},
		{
			Name: "set-config-epoch", Arity: 3, Flags: changes, Run: n.inGroupLock(n.setEpoch),
			Syntax: "epoch", Summary: "Gives a new node its epoch.",
		},
		{Name: "bumpepoch", Arity: 2, Flags: changes, Run: n.inGroupLock(n.bumpEpoch), Summary: "Makes this node's epoch the highest."},
		{Name: "saveconfig", Arity: 2, Flags: changes, Run: n.inGroupLock(n.saveConfig), Summary: "Writes cluster-config-file now."},
	}
	options := []*command.Command{
		{
			Name: "asking", Arity: 1, Flags: command.Fast | command.KeepsAsking, Run: asking,
			Summary: "Lets the next command use a slot that is being imported.",
		},
		{Name: "readonly", Arity: 1, Flags: option, Run: setReadOnly(true), Summary: "Lets the connection read from a replica."},
		{Name: "readwrite", Arity: 1, Flags: option, Run: setReadOnly(false), Summary: "Cancels READONLY."},
	}
	for _, cmd := range options {
		cmd.Categories, cmd.Run = command.CatConnection, inCluster(cmd.Run)
	}
	for _, cmd := range subcommands {
		cmd.Run = inCluster(cmd.Run)
	}
	return command.Family{Name: "cluster", Commands: append(options, &command.Command{
		Name: "cluster", Arity: -2, Summary: "Describes and changes the cluster.", Subcommands: subcommands,
	})}
}

func inCluster(run command.Handler) command.Handler {
	return func(call *command.Call) error {
		if !call.Config.ClusterEnabled {
			return errors.New("ERR This instance has cluster support disabled")
		}
		return run(call)
	}
}

// inGroupLock keeps the node from moving to another group while a command runs.
func (n *Node) inGroupLock(run command.Handler) command.Handler {
	return func(call *command.Call) error {
		// Whoever holds joining may be waiting for a slot, so a call that has them all must not wait.
		if !call.Tx.HoldsAll() {
			n.joining.RLock()
		} else if !n.joining.TryRLock() {
			return errBusyJoining
		}
		defer n.joining.RUnlock()
		if n.group.Load() == nil {
			return errNoLeader
		}
		return run(call)
	}
}

// proposeAndReply has the group make a change, and replies OK.
func (n *Node) proposeAndReply(call *command.Call, change topology.Change) error {
	return okUnless(call, n.propose(n.running, change))
}

// freshView returns the latest view that can be had quickly. Tools change the cluster
// through one node, and at once look through another.
func (n *Node) freshView() *view {
	if g := n.group.Load(); g != nil {
		_ = g.refresh() // without a leader, there is nothing newer
	}
	return n.view.Load()
}

// CatchUp tries to learn a version of the topology that another node has.
func (n *Node) CatchUp(version uint64) {
	if n.view.Load().Version < version {
		n.freshView()
	}
}

// viewWith returns a view that has a node, if that is a member.
func (n *Node) viewWith(node string) *view {
	if v := n.view.Load(); v.Has(node) {
		return v
	}
	return n.freshView()
}

// asking answers ASKING, which lasts for the next request, or for the transaction that this begins.
func asking(call *command.Call) error {
	call.Session.Route.Asking = true
	return call.OK()
}

func setReadOnly(set bool) command.Handler {
	return func(call *command.Call) error {
		call.Session.Route.ReadOnly = set
		return call.OK()
	}
}

func (n *Node) meetCommand(call *command.Call) error {
	if len(call.Args) > 5 {
		return call.SubcommandError()
	}
	host, port := call.Args[2], call.Args[3]
	for i, arg := range call.Args[3:] {
		if _, err := command.ParseIntIn(arg, 0, math.MaxUint16); err != nil {
			return fmt.Errorf("ERR Invalid TCP %s port specified: %s", [...]string{"base", "bus"}[i], command.Excerpt(arg))
		}
	}
	if !config.IsHost(host) {
		return fmt.Errorf("ERR Invalid node address specified: %s:%s", command.Excerpt(host), port)
	}
	return okUnless(call, n.meet(net.JoinHostPort(host, port)))
}

func (n *Node) forget(call *command.Call) error {
	id := call.Args[2]
	v := n.freshView()
	switch id {
	case v.self.ID:
		return errors.New("ERR I tried hard but I can't forget myself...")
	case v.shard.Primary:
		return errors.New("ERR Can't forget my master!")
	}
	return n.proposeAndReply(call, topology.Forget{Node: id, Floor: floorOfLost(n.view.Load().Topology)})
}

func (n *Node) resetCommand(call *command.Call) error {
	mode := "SOFT"
	if len(call.Args) == 3 {
		mode = command.Keyword(call.Args[2])
	}
	switch {
	case len(call.Args) > 3:
		return call.SubcommandError()
	case mode != "SOFT" && mode != "HARD":
		return command.ErrSyntax
	case n.view.Load().isPrimary() && n.host.HasKeys():
		return errors.New("ERR CLUSTER RESET can't be called with master nodes containing keys")
	}
	wasPrimary := n.view.Load().isPrimary()
	if err := n.reset(mode == "HARD"); err != nil {
		return err
	}
	t, err := n.awaitTerm()
	if err != nil || wasPrimary {
		return okUnless(call, err)
	}
	// A replica's keys are only copies.
	tx := n.txns.NewTx()
	tx.DeclareAll()
	return okUnless(call, tx.Run(func() error {
		if !t.serves() {
			return errDown
		}
		tx.DB(0).Flush()
		tx.Propagate(0, []string{"FLUSHDB"})
		return nil
	}))
}

// okUnless replies OK unless there is an error.
func okUnless(call *command.Call, err error) error {
	if err != nil {
		return err
	}
	return call.OK()
}

func (n *Node) replicate(call *command.Call) error {
	v := n.view.Load()
	if v.isPrimary() && n.host.HasKeys() {
		return topology.ErrNotEmpty
	}
	return n.proposeAndReply(call, topology.Replicate{Node: v.self.ID, Primary: call.Args[2]})
}

func (n *Node) failover(call *command.Call) error {
	forced := len(call.Args) == 3
	if len(call.Args) > 3 {
		return call.SubcommandError()
	} else if forced && command.Keyword(call.Args[2]) != "FORCE" && command.Keyword(call.Args[2]) != "TAKEOVER" {
		return command.ErrSyntax
	}
	v := n.freshView()
	if v.isPrimary() && (!forced || v.shard.Stuck == "") {
		return errors.New("ERR You should send CLUSTER FAILOVER to a replica")
	}
	return n.proposeAndReply(call, topology.Nominate{Shard: v.shard.ID, Node: v.self.ID, Forced: forced})
}

func (n *Node) setEpoch(call *command.Call) error {
	epoch, err := command.ParseInt(call.Args[2])
	if err != nil {
		return err
	} else if epoch < 0 {
		return fmt.Errorf("ERR Invalid config epoch specified: %d", epoch)
	}
	return n.proposeAndReply(call, topology.SetEpoch{Shard: n.view.Load().shard.ID, Epoch: uint64(epoch)})
}

func (n *Node) bumpEpoch(call *command.Call) error {
	before := n.view.Load().shard
	if err := n.propose(n.running, topology.SetEpoch{Shard: before.ID, Bump: true}); err != nil {
		return err
	}
	if epoch := n.view.Load().shard.Epoch; epoch != before.Epoch {
		call.Reply.Status(fmt.Sprint("BUMPED ", epoch))
	} else {
		call.Reply.Status(fmt.Sprint("STILL ", epoch))
	}
	return nil
}

func (n *Node) saveConfig(call *command.Call) error {
	if err := n.saveFiles(n.view.Load()); err != nil {
		return fmt.Errorf("ERR error saving the cluster node config: %w", err)
	}
	return call.OK()
}
