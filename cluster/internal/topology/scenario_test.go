package topology

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

// A scenario is a group, and what its leader has heard, driven by the lines of a file:
//
//	shard a b c            a shard, named after its primary a, with all its replicas in sync
//	sentinels s t          members without data
//	set a priority=0 …     changes a node: priority, sync, host, quorum, unlisted, idle
//	beat a boot=2 …        a heartbeat: boot, standby, has, stream=old|none, diskless, resigned,
//	                       held, unfit, stopping, level
//	wait 900 a b           so many milliseconds pass, in which only these nodes are heard
//	suspect a              gossip says that it is down
//	reach a no|lost        the leader has yet to reach it, or has long failed to
//	move a b               a node says that it is on another host
//	level 1                sets the group's level
//	elect                  a new leader, who has heard nothing
//	nominate b [force]     an operator asks for a failover
//	voters a b c           sets the voters; the first leads
//	decide => …            the leader's changes, which are applied
//	seat [leaving] => …    its changes to the voters, to the end
type scenario struct {
	t      *Topology
	seen   Health
	voters []string
}

const timeout = time.Second

func TestScenarios(t *testing.T) {
	files, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(files) == 0 {
		t.Fatal("no scenarios:", err)
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		for block := range strings.SplitSeq(strings.TrimSpace(string(text)), "\n\n") {
			title, lines, _ := strings.Cut(block, "\n")
			t.Run(strings.TrimPrefix(title, "# "), func(t *testing.T) {
				s := &scenario{t: new(Topology).clone(), seen: Health{}}
				for line := range strings.SplitSeq(lines, "\n") {
					step, want, _ := strings.Cut(line, " => ")
					if got := s.run(t, strings.Fields(step)); got != want {
						t.Fatalf("%s\n got %s\nwant %s", step, got, want)
					}
				}
			})
		}
	}
}

func (s *scenario) run(t *testing.T, words []string) (outcome string) {
	t.Helper()
	args := words[1:]
	switch words[0] {
	case "shard":
		s.t.Shards[args[0]] = Shard{ID: args[0], Primary: args[0], Boot: "1", InSync: args[1:], Lineage: []TermRecord{{"old", args[0], 0}}}
		s.add(Node{Shard: args[0]}, args)
	case "sentinels":
		s.t.Sentinel = true
		s.add(Node{Profile: Profile{Watches: true}}, args)
	case "set":
		s.set(args[0], options(args[1:]))
	case "beat":
		s.beat(args[0], options(args[1:]))
	case "wait":
		for id, health := range s.seen {
			health.Silence += time.Duration(number(args[0])) * time.Millisecond
			if slices.Contains(args[1:], id) {
				health.Silence = 0
			}
			s.seen[id] = health
		}
	case "suspect":
		health := s.seen[args[0]]
		health.Suspect = true
		s.seen[args[0]] = health
	case "reach":
		health := s.seen[args[0]]
		health.Reached, health.Unreachable = false, args[1] == "lost"
		s.seen[args[0]] = health
	case "move":
		profile := s.t.Nodes[args[0]].Profile
		profile.Host = args[1]
		return s.apply(t, Update{args[0], profile})
	case "level":
		s.t.Level = Level(number(args[0]))
	case "elect":
		for id := range s.seen {
			s.seen[id] = NodeHealth{}
		}
	case "nominate":
		return s.apply(t, Nominate{s.t.Nodes[args[0]].Shard, args[0], len(args) > 1})
	case "voters":
		s.voters = args
	case "decide":
		var changes []string
		for _, change := range Decide(s.t, s.seen) {
			changes = append(changes, describe(change)+s.apply(t, change))
		}
		return list(changes)
	case "seat":
		return s.seat(strings.Join(args, ""))
	default:
		t.Fatalf("unknown step %q", words)
	}
	return ""
}

func (s *scenario) add(like Node, ids []string) {
	for _, id := range ids {
		like.ID = id
		like.Host = id
		like.Timeout = timeout
		like.Priority = 100
		s.t.Nodes[id], s.seen[id] = like, NodeHealth{Reached: true, Report: &Report{Boot: "1"}}
	}
}

func options(words []string) map[string]string {
	all := map[string]string{}
	for _, word := range words {
		name, value, _ := strings.Cut(word+"=yes", "=")
		all[name], _, _ = strings.Cut(value, "=")
	}
	return all
}

func number(text string) int {
	n, _ := strconv.Atoi(text)
	return n
}

func (s *scenario) set(id string, o map[string]string) {
	node, shard := s.t.Nodes[id], s.t.ShardOf(id)
	for name, value := range o {
		switch name {
		case "priority":
			node.Priority = number(value)
		case "sync":
			node.SyncAck = true
		case "idle":
			node.Watches = false
		case "host":
			node.Host = value
		case "quorum":
			shard.Watch.Quorum = number(value)
		case "unlisted":
			shard.InSync = without(shard.InSync, id)
		}
	}
	s.t.Nodes[id] = node
	if shard.ID != "" {
		s.t.Shards[shard.ID] = shard
	}
}

func (s *scenario) beat(id string, o map[string]string) {
	shard := s.t.ShardOf(id)
	r := &Report{Boot: "1", Stream: shard.Stream(), Offset: int64(number(o["has"])), Diskless: o["diskless"] != ""}
	if o["boot"] != "" {
		r.Boot = o["boot"]
	}
	if o["stream"] != "" {
		r.Stream = o["stream"]
	}
	if o["standby"] != "" {
		r.Standby = s.t.Version
	}
	if o["resigned"] != "" {
		r.Resigned = shard.Stream()
	}
	r.Held = Position{shard.Stream(), int64(number(o["held"]))}
	r.Unfit = o["unfit"] != ""
	r.Stopping = o["stopping"] != ""
	r.Level, r.PublicKey = Level(number(o["level"])), []byte(id)
	s.seen[id] = NodeHealth{Reached: true, Report: r}
}

// apply passes the change through JSON, as Raft's log does, and returns any refusal.
func (s *scenario) apply(t *testing.T, change Change) string {
	t.Helper()
	var entry Entry
	text, err := json.Marshal(Entry{change})
	if err == nil {
		err = json.Unmarshal(text, &entry)
	}
	if err != nil {
		t.Fatal(err)
	}
	if s.t, err = s.t.Apply(entry.Change); err != nil {
		return err.Error()
	}
	return ""
}

func describe(change Change) string {
	switch c := change.(type) {
	case Vacate:
		return "vacate " + c.Shard
	case Promote:
		return fmt.Sprint("promote ", c.Node, " with ", c.InSync)
	case SetStuck:
		return "stuck: " + c.Reason
	case SetFailed:
		return map[bool]string{true: "failed ", false: "back "}[c.Failed] + c.Node
	case Nominate:
		return "withdraw"
	case Upgrade:
		return fmt.Sprint("upgrade to ", c.Level)
	case Forget:
		return "forget " + c.Node
	}
	return fmt.Sprintf("%#v", change)
}

func (s *scenario) seat(leaving string) string {
	var changes []string
	for len(changes) < 20 {
		add, remove := NextVoter(s.t, s.seen, VoterState{s.voters, s.voters[0], leaving})
		switch {
		case add != "":
			s.voters, changes = append(slices.Clip(s.voters), add), append(changes, "+"+add)
		case remove != "":
			s.voters, changes = without(s.voters, remove), append(changes, "-"+remove)
		default:
			return list(changes)
		}
	}
	return "it never ends: " + list(changes)
}

func list(changes []string) string {
	if changes == nil {
		return "nothing"
	}
	return strings.Join(changes, ", ")
}
