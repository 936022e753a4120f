// Package events derives the events that Redis's Sentinel publishes, as the differences between two
// snapshots of a primary. It has no I/O and no clock.
//
// A failover here has no steps for events to mark, so each sentinel publishes Redis's whole
// sequence once the outcome is known.
package events

import (
	"slices"

	"github.com/moonsett/moonsett/internal/glob"
)

// An Event is a message on one of a sentinel's channels.
type Event struct{ Channel, Payload string }

// IsWarning reports whether Redis logs the event as a warning, and runs the notification script for it.
func (e Event) IsWarning() bool { return slices.Contains(warnings, e.Channel) }

// SwitchChannel is where a sentinel publishes that a primary has a new address.
const SwitchChannel = "+switch-master"

// These are all the channels of Redis's Sentinel. Nothing is ever published here on some, but they
// are listed too, since a client would believe a forged message on any.
var (
	warnings = []string{
		"+monitor", "-monitor", "+set", "+reset-master", "+sdown", "-sdown", "+odown", "-odown", "+new-epoch",
		"+try-failover", "+vote-for-leader", "+elected-leader", "+failover-state-select-slave", "+selected-slave",
		"+promoted-slave", "+failover-state-reconf-slaves", "+failover-end", "+failover-end-for-timeout",
		"-failover-abort-not-elected", "-failover-abort-no-good-slave", "-failover-abort-slave-timeout",
		"+config-update-from", SwitchChannel, "-script-error", "-script-timeout", "+tilt", "-tilt",
	}
	notices = []string{
		"+slave", "+sentinel", "+reboot", "+convert-to-slave", "+fix-slave-config", "+role-change", "-role-change",
		"+sentinel-address-switch", "+sentinel-address-update", "+sentinel-invalid-addr", "-dup-sentinel",
		"+failover-state-send-slaveof-noone", "+failover-state-wait-promotion",
		"+slave-reconf-sent", "+slave-reconf-inprog", "+slave-reconf-done", "-slave-reconf-sent-timeout",
	}
	allChannels = slices.Concat(warnings, notices)
)

// IsChannel reports whether a channel is one on which sentinels publish.
func IsChannel(name string) bool {
	return name != "" && (name[0] == '+' || name[0] == '-') && slices.Contains(allChannels, name)
}

// MatchesChannel reports whether a pattern matches any such channel.
func MatchesChannel(pattern string) bool {
	return slices.ContainsFunc(allChannels, func(name string) bool { return glob.Match(pattern, name) })
}
