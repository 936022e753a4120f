package cluster

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/message"
)

// Redis's events are the differences between two pictures of a primary. A failover has no
// steps here for them to mark, so each sentinel tells the whole sequence once the outcome is known.

// An event is a message on one of the eventChannels.
type event struct{ channel, payload string }

// emit tells the log, the subscribers, and the notification script of the primary with that name.
func (n *Node) emit(name string, e event) {
	isWarning := slices.Contains(warnings, e.channel)
	if isWarning {
		n.log.Warn(e.channel + " " + e.payload)
	} else {
		n.log.Info(e.channel + " " + e.payload)
	}
	n.host.Deliver(message.Message{Channel: e.channel, Payload: e.payload})
	if lines := n.sentinel.file.Find(name); isWarning && lines != nil && lines.NotificationScript != "" {
		n.sentinel.scripts.add(lines.NotificationScript, e.channel, e.payload)
	}
}

// beginTelling is for a new monitor. The caller holds the sentinel's mu.
func (n *Node) beginTelling(v *view, m config.Monitor) {
	n.sentinel.began.Store(m.Name, time.Now())
	p := n.pictureOf(v, m.Name)
	n.emit(m.Name, event{"+monitor", fmt.Sprint(p.ofPrimary(), " quorum ", m.Quorum)})
	n.sentinel.told[m.Name] = n.pictureOfMonitor(m.Name)
}

// tellOfReset has the replicas and sentinels announced anew, as Redis does when it finds them again.
func (n *Node) tellOfReset(name string) {
	s := &n.sentinel
	s.mu.Lock()
	defer s.mu.Unlock()
	if p, ok := s.told[name]; ok {
		n.emit(name, event{"+reset-master", p.ofPrimary()})
		p.replicas, p.sentinels = nil, nil
		s.told[name] = p
	}
}

func (n *Node) keepTelling() {
	if _, err := n.host.Port(n.running); err != nil {
		return
	}
	for n.running.Err() == nil {
		v := n.view.Load()
		n.renewReadings(v.SortedNodes(), n.fraction(2, time.Second))
		n.tell()
		wakeup.Sleep(n.running, watchInterval, v.changed)
	}
}

func (n *Node) tell() {
	s := &n.sentinel
	s.mu.Lock()
	defer s.mu.Unlock()
	v := n.view.Load()
	for _, m := range n.monitors() {
		was, is := s.told[m.Name], n.pictureOf(v, m.Name)
		if was.enrolled() && !is.enrolled() {
			continue // its name is passing to another server
		}
		is.inherit(was)
		s.told[m.Name] = is
		leads := n.speaksForFailovers(v)
		for _, e := range eventsBetween(was, is, leads) {
			n.emit(m.Name, e)
		}
		if is.switchedFrom(was) && m.ReconfigScript != "" {
			role := "observer"
			if leads {
				role = "leader"
			}
			s.scripts.add(m.ReconfigScript, m.Name, role, "start", was.primary.host, was.primary.port, is.primary.host, is.primary.port)
		}
	}
}

// speaksForFailovers reports whether this is the one sentinel that Redis would call their
// leader: the group's, or if that is no sentinel, the first that is up.
func (n *Node) speaksForFailovers(v *view) bool {
	up := slices.DeleteFunc(v.Sentinels(), func(node topology.Node) bool { return node.Failed })
	leader := n.leaderID()
	i := slices.IndexFunc(up, func(node topology.Node) bool { return node.ID == leader })
	return len(up) > 0 && up[max(i, 0)].ID == v.self.ID
}

func (p picture) switchedFrom(was picture) bool {
	return was.enrolled() && p.primary.address != was.primary.address
}

// server returns the primary or replica at an address, or the zero value.
func (p picture) server(address string) instance {
	if i := indexAt(p.replicas, address); i >= 0 {
		return p.replicas[i]
	} else if p.primary.address == address {
		return p.primary
	}
	return instance{}
}

// inherit adds what only an earlier picture shows.
func (p *picture) inherit(was picture) {
	p.primary.runID = cmp.Or(p.primary.runID, was.server(p.primary.address).runID)
	for i := range p.replicas {
		replica := &p.replicas[i]
		before := was.server(replica.address)
		replica.runID = cmp.Or(replica.runID, before.runID)
		replica.deposed = replica.down && (before.deposed || replica.node.ID == was.shard.Primary)
	}
}

// A story is the events between two pictures, in Redis's order.
type story struct {
	was, is picture
	// leads is set on the sentinel that speaks for failovers.
	leads  bool
	events []event
}

func eventsBetween(was, is picture, leads bool) []event {
	s := story{was: was, is: is, leads: leads}
	if is.switchedFrom(was) {
		s.tellSwitch()
	} else {
		s.tellPrimary()
		s.tellReplicas(was.replicas)
	}
	s.tellSentinels()
	return s.events
}

