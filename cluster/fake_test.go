package cluster

import (
	"context"
	"log/slog"
	"net"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/txn"
)

// A fakeHost is a server without data, which can reach no other. It does not know its own
// address, so it starts no gossip.
type fakeHost struct {
	Host
	cfg *config.Config
}

func (h fakeHost) Settings() *config.Config                     { return h.cfg }
func (fakeHost) Port(context.Context) (int, error)              { return 7000, nil }
func (fakeHost) Dial(context.Context, string) (net.Conn, error) { return nil, syscall.ECONNREFUSED }
func (fakeHost) Holds() string                                  { return "" }

// fakeReplication takes any role, and has no replicas.
type fakeReplication struct{ Replication }

func (fakeReplication) StandBy(*txn.Tx)                          {}
func (fakeReplication) Lead(*txn.Tx, string, []string)           {}
func (fakeReplication) DropMembers([]string)                     {}
func (fakeReplication) Require(string, []string)                 {}
func (fakeReplication) Position() (string, int64)                { return "", 0 }
func (fakeReplication) MemberOffsets() (int64, map[string]int64) { return 0, nil }
func (fakeReplication) Unconfirmed() bool                        { return false }

const nodeTimeout = 10 * time.Second

func clusterConfig() *config.Config {
	cfg := config.Default()
	cfg.ClusterEnabled = true
	cfg.ClusterNodeTimeout = int(nodeTimeout.Milliseconds())
	cfg.Bind = nil
	return cfg
}

// openNode opens a node in a folder of its own, unless cfg has been given one by an earlier call.
func openNode(t *testing.T, cfg *config.Config) *Node {
	t.Helper()
	if !filepath.IsAbs(cfg.Dir) {
		cfg.Dir = t.TempDir()
	}
	n := new(Node)
	t.Cleanup(func() { _ = n.Close() }) // the test may have closed it
	must(t, n.Open(fakeHost{cfg: cfg}, fakeReplication{}, txn.NewManager(keyspace.New(1), nil), slog.New(slog.DiscardHandler)))
	return n
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// nodeIn returns a node that is not running, with the view of a member in good standing: it has
// just heard from the leader, and has a new lease if it is a primary.
func nodeIn(top *topology.Topology, self string) (*Node, *config.Config) {
	cfg := clusterConfig()
	n := &Node{host: fakeHost{cfg: cfg}, txns: txn.NewManager(keyspace.New(1), nil), bootID: "boot"}
	n.enterGroup(self, top, true)
	n.moves.begin(&view{Topology: new(topology.Topology)})
	n.editView(func(v *view) {
		v.demoted = !v.isPrimary()
		v.led = v.shard.Stream()
		v.ready = v.led
		v.leased = v.led
		v.leaseStart = time.Now()
		v.leaseLength = leaseFor(nodeTimeout)
	})
	return n, cfg
}

// threeShards has the primaries a, b and c, of the shards A, B and C, and a's replica r. A owns all slots.
func threeShards() *topology.Topology {
	top := &topology.Topology{
		Nodes:  map[string]topology.Node{},
		Shards: map[string]topology.Shard{},
		Slots:  topology.Slots{{Range: topology.Range{Last: slot.Count - 1}, Shard: "A"}},
		Moves:  map[slot.Slot]topology.Move{},
	}
	for id, shard := range map[string]string{"a": "A", "b": "B", "c": "C", "r": "A"} {
		top.Nodes[id] = topology.Node{ID: id, Shard: shard, Profile: topology.Profile{Host: id, Port: 7000, Timeout: nodeTimeout}}
		if id != "r" {
			top.Shards[shard] = topology.Shard{ID: shard, Primary: id, Boot: "boot", Lineage: []topology.TermRecord{{Stream: "of " + id, Node: id}}}
		}
	}
	return top
}
