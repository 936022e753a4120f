//go:build long

package cluster_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// A memberRecord is a part of what a node has in member.json, which may be a little behind it.
type memberRecord struct {
	Self     string
	Unfit    bool
	Topology struct {
		Key        []byte
		KeyExposed bool
		Level      int
		Version    uint64
		Voters     []string
		Nodes      map[string]struct {
			Host, Shard string
			Failed      bool
		}
		Shards map[string]struct {
			Primary string
			Vacant  bool
			InSync  []string
		}
		Slots, Moves any
	}
}

func (n *node) recordPaths() []string {
	paths, _ := filepath.Glob(filepath.Join(n.storeDir(), "cluster*", "member.json")) // the pattern is sound
	return paths
}

func (n *node) recordPath() string {
	n.f.t.Helper()
	paths := n.recordPaths()
	if len(paths) != 1 {
		n.f.t.Fatalf("%s has the records %q", n.ip, paths)
	}
	return paths[0]
}

func readJSON(t *testing.T, path string, into any) {
	t.Helper()
	text, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(text, into)
	}
	if err != nil {
		t.Fatal(err)
	}
}

// record is empty if the node is in no group.
func (n *node) record() (r memberRecord) {
	n.f.t.Helper()
	if len(n.recordPaths()) > 0 {
		readJSON(n.f.t, n.recordPath(), &r)
	}
	return r
}

// awaitRecord waits until the node has written down a group of so many, at the latest level.
func (n *node) awaitRecord(nodes int) {
	n.f.t.Helper()
	testbed.Eventually(n.f.t, n.ip+" has written down its group", func() bool {
		t := n.record().Topology
		return len(t.Nodes) == nodes && t.Level > 0 && !t.KeyExposed
	})
}

// awaitRecords waits until every node has written down a group of the whole fleet.
func (f *fleet) awaitRecords() {
	f.t.Helper()
	for _, n := range f.nodes {
		n.awaitRecord(len(f.nodes))
	}
}

// copyOf returns a node that is yet to be started, with a copy of another's folder.
func (f *fleet) copyOf(original *node) *node {
	f.t.Helper()
	n := f.prepare(original.args...)
	if original.Process != nil {
		original.Pause()
		defer original.Resume()
	}
	f.mustRun("cp", "-a", original.storeDir(), n.storeDir())
	return n
}

func (n *node) storeDir() string { return filepath.Join(n.dir, "moonsett-data") }
