//go:build long

package cluster_test

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/test/testbed"
)

func TestAPasswordIsRolledOneNodeAtATime(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient, syncAck...)
	nodes := f.addAll(3, "--requirepass", "old", "--masterauth", "old")
	for _, n := range nodes {
		n.password = "old"
	}
	f.join(nodes, 3)
	nodes[0].expect("+OK", "SET", "k", "kept")
	for _, n := range nodes {
		n.stop()
		n.args, n.password = []string{"--requirepass", "new", "--masterauth", "new"}, "new"
		n.start().healthy()
		primary := primaryAmong("probe", nodes...)
		primary.inSync(2)
		primary.expect(`"kept"`, "GET", "k")
	}
}

// eavesdrop passes connections on to a node, and yields the two requests of each handshake.
func eavesdrop(t *testing.T, at string, to *node) <-chan [2][]string {
	t.Helper()
	l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", at)
	if err != nil {
		t.Fatal(err)
	}
	heard := make(chan [2][]string, 1)
	background(t, 1, func(ctx context.Context, _ int) {
		defer context.AfterFunc(ctx, func() { _ = l.Close() })() // only a second Close fails
		for from, err := l.Accept(); err == nil; from, err = l.Accept() {
			if onward, err := testbed.Connect(to.addr()); err == nil {
				go func() { _, _ = io.Copy(from, onward) }() // it ends with either
				var requests [2][]string
				in := resp.NewReader(bufio.NewReader(io.TeeReader(from, onward)))
				for i := range requests {
					args, _ := in.Next(resp.Limits{Bulk: 1 << 20, Request: 1 << 20}) // a failure leaves none
					for _, arg := range args {
						requests[i] = append(requests[i], strings.Clone(arg))
					}
				}
				if len(heard) == 0 && slices.Contains(requests[1], "PROVE") {
					heard <- requests
				}
				onward.Close()
			}
			from.Close()
		}
	})
	return heard
}

func TestAProofCannotBeReplayed(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	nodes := f.form(1, 2)[0]
	saveAll(nodes)
	heard := eavesdrop(t, net.JoinHostPort(f.prefix+"99", port), nodes[0])
	nodes[1].do("CLUSTER", "MEET", f.prefix+"99", port)
	requests := <-heard

	c := nodes[0].dial()
	c.Expect("-ERR A proof needs a challenge", requests[1]...)
	c.Expect(`+{"Node":…`, requests[0]...)
	c.Expect("-ERR This is not that node…", requests[1]...)
	c.Expect("-ERR A proof needs a challenge", requests[1]...)
	for _, nonsense := range []string{"", "{", "[]", "null", `{"Claim":"e30="}`} {
		c.Do(requests[0]...)
		if reply := c.Do("MOONSETT", "PROVE", nonsense); reply.Type != '-' && !strings.Contains(reply.Text, "Claim") {
			t.Errorf("the proof %q gets %s", nonsense, reply)
		}
		c.Expect("+PONG", "PING") // it is still a mere client
	}
	c.Expect("-ERR The replica has not proved…", "REPLCONF", "MOONSETT-MEMBER", nodes[1].id())
}

func TestAForgottenNodeCanNoLongerActAsAMember(t *testing.T) {
	t.Parallel()
	f := newCluster(t, patient)
	nodes := f.form(1, 4)[0]
	primary, away, gone := nodes[0], nodes[2], nodes[3]
	saveAll(nodes)
	id, key := gone.id(), gone.record().Topology.Key
	gone.kill()
	primary.expect("+OK", "CLUSTER", "FORGET", id)
	testbed.Eventually(t, "another has its vote", func() bool { return len(primary.voters()) == 3 })
	away.kill()
	primary.awaitRecord(3)
	if bytes.Equal(primary.record().Topology.Key, key) {
		t.Error("the group keeps the key that the forgotten node has")
	}

	// It does not help to claim to have joined later, or to be another.
	for _, disguise := range []func(record, topology map[string]any){
		func(_, topology map[string]any) { topology["Version"] = 1_000_000 },
		func(record, _ map[string]any) { record["Self"] = away.record().Self },
	} {
		impostor := f.copyOf(gone)
		var record map[string]any
		readJSON(t, impostor.recordPath(), &record)
		topology, _ := record["Topology"].(map[string]any)
		disguise(record, topology)
		text, err := json.Marshal(record)
		if err != nil || os.WriteFile(impostor.recordPath(), text, 0o600) != nil {
			t.Fatal("cannot write the record:", err)
		}
		impostor.start().awaitLog("no leader answers")
		if shown := primary.do("CLUSTER", "NODES").Text; strings.Contains(shown, impostor.addr()) {
			t.Errorf("the cluster has taken it in:\n%s", shown)
		}
		impostor.kill()
	}

	gone.start().await("…cluster_problem:this node has been forgotten…", "CLUSTER", "INFO")
	gone.expect("+OK", "CLUSTER", "SAVECONFIG")
	if !bytes.Equal(gone.record().Topology.Key, key) {
		t.Error("the forgotten node has learnt the new key")
	}

	// A member that has slept through the change of key, and through a join, is still one.
	gone.expect("+OK", "CLUSTER", "RESET")
	gone.expect("+OK", "CLUSTER", "MEET", primary.ip, port)
	away.start().follows(primary)
	awaitAddresses(nodes)
}
