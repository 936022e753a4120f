//go:build long

package cluster_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// A listener has subscribed to all of a sentinel's events.
type listener struct{ *testbed.Client }

func (n *node) listen() listener {
	c := n.dial()
	c.Expect(`["psubscribe" "*" :1]`, "PSUBSCRIBE", "*")
	return listener{c}
}

// hears waits for events in that order, each as its channel and payload. Others may come between.
func (l listener) hears(events ...string) {
	for _, want := range events {
		for heard := false; !heard; {
			heard = testbed.Reply{Type: '+', Text: strings.Join(l.Receive().Strings()[2:], " ")}.Fits("+" + want)
		}
	}
}

func asPrimary(n *node) string { return "master main " + n.ip + " " + port }

func asReplica(n, primary *node) string {
	return fmt.Sprintf("slave %s %s %s @ main %s %s", n.addr(), n.ip, port, primary.ip, port)
}

// fieldsOf returns the names in a reply of SENTINEL, in their order, and the values by name.
func fieldsOf(reply testbed.Reply) (names string, values map[string]string) {
	values = map[string]string{}
	for pair := range slices.Chunk(reply.Strings(), 2) {
		names, values[pair[0]] = names+" "+pair[0], pair[1]
	}
	return strings.TrimSpace(names), values
}

func TestSentinelsGiveTheFieldsOfRedisInItsOrder(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	primary, replica, ours := f.trio("", "")
	theirs := f.prepare("--sentinel", "--protected-mode", "no")
	theirs.program = testbed.Require(t, "redis-server")
	lines := []string{"sentinel monitor main " + primary.ip + " " + port + " 9", "sentinel down-after-milliseconds main 1500"}
	theirs.configure(append(lines, "sentinel known-sentinel main "+ours.ip+" "+port+" "+strings.Repeat("a", 40))...).spawn()
	others := []*node{f.prepare("--sentinel"), f.prepare("--sentinel")}
	for _, s := range others {
		s.configure(monitor("main", primary, hasty)...).start()
	}
	ours.await("+OK 3 usable…", "SENTINEL", "CKQUORUM", "main")
	alike := func(subcommand, flags, extra string) map[string]string {
		t.Helper()
		var names [2]string
		var values map[string]string
		for i, s := range []*node{theirs, ours} {
			testbed.Eventually(t, s.ip+" shows "+flags, func() bool {
				reply := s.do("SENTINEL", subcommand, "main")
				if subcommand != "MASTER" && len(reply.Items) > 0 {
					reply = reply.Items[0]
				}
				names[i], values = fieldsOf(reply)
				return values["flags"] == flags && values["runid"] != ""
			})
		}
		if names[1] != names[0]+extra {
			t.Errorf("SENTINEL %s has\n%s\nand Redis's has\n%s", subcommand, names[1], names[0])
		}
		return values
	}
	if got, want := alike("MASTER", "master", " leader num-voters")["runid"], primary.field("run_id", "INFO"); got != want {
		t.Errorf("the runid is %s, and INFO says %s", got, want)
	}
	alike("REPLICAS", "slave", "")
	alike("SENTINELS", "sentinel", "")
	ours.await(`["main" [[:0 "…role:master…"] [:0 "…role:slave…"]]]`, "SENTINEL", "INFO-CACHE", "main")
	ours.expect(`[:0 "*" :0]`, "SENTINEL", "IS-MASTER-DOWN-BY-ADDR", primary.ip, port, "0", "*")

	primary.await("+OK", "SET", "k", "v")
	primary.expect(":1", "WAIT", "1", "0")
	ours.await(`…"master-link-down-time" "0" "master-link-status" "ok"…"slave-repl-offset" "`+
		replica.field("slave_repl_offset", "INFO")+`"…`, "SENTINEL", "REPLICAS", "main")

	replica.expect("+OK", "CONFIG", "SET", "replica-announced", "no")
	ours.await("[]", "SENTINEL", "REPLICAS", "main")
	replica.expect("+OK", "CONFIG", "SET", "replica-announced", "yes")

	// The replica is up, but its link is down.
	testbed.Eventually(t, "neither server is the leader", func() bool {
		_, values := fieldsOf(ours.do("SENTINEL", "MASTER", "main"))
		return slices.ContainsFunc(append(others, ours), func(s *node) bool { return s.do("SENTINEL", "MYID").Text == values["leader"] })
	})
	f.separate([]*node{primary}, []*node{replica})
	replica.do("CLIENT", "KILL", "TYPE", "master")
	testbed.Eventually(t, "the link has been down for a while", func() bool {
		values := alike("REPLICAS", "slave", "")
		length, _ := strconv.Atoi(values["master-link-down-time"])
		return values["master-link-status"] == "err" && length > 100
	})

	replica.kill()
	alike("REPLICAS", "s_down,slave,disconnected", "")
	for _, s := range others {
		s.kill()
	}
	ours.expect("-NOQUORUM … usable Sentinels. Not enough available Sentinels to reach the specified quorum…", "SENTINEL", "CKQUORUM", "main")
}

