package events

import (
	"fmt"
	"slices"
)

// A diff collects the events between two snapshots.
type diff struct {
	was, is Snapshot
	// leads is set on the sentinel that speaks for failovers.
	leads  bool
	events []Event
}

// Between returns the events that lead from one snapshot to the next, in Redis's order. leads is set
// on the one sentinel that Redis would call the leader of a failover.
func Between(was, is Snapshot, leads bool) []Event {
	d := diff{was: was, is: is, leads: leads}
	if is.SwitchedFrom(was) {
		d.addSwitch()
	} else {
		d.addPrimary()
		d.addReplicas(was.Replicas)
	}
	d.addSentinels()
	return d.events
}

func (d *diff) add(payload string, channels ...string) {
	for _, channel := range channels {
		d.events = append(d.events, Event{channel, payload})
	}
}

// addHealth adds the events of an instance that has gone down, come back or restarted.
func (d *diff) addHealth(was, is Instance, payload string) {
	if is.Down && !was.Down {
		d.add(payload, "+sdown")
	} else if was.Down && !is.Down {
		d.add(payload, "-sdown")
	}
	if was.RunID != "" && is.RunID != "" && was.RunID != is.RunID {
		d.add(payload, "+reboot")
	}
}

func (d *diff) addObjectiveDown(was, is Snapshot) {
	if is.ObjectivelyDown() && !was.ObjectivelyDown() {
		d.add(fmt.Sprintf("%s #quorum %d/%d", is.PrimaryPayload(), is.Agreeing, is.Shard.Watch.Quorum), "+odown")
	} else if was.ObjectivelyDown() && !is.ObjectivelyDown() {
		d.add(is.PrimaryPayload(), "-odown")
	}
}

func (d *diff) addPrimary() {
	was, is := d.was, d.is
	primary := is.PrimaryPayload()
	d.addHealth(was.Primary, is.Primary, primary)
	d.addObjectiveDown(was, is)
	newlyStuck := was.Enrolled() && is.Shard.Stuck != "" && is.Shard.Stuck != was.Shard.Stuck && len(is.Shard.Lineage) > 0
	switch {
	case newlyStuck && is.LacksQuorum():
		d.add(primary, "+try-failover", "-failover-abort-not-elected")
	case newlyStuck:
		d.addAttempt(primary)
		d.add(primary, "-failover-abort-no-good-slave")
	case was.Shard.Successor != "" && was.Shard.Successor != is.Shard.Primary && is.Shard.Successor == "":
		d.addAttempt(primary)
		d.add(primary, "-failover-abort-slave-timeout")
	}
}

func (d *diff) addAttempt(primary string) {
	d.add(primary, "+try-failover")
	if d.leads {
		d.add(primary, "+elected-leader")
	}
	d.add(primary, "+failover-state-select-slave")
}

// addSwitch adds the events of a primary's new address, with those of a failover unless it has only moved.
func (d *diff) addSwitch() {
	was, is := d.was, d.is
	if is.Shard.Primary != was.Shard.Primary && is.Shard.FailedOver() {
		d.addFailover()
	}
	d.add(fmt.Sprint(is.Name, " ", was.Primary.Host, " ", was.Primary.Port, " ", is.Primary.Host, " ", is.Primary.Port), SwitchChannel)
	d.addHealth(Instance{}, is.Primary, is.PrimaryPayload())
	d.addObjectiveDown(Snapshot{}, is)
	d.addReplicas(nil)
}

func (d *diff) addFailover() {
	was, is := d.was, d.is
	old := was.PrimaryPayload()
	// The old primary may have failed since the last snapshot.
	last := was
	last.Primary.Down, last.Agreeing = was.Primary.Down || is.server(was.Primary.Address).Down, is.Agreeing
	d.addHealth(was.Primary, last.Primary, old)
	d.addObjectiveDown(was, last)

	d.add(fmt.Sprint(is.Shard.Epoch), "+new-epoch")
	d.addAttempt(old)
	d.add(was.replicaPayload(is.Primary), "+selected-slave", "+failover-state-send-slaveof-noone", "+failover-state-wait-promotion", "+promoted-slave")
	d.add(old, "+failover-state-reconf-slaves")
	for _, replica := range is.Replicas {
		if !replica.Down && replica.Address != was.Primary.Address {
			d.add(was.replicaPayload(replica), "+slave-reconf-sent", "+slave-reconf-inprog", "+slave-reconf-done")
		}
	}
	if last.ObjectivelyDown() {
		d.add(old, "-odown")
	}
	d.add(old, "+failover-end")
}

func (d *diff) addReplicas(known []Instance) {
	for _, replica := range d.is.Replicas {
		if IndexAt(known, replica.Address) < 0 {
			d.add(d.is.replicaPayload(replica), "+slave")
		}
	}
	for _, replica := range d.is.Replicas {
		var was Instance
		if i := IndexAt(known, replica.Address); i >= 0 {
			was = known[i]
		}
		d.addHealth(was, replica, d.is.replicaPayload(replica))
		if was.deposed && !replica.Down {
			d.add(d.is.replicaPayload(replica), "+convert-to-slave")
		}
	}
}

func (d *diff) addSentinels() {
	for _, sentinel := range d.is.Sentinels {
		var was Instance
		i := slices.IndexFunc(d.was.Sentinels, func(other Instance) bool { return other.Node.ID == sentinel.Node.ID })
		if i >= 0 {
			was = d.was.Sentinels[i]
		}
		if i < 0 {
			d.add(d.is.sentinelPayload(sentinel), "+sentinel")
		} else if was.Address != sentinel.Address {
			d.add(fmt.Sprintf("%s ip %s port %s for %s", d.is.PrimaryPayload(), sentinel.Host, sentinel.Port, sentinel.Node.ID), "+sentinel-address-switch")
		}
		was.RunID = "" // Redis does not notice the restart of a sentinel
		d.addHealth(was, sentinel, d.is.sentinelPayload(sentinel))
	}
}
