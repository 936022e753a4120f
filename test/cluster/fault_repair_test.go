//go:build long

package cluster_test

import (
	"fmt"
	"slices"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

func (n *node) isPrimary() bool { return n.do("ROLE").Fits(`["master" …`) }

func (tr *trial) shardOf(n *node) []*node {
	first := slices.Index(tr.data, n) / shardSize * shardSize
	return tr.data[first : first+shardSize]
}

// awaitWhole waits until the group has got over all faults, so that it can spare any one disk.
func (tr *trial) awaitWhole() {
	tr.t.Helper()
	deadline := time.Now().Add(testbed.Patience)
	for err := tr.checkWhole(); err != nil; err = tr.checkWhole() {
		if time.Now().After(deadline) {
			tr.t.Fatal("the group is not whole: ", err)
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func (tr *trial) checkWhole() error {
	voters := 5
	if tr.sentinels != nil {
		voters = len(tr.sentinels)
	}
	hosts := map[string]string{}
	for _, n := range tr.nodes {
		hosts[n.record().Self] = n.ip
	}
	for _, n := range tr.nodes {
		t := n.record().Topology
		if len(t.Nodes) != len(tr.nodes) || len(t.Voters) != voters {
			return fmt.Errorf("%s knows %d nodes and %d voters", n.ip, len(t.Nodes), len(t.Voters))
		}
		for id, member := range t.Nodes {
			if member.Failed || member.Host != hosts[id] {
				return fmt.Errorf("%s has %+v for %s, which is at %q", n.ip, member, id, hosts[id])
			}
		}
	}
	for shard := range slices.Chunk(tr.data, shardSize) {
		if !slices.ContainsFunc(shard, func(n *node) bool {
			return n.do("INFO", "replication").Fits(fmt.Sprintf(`…role:master…in_sync_replicas:%d\r…`, shardSize-1))
		}) {
			return fmt.Errorf("the shard of %s has no primary with all replicas in sync", shard[0].ip)
		}
	}
	return nil
}

// whileWhole calls crash at a moment when every write has a second copy. Without the setting, a
// primary might drop its replicas between the look and the crash.
func (tr *trial) whileWhole(crash func()) {
	tr.t.Helper()
	require := func(replicas string) {
		for _, n := range tr.data {
			if n.Process != nil {
				n.expect("+OK", "CONFIG", "SET", "min-replicas-to-write", replicas)
			}
		}
	}
	require("1")
	tr.awaitWhole()
	crash()
	require("0")
}

// compareCopies pauses writes until each replica has the same data as its primary. Clients would
// see a difference only if that replica were promoted before the key next changed.
func (tr *trial) compareCopies() {
	tr.t.Helper()
	tr.awaitWhole()
	for shard := range slices.Chunk(tr.data, shardSize) {
		testbed.Eventually(tr.t, "the shard of "+shard[0].ip+" has one digest", func() bool {
			digests := map[string]bool{}
			for _, n := range shard {
				// A replica that is paused would not catch up.
				if n.isPrimary() {
					n.expect("+OK", "CLIENT", "PAUSE", "1000", "WRITE")
				}
				digest := n.do("DEBUG", "DIGEST")
				if digest.Type != '+' {
					return false
				}
				digests[digest.Text] = true
			}
			return len(digests) == 1
		})
		for _, n := range shard {
			n.expect("+OK", "CLIENT", "UNPAUSE")
		}
	}
}

// forget removes the id that a node of a cluster has had, once a primary has been replaced.
func (tr *trial) forget(n *node, id string) {
	tr.t.Helper()
	tr.anyOf(without(tr.nodes, n)).await("+OK", "CLUSTER", "FORGET", id)
}

// rejoin brings a lone node back into its shard.
func (tr *trial) rejoin(n *node) {
	tr.t.Helper()
	peers := without(tr.shardOf(n), n)
	n.await("+OK", "CLUSTER", "MEET", tr.anyOf(peers).ip, port)
	testbed.Eventually(tr.t, n.ip+" is a replica again", func() bool {
		return slices.ContainsFunc(peers, func(peer *node) bool { return n.do("CLUSTER", "REPLICATE", peer.id()).Fits("+OK") })
	})
}
