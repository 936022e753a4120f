package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/txn/command"
)

// visibleTopology returns the topology as clients should see it. A forgotten node sees only itself.
func (n *Node) visibleTopology(v *view) *topology.Topology {
	if v.isMember() && v.self.Port != 0 && len(v.Nodes) > 1 {
		return v.Topology
	}
	// A new node's entry may not have its address yet.
	self := v.self
	self.Profile = n.profile(v)
	if !v.isMember() {
		return topology.New(v.ID, nil, self, false)
	}
	t := *v.Topology
	t.Nodes = maps.Clone(t.Nodes)
	t.Nodes[self.ID] = self
	return &t
}

func (n *Node) isSuspect(node topology.Node) bool {
	g := n.group.Load()
	return g != nil && !node.Failed && g.gossip.Status(node.ID).Down
}

func (n *Node) myID(call *command.Call) error { return call.Bulk(n.view.Load().self.ID) }

func (n *Node) myShardID(call *command.Call) error {
	v := n.view.Load()
	return call.Bulk(n.visibleTopology(v).Nodes[v.self.ID].Shard)
}

// describeLinks answers CLUSTER LINKS. Buffer sizes are zero, since a call is written straight to its socket.
func (n *Node) describeLinks(call *command.Call) error {
	var conns []*memberConn
	if g := n.group.Load(); g != nil {
		conns = slices.DeleteFunc(g.conns.all(), func(c *memberConn) bool { return c.node == "" || c.node == g.self })
	}
	slices.SortFunc(conns, func(a, b *memberConn) int { return cmp.Or(cmp.Compare(a.node, b.node), a.opened.Compare(b.opened)) })
	call.Reply.Array(len(conns))
	for _, c := range conns {
		direction := "from"
		if c.outgoing {
			direction = "to"
		}
		writeFields(call.Reply, "direction", direction, "node", c.node, "create-time", c.opened.UnixMilli(), "events", "r",
			"send-buffer-allocated", int64(0), "send-buffer-used", int64(0))
	}
	return nil
}

// countFailureReports answers CLUSTER COUNT-FAILURE-REPORTS. Only the leader decides that a node has
// failed, so either all other live primaries report it or none does.
func (n *Node) countFailureReports(call *command.Call) error {
	v, id := n.freshView(), call.Args[2]
	if !v.Has(id) {
		return topology.UnknownNode(id)
	}
	reports := 0
	for _, shard := range v.Shards {
		if primary := v.Nodes[shard.Primary]; v.Nodes[id].Failed && !primary.Failed && primary.ID != v.self.ID {
			reports++
		}
	}
	return call.Int(reports)
}

func (n *Node) info(call *command.Call) error {
	v := n.freshView()
	t := n.visibleTopology(v)
	var assigned, suspect, failed int
	owners := map[string]bool{}
	for _, run := range t.Slots {
		owners[run.Shard] = true
		assigned += run.Len()
		if t.Shards[run.Shard].Stuck != "" {
			failed += run.Len()
		} else if n.isSuspect(t.PrimaryOf(run.Shard)) {
			suspect += run.Len()
		}
	}
	var text strings.Builder
	add := func(name string, value any) { fmt.Fprintf(&text, "cluster_%s:%v\r\n", name, value) }
	why := n.Ready()
	if why == nil || !call.Config.ClusterRequireFullCoverage && v.hasLeader() && v.shard.Stuck != "" {
		add("state", "ok")
	} else {
		add("state", "fail")
	}
	add("slots_assigned", assigned)
	add("slots_ok", assigned-suspect-failed)
	add("slots_pfail", suspect)
	add("slots_fail", failed)
	add("known_nodes", len(t.Nodes))
	add("size", len(owners))
	add("current_epoch", t.Epoch)
	add("my_epoch", v.shard.Epoch)
	add("voters", strings.Join(t.Voters, ","))
	add("leader", n.leaderID())
	add("level", t.Level)
	add("in_sync", strings.Join(v.shard.InSync, ","))
	if why != nil {
		add("problem", why)
	}
	call.Reply.Verbatim("txt", text.String())
	return nil
}

func (n *Node) leaderID() (id string) {
	if g := n.group.Load(); g != nil {
		id, _ = g.knownLeader.get()
	}
	return id
}

func (n *Node) nodes(call *command.Call) error {
	call.Reply.Verbatim("txt", n.describeNodes(n.freshView()))
	return nil
}

func (n *Node) describeNodes(v *view) string {
	var text strings.Builder
	t := n.visibleTopology(v)
	for _, node := range t.SortedNodes() {
		text.WriteString(n.describeNode(t, node, node.ID == v.self.ID) + "\n")
	}
	return text.String()
}

// describeNode returns a line of CLUSTER NODES. Nodes do not ping each other, so its two
// times are zero.
func (n *Node) describeNode(t *topology.Topology, node topology.Node, self bool) string {
	shard := t.Shards[node.Shard]
	address := fmt.Sprintf("%s:%d@%d", node.Host, node.Port, node.BusPort)
	flags := "master"
	primary := "-"
	link := "connected"
	if node.Hostname != "" {
		address += "," + node.Hostname
	}
	if shard.Primary != node.ID {
		flags, primary = "slave", shard.Primary
	}
	switch {
	case self:
		flags = "myself," + flags
	case node.Failed:
		flags, link = flags+",fail", "disconnected"
	case n.isSuspect(node):
		flags += ",fail?"
	}
	if node.Priority == 0 {
		flags += ",nofailover"
	}
	words := []string{node.ID, address, flags, primary, "0", "0", fmt.Sprint(shard.Epoch), link}
	if shard.Primary == node.ID {
		for _, r := range t.Slots.Of(shard.ID) {
			words = append(words, r.String())
		}
		if self {
			words = append(words, moveStates(t, shard.ID)...)
			expected := n.moves.stillExpected(n.view.Load())
			for _, s := range slices.Sorted(maps.Keys(expected)) {
				words = append(words, importingState(t, s, expected[s], shard.ID))
			}
		}
	}
	return strings.Join(words, " ")
}

