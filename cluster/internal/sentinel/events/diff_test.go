package events

import (
	"slices"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/cluster/internal/topology"
)

func instanceAt(host string) Instance {
	return Instance{Node: topology.Node{ID: host}, Address: host + ":1", Host: host, Port: "1", RunID: "first"}
}

// healthy has the primary a, and the replica b.
func healthy() Snapshot {
	return Snapshot{
		Name: "main", Primary: instanceAt("a"), Replicas: []Instance{instanceAt("b")}, Agreeing: 2,
		Shard: topology.Shard{ID: "main", Primary: "a", Lineage: []topology.TermRecord{{Node: "a"}}, Watch: topology.Watch{Quorum: 2}},
	}
}

func failOver(s *Snapshot) {
	s.Primary, s.Replicas[0] = s.Replicas[0], s.Primary
	s.Replicas[0].Down = true
	s.Shard.Primary = "b"
	s.Shard.Lineage = append(s.Shard.Lineage, topology.TermRecord{Node: "b"})
}

func channels(all []Event) string {
	var names []string
	for _, e := range all {
		names = append(names, e.Channel)
	}
	return strings.Join(names, " ")
}

func TestEventsComeInRedissOrder(t *testing.T) {
	t.Parallel()
	for want, change := range map[string]func(*Snapshot){
		"":                      func(*Snapshot) {},
		"+sdown +odown":         func(s *Snapshot) { s.Primary.Down = true },
		"+sdown":                func(s *Snapshot) { s.Primary.Down, s.Agreeing = true, 1 },
		"+reboot":               func(s *Snapshot) { s.Replicas[0].RunID = "second" },
		"+slave":                func(s *Snapshot) { s.Replicas = append(s.Replicas, instanceAt("c")) },
		"+sentinel":             func(s *Snapshot) { s.Sentinels = []Instance{instanceAt("s")} },
		"+switch-master +slave": func(s *Snapshot) { s.Primary.Address = "moved:1" },

		"+try-failover -failover-abort-not-elected": func(s *Snapshot) { s.Shard.Stuck = "the quorum is 2" },

		"+sdown +odown +new-epoch +try-failover +elected-leader +failover-state-select-slave +selected-slave " +
			"+failover-state-send-slaveof-noone +failover-state-wait-promotion +promoted-slave " +
			"+failover-state-reconf-slaves -odown +failover-end +switch-master +slave +sdown": failOver,
	} {
		is := healthy()
		change(&is)
		if got := channels(Between(healthy(), is, true)); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestAnOldPrimaryComesBackAsAReplica(t *testing.T) {
	t.Parallel()
	down, back := healthy(), healthy()
	failOver(&down)
	down.Inherit(healthy())
	if all := Between(healthy(), down, false); !slices.Contains(all, Event{SwitchChannel, "main a 1 b 1"}) || strings.Contains(channels(all), "+elected-leader") {
		t.Errorf("an observer's events are %v", all)
	}
	failOver(&back)
	back.Replicas[0].Down = false
	back.Inherit(down)
	const replica = "slave a:1 a 1 @ main b 1"
	if got := Between(down, back, false); !slices.Equal(got, []Event{{"-sdown", replica}, {"+convert-to-slave", replica}}) {
		t.Errorf("the events are %v", got)
	}
}
