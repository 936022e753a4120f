package cluster

import (
	"fmt"
	"slices"
	"time"

	"github.com/moonsett/moonsett/cluster/internal/sentinel/events"
	"github.com/moonsett/moonsett/cluster/internal/topology"
	"github.com/moonsett/moonsett/cluster/internal/wakeup"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/message"
)

// SwitchChannel is where a sentinel publishes that a primary has a new address.
const SwitchChannel = events.SwitchChannel

// IsEventChannel reports whether a channel is one on which sentinels publish.
func IsEventChannel(name string) bool { return events.IsChannel(name) }

// MatchesEventChannel reports whether a pattern matches any such channel.
func MatchesEventChannel(pattern string) bool { return events.MatchesChannel(pattern) }

// emit sends an event to the log, the subscribers, and the notification script of the primary with that name.
func (n *Node) emit(name string, e events.Event) {
	isWarning := e.IsWarning()
	if isWarning {
		n.log.Warn(e.Channel + " " + e.Payload)
	} else {
		n.log.Info(e.Channel + " " + e.Payload)
	}
	n.host.Deliver(message.Message{Channel: e.Channel, Payload: e.Payload})
	if lines := n.sentinel.file.Find(name); isWarning && lines != nil && lines.NotificationScript != "" {
		n.sentinel.scripts.Add(lines.NotificationScript, e.Channel, e.Payload)
	}
}

// emitMonitorLocked publishes +monitor, and starts a new monitor's events. The caller holds the sentinel's mu.
func (n *Node) emitMonitorLocked(v *view, m config.Monitor) {
	n.sentinel.began.Store(m.Name, time.Now())
	p := n.snapshotOf(v, m.Name)
	n.emit(m.Name, events.Event{Channel: "+monitor", Payload: fmt.Sprint(p.PrimaryPayload(), " quorum ", m.Quorum)})
	n.sentinel.published[m.Name] = n.snapshotOfMonitor(m.Name)
}

// emitReset publishes +reset-master, and has the replicas and sentinels announced anew, as Redis does
// when it finds them again.
func (n *Node) emitReset(name string) {
	s := &n.sentinel
	s.mu.Lock()
	defer s.mu.Unlock()
	if p, ok := s.published[name]; ok {
		n.emit(name, events.Event{Channel: "+reset-master", Payload: p.PrimaryPayload()})
		p.Replicas, p.Sentinels = nil, nil
		s.published[name] = p
	}
}

func (n *Node) eventLoop() {
	if _, err := n.host.Port(n.running); err != nil {
		return
	}
	for n.running.Err() == nil {
		v := n.view.Load()
		n.observeInBackground(v.SortedNodes(), n.timeoutFraction(2, time.Second))
		n.emitChanges()
		wakeup.Sleep(n.running, watchInterval, v.changed)
	}
}

// emitChanges publishes the events that have happened to each primary since the last call.
func (n *Node) emitChanges() {
	s := &n.sentinel
	s.mu.Lock()
	defer s.mu.Unlock()
	v := n.view.Load()
	for _, m := range n.monitors() {
		was, is := s.published[m.Name], n.snapshotOf(v, m.Name)
		if was.Enrolled() && !is.Enrolled() {
			continue // its name is passing to another server
		}
		is.Inherit(was)
		s.published[m.Name] = is
		leads := n.isFailoverLeader(v)
		for _, e := range events.Between(was, is, leads) {
			n.emit(m.Name, e)
		}
		if is.SwitchedFrom(was) && m.ReconfigScript != "" {
			role := "observer"
			if leads {
				role = "leader"
			}
			s.scripts.Add(m.ReconfigScript, m.Name, role, "start", was.Primary.Host, was.Primary.Port, is.Primary.Host, is.Primary.Port)
		}
	}
}

// isFailoverLeader reports whether this is the one sentinel that Redis would call the leader of a
// failover: the group's leader, or if that is no sentinel, the first that is up.
func (n *Node) isFailoverLeader(v *view) bool {
	up := slices.DeleteFunc(v.Sentinels(), func(node topology.Node) bool { return node.Failed })
	leader := n.leaderID()
	i := slices.IndexFunc(up, func(node topology.Node) bool { return node.ID == leader })
	return len(up) > 0 && up[max(i, 0)].ID == v.self.ID
}