func moveStates(t *topology.Topology, shard string) (words []string) {
	for _, s := range slices.Sorted(maps.Keys(t.Moves)) {
		move, owner := t.Moves[s], t.Slots.Owner(s)
		if importer, imports := move.Importer(shard); imports {
			words = append(words, importingState(t, s, importer.From, shard))
		} else if owner == shard && move.Target != "" {
			words = append(words, fmt.Sprintf("[%d->-%s]", s, t.Shards[move.Target].Primary))
		}
	}
	return words
}

// importingState returns a slot's IMPORTING state as CLUSTER NODES shows it. It names a node that
// tools know, even if the source is gone.
func importingState(t *topology.Topology, s slot.Slot, from, to string) string {
	return fmt.Sprintf("[%d-<-%s]", s, cmp.Or(t.Shards[from].Primary, t.Shards[t.Slots.Owner(s)].Primary, t.Shards[to].Primary))
}

func (n *Node) replicas(call *command.Call) error {
	v, id := n.freshView(), call.Args[2]
	t := n.visibleTopology(v)
	if !t.Has(id) {
		return topology.UnknownNode(id)
	} else if t.ShardOf(id).Primary != id {
		return errors.New("ERR The specified node is not a master")
	}
	var lines []string
	for _, node := range t.Replicas(t.Nodes[id].Shard) {
		lines = append(lines, n.describeNode(t, node, node.ID == v.self.ID))
	}
	return call.Strings(lines)
}

func (n *Node) slots(call *command.Call) error {
	t, w := n.visibleTopology(n.view.Load()), call.Reply
	serving := map[string][]topology.Node{}
	for id := range t.Shards {
		replicas := slices.DeleteFunc(t.Replicas(id), func(node topology.Node) bool { return node.Failed })
		serving[id] = slices.Insert(replicas, 0, t.PrimaryOf(id))
	}
	w.Array(len(t.Slots))
	for _, run := range t.Slots {
		w.Array(2 + len(serving[run.Shard]))
		w.Int(int64(run.First))
		w.Int(int64(run.Last))
		for _, node := range serving[run.Shard] {
			n.writeSlotNode(w, node)
		}
	}
	return nil
}

func (n *Node) writeSlotNode(w resp.Writer, node topology.Node) {
	w.Array(4)
	endpoint, known := n.endpoint(node)
	if known {
		w.Bulk(endpoint)
	} else {
		w.Null()
	}
	w.Int(int64(node.Port))
	w.Bulk(node.ID)
	var others []any
	if !known || endpoint != node.Host {
		others = append(others, "ip", node.Host)
	}
	if node.Hostname != "" && endpoint != node.Hostname {
		others = append(others, "hostname", node.Hostname)
	}
	writeFields(w, others...)
}

// writeFields writes a map, given names and their strings or numbers.
func writeFields(w resp.Writer, pairs ...any) {
	w.Map(len(pairs) / 2)
	for _, item := range pairs {
		if number, ok := item.(int64); ok {
			w.Int(number)
		} else {
			w.Bulk(fmt.Sprint(item))
		}
	}
}

func (n *Node) shards(call *command.Call) error {
	v, w := n.view.Load(), call.Reply
	t := n.visibleTopology(v)
	w.Array(len(t.Shards))
	for _, shard := range t.SortedShards() {
		ranges, nodes := t.Slots.Of(shard.ID), slices.Insert(t.Replicas(shard.ID), 0, t.PrimaryOf(shard.ID))
		w.Map(2)
		w.Bulk("slots")
		w.Array(2 * len(ranges))
		for _, r := range ranges {
			w.Int(int64(r.First))
			w.Int(int64(r.Last))
		}
		w.Bulk("nodes")
		w.Array(len(nodes))
		for _, node := range nodes {
			n.writeShardNode(call, node, node.ID == shard.Primary, node.ID == v.self.ID)
		}
	}
	return nil
}

// writeShardNode writes a node's entry in CLUSTER SHARDS. Another node's offset is zero, since only
// the leader hears it.
func (n *Node) writeShardNode(call *command.Call, node topology.Node, primary, self bool) {
	port := "port"
	role := "replica"
	health := "online"
	offset := int64(0)
	if call.Config.TLSCluster {
		port = "tls-port"
	}
	if primary {
		role = "master"
	}
	if self {
		_, offset = n.replication.Position()
	} else if node.Failed {
		health = "fail"
	}
	endpoint, _ := n.endpoint(node)
	fields := []any{"id", node.ID, port, int64(node.Port), "ip", node.Host, "endpoint", endpoint}
	if node.Hostname != "" {
		fields = append(fields, "hostname", node.Hostname)
	}
	writeFields(call.Reply, append(fields, "role", role, "replication-offset", offset, "health", health)...)
}
