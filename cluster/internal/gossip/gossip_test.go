package gossip

import (
	"context"
	"io"
	"maps"
	"testing"
	"time"

	"github.com/hashicorp/serf/serf"

	"github.com/moonsett/moonsett/cluster/internal/topology"
)

func TestOnlyAMembersPresentNameCounts(t *testing.T) {
	t.Parallel()
	member := func(name, address string, status serf.MemberStatus) serf.Member {
		return serf.Member{Name: name, Tags: map[string]string{"address": address}, Status: status}
	}
	// These are the names on the wire. a has moved from port 1 to port 2, and b has failed since the upgrade.
	members := []serf.Member{
		member("a@h:2", "h:2", serf.StatusAlive), member("a@h:1", "h:1", serf.StatusFailed), member("a", "h:1", serf.StatusFailed),
		member("b@h:3", "h:3", serf.StatusFailed), member("b", "h:3", serf.StatusAlive),
	}
	nodes := map[string]topology.Node{
		"a": {Profile: topology.Profile{Host: "h", Port: 2}},
		"b": {Profile: topology.Profile{Host: "h", Port: 3}},
	}
	for level, want := range []map[string]Status{
		{"a": {Down: true}, "b": {Address: "h:3"}},
		{"a": {Address: "h:2"}, "b": {Down: true}},
	} {
		if got := statusesOf(members, &topology.Topology{Level: topology.Level(level), Nodes: nodes}); !maps.Equal(got, want) {
			t.Errorf("at level %d the statuses are %v", level, got)
		}
	}
	if old, current := nodeName(0, "a", nodes["a"].Profile), nodeName(1, "a", nodes["a"].Profile); old != "a" || current != "a@h:2" {
		t.Errorf("the names are %s and %s", old, current)
	}
}

func TestAnAgentAnnouncesThePortThatTheSystemChose(t *testing.T) {
	t.Parallel()
	profile := topology.Profile{Host: "127.0.0.1", Port: 7000}
	top := topology.New("group", make([]byte, 32), topology.Node{ID: "a", Profile: profile}, false)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var agent Agent
	var seen Status
	starts, rounds := 0, 0
	agent.Run(ctx, Config{
		Self:  "a",
		State: func() (*topology.Topology, topology.Profile) { return top, profile },
		Bind:  func() (string, int) { return profile.Host, profile.BusPort },
		Bound: func(port int) { profile.BusPort = port },
		NodeTimeout: func() time.Duration {
			rounds++
			if rounds > 3 {
				seen = agent.Status("a")
				cancel()
			}
			return 0
		},
		Report: func(_ string, err error) {
			starts++
			if err != nil {
				t.Error(err)
			}
		},
		Log: io.Discard,
	})
	if profile.BusPort == 0 || starts != 1 || seen.Address != "127.0.0.1:7000" {
		t.Errorf("after %d starts on port %d, its status is %+v", starts, profile.BusPort, seen)
	}
	if after := agent.Status("a"); after != (Status{}) {
		t.Errorf("a stopped agent gives %+v", after)
	}
}