func TestSentinelsPublishEventsAndRunScripts(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	// A shell would split this name, and expand it.
	dir := t.TempDir()
	script := filepath.Join(dir, "tell $HOME")
	if err := os.WriteFile(script, []byte("#!/bin/sh\nIFS='|'\necho \"$*\" >> \"$0.log\"\n"), 0o700); err != nil {
		t.Fatal(err)
	}
	old := f.prepare()
	heir, other := f.prepare().configure(slaveOf(old)), f.prepare("--replica-priority", "0").configure(slaveOf(old))
	lines := append(monitor("main", old, hasty), "sentinel notification-script main '"+script+"'", "sentinel client-reconfig-script main '"+script+"'")
	var sentinels []*node
	for range 3 {
		sentinels = append(sentinels, f.prepare("--sentinel").configure(lines...))
	}
	s := sentinels[0].start()
	events := s.listen()
	startAll(without(f.nodes, s)...)
	awaitGroup(old, sentinels)
	s.awaitLog("+slave " + asReplica(other, old))
	s.awaitLog(fmt.Sprint("+sentinel sentinel ", sentinels[1].do("SENTINEL", "MYID").Text, " ", sentinels[1].ip, " ", port, " @ main ", old.ip))
	s.await(`…"runid" "`+other.field("run_id", "INFO")+`"…`, "SENTINEL", "REPLICAS", "main")

	other.kill()
	events.hears("+sdown " + asReplica(other, old))
	other.start()
	events.hears("-sdown " + asReplica(other, old))
	s.awaitLog("+reboot " + asReplica(other, old))
	old.inSync(2)

	old.kill()
	was := asPrimary(old)
	events.hears("+sdown "+was, "+odown "+was+" #quorum …/2", "+new-epoch 1", "+try-failover "+was, "+failover-state-select-slave "+was,
		"+selected-slave "+asReplica(heir, old), "+promoted-slave "+asReplica(heir, old), "+slave-reconf-done "+asReplica(other, old),
		"-odown "+was, "+failover-end "+was, fmt.Sprint("+switch-master main ", old.ip, " ", port, " ", heir.ip, " ", port),
		"+slave "+asReplica(old, heir), "+sdown "+asReplica(old, heir))
	moved := fmt.Sprintf("|start|%s|%s|%s|%[2]s\n", old.ip, port, heir.ip)
	testbed.Eventually(t, "each sentinel has run both scripts", func() bool {
		text, _ := os.ReadFile(script + ".log")
		runs := func(args string) int { return strings.Count(string(text), args) }
		return runs("main|leader"+moved)+runs("main|observer"+moved) == 3 && runs("+failover-end|"+was+"\n") == 3
	})

	// The only replica that is up has a priority of 0.
	heir.kill()
	events.hears("+odown "+asPrimary(heir)+"…", "+try-failover "+asPrimary(heir), "-failover-abort-no-good-slave "+asPrimary(heir))
	s.await(`…"flags" "s_down,o_down,master,disconnected"…"s-down-time"…"o-down-time"…"problem" "…FORCE…"]`, "SENTINEL", "MASTER", "main")
	s.expect(`[:1 "*" :0]`, "SENTINEL", "IS-MASTER-DOWN-BY-ADDR", heir.ip, port, "0", "*")
	heir.start()
	events.hears("-sdown "+asPrimary(heir), "-odown "+asPrimary(heir))
	old.start()
	events.hears("-sdown "+asReplica(old, heir), "+convert-to-slave "+asReplica(old, heir))
	s.await(":1", "SENTINEL", "RESET", "*")
	events.hears("+reset-master "+asPrimary(heir), "+slave "+asReplica(old, heir))
}

func TestASentinelNeedsScriptsThatCanBeRun(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	plain := filepath.Join(t.TempDir(), "plain")
	if err := os.WriteFile(plain, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for _, path := range []string{plain, plain + ".missing", filepath.Dir(plain), "true"} {
		s := f.prepare("--sentinel")
		s.configure(append(monitor("main", f.prepare(), hasty), "sentinel client-reconfig-script main "+path)...).spawn()
		s.awaitLog("sentinel client-reconfig-script main must be a file that can be executed")
	}
}

func TestADemotedPrimarySparesThoseWhoListenForEvents(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	first := f.prepare()
	lines := monitor("main", first, patient)
	second := f.prepare().configure(lines...)
	startAll(first.configure(lines...), second)
	first.inSync(1)
	byPattern, byName := first.listen(), first.dial()
	byName.Expect(`["subscribe" "+failover-end" :1]`, "SUBSCRIBE", "+failover-end")
	second.await("+OK", "SENTINEL", "FAILOVER", "main")
	first.follows(second)
	byName.ExpectNext(`["message" "+failover-end" "` + asPrimary(first) + `"]`)
	byName.Expect(`["pong" ""]`, "PING")
	first.expect(":1", "SENTINEL", "RESET", "main")
	byPattern.hears("+switch-master main …", "+reset-master "+asPrimary(second))
}

func TestAReleasedPrimaryCannotForgeEventsOnItsReplica(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	primary := f.prepare()
	primary.program = testbed.Released(t)
	s := f.prepare().configure(monitor("main", primary, patient)...)
	startAll(primary, s)
	primary.inSync(1)
	c := s.dial()
	c.Expect(`["subscribe" "+odown" :1]`, "SUBSCRIBE", "+odown")
	c.Expect(`["subscribe" "news" :2]`, "SUBSCRIBE", "news")
	primary.await(":0", "PUBLISH", "+odown", "forged")
	primary.await(":0", "PUBLISH", "news", "true")
	c.ExpectNext(`["message" "news" "true"]`)
	s.await(`…"runid" `+primary.do("SENTINEL", "MYID").String()+` "flags" "master" …"role-reported" "master"…`, "SENTINEL", "MASTER", "main")
}