func (s *story) add(payload string, channels ...string) {
	for _, channel := range channels {
		s.events = append(s.events, event{channel, payload})
	}
}

// tellHealth is for an instance of any kind.
func (s *story) tellHealth(was, is instance, payload string) {
	if is.down && !was.down {
		s.add(payload, "+sdown")
	} else if was.down && !is.down {
		s.add(payload, "-sdown")
	}
	if was.runID != "" && is.runID != "" && was.runID != is.runID {
		s.add(payload, "+reboot")
	}
}

func (s *story) tellAgreement(was, is picture) {
	if is.objectivelyDown() && !was.objectivelyDown() {
		s.add(fmt.Sprintf("%s #quorum %d/%d", is.ofPrimary(), is.agreeing, is.shard.Watch.Quorum), "+odown")
	} else if was.objectivelyDown() && !is.objectivelyDown() {
		s.add(is.ofPrimary(), "-odown")
	}
}

func (s *story) tellPrimary() {
	was, is := s.was, s.is
	primary := is.ofPrimary()
	s.tellHealth(was.primary, is.primary, primary)
	s.tellAgreement(was, is)
	newlyStuck := was.enrolled() && is.shard.Stuck != "" && is.shard.Stuck != was.shard.Stuck && len(is.shard.Lineage) > 0
	switch {
	case newlyStuck && is.lacksQuorum():
		s.add(primary, "+try-failover", "-failover-abort-not-elected")
	case newlyStuck:
		s.tellAttempt(primary)
		s.add(primary, "-failover-abort-no-good-slave")
	case was.shard.Successor != "" && was.shard.Successor != is.shard.Primary && is.shard.Successor == "":
		s.tellAttempt(primary)
		s.add(primary, "-failover-abort-slave-timeout")
	}
}

func (s *story) tellAttempt(primary string) {
	s.add(primary, "+try-failover")
	if s.leads {
		s.add(primary, "+elected-leader")
	}
	s.add(primary, "+failover-state-select-slave")
}

// tellSwitch is for a primary at a new address, which needs no failover if it has only moved.
func (s *story) tellSwitch() {
	was, is := s.was, s.is
	if is.shard.Primary != was.shard.Primary && is.shard.FailedOver() {
		s.tellFailover()
	}
	s.add(fmt.Sprint(is.name, " ", was.primary.host, " ", was.primary.port, " ", is.primary.host, " ", is.primary.port), SwitchChannel)
	s.tellHealth(instance{}, is.primary, is.ofPrimary())
	s.tellAgreement(picture{}, is)
	s.tellReplicas(nil)
}

func (s *story) tellFailover() {
	was, is := s.was, s.is
	old := was.ofPrimary()
	// The old primary may have failed since the last picture.
	last := was
	last.primary.down, last.agreeing = was.primary.down || is.server(was.primary.address).down, is.agreeing
	s.tellHealth(was.primary, last.primary, old)
	s.tellAgreement(was, last)

	s.add(fmt.Sprint(is.shard.Epoch), "+new-epoch")
	s.tellAttempt(old)
	s.add(was.ofReplica(is.primary), "+selected-slave", "+failover-state-send-slaveof-noone", "+failover-state-wait-promotion", "+promoted-slave")
	s.add(old, "+failover-state-reconf-slaves")
	for _, replica := range is.replicas {
		if !replica.down && replica.address != was.primary.address {
			s.add(was.ofReplica(replica), "+slave-reconf-sent", "+slave-reconf-inprog", "+slave-reconf-done")
		}
	}
	if last.objectivelyDown() {
		s.add(old, "-odown")
	}
	s.add(old, "+failover-end")
}

func (s *story) tellReplicas(known []instance) {
	for _, replica := range s.is.replicas {
		if indexAt(known, replica.address) < 0 {
			s.add(s.is.ofReplica(replica), "+slave")
		}
	}
	for _, replica := range s.is.replicas {
		var was instance
		if i := indexAt(known, replica.address); i >= 0 {
			was = known[i]
		}
		s.tellHealth(was, replica, s.is.ofReplica(replica))
		if was.deposed && !replica.down {
			s.add(s.is.ofReplica(replica), "+convert-to-slave")
		}
	}
}

func (s *story) tellSentinels() {
	for _, sentinel := range s.is.sentinels {
		var was instance
		i := slices.IndexFunc(s.was.sentinels, func(other instance) bool { return other.node.ID == sentinel.node.ID })
		if i >= 0 {
			was = s.was.sentinels[i]
		}
		if i < 0 {
			s.add(s.is.ofSentinel(sentinel), "+sentinel")
		} else if was.address != sentinel.address {
			s.add(fmt.Sprintf("%s ip %s port %s for %s", s.is.ofPrimary(), sentinel.host, sentinel.port, sentinel.node.ID), "+sentinel-address-switch")
		}
		was.runID = "" // Redis does not notice the restart of a sentinel
		s.tellHealth(was, sentinel, s.is.ofSentinel(sentinel))
	}
}
