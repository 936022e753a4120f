package cluster

import (
	"slices"

	"github.com/moonsett/moonsett/internal/glob"
)

// SwitchChannel is where a sentinel publishes that a primary has a new address.
const SwitchChannel = "+switch-master"

// Redis's Sentinel logs the first of these events as warnings, and tells the notification
// script of them. Some never happen here, but clients would believe them all the same.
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
	eventChannels = slices.Concat(warnings, notices)
)

// IsEventChannel reports whether a channel is one on which sentinels publish.
func IsEventChannel(name string) bool {
	return name != "" && (name[0] == '+' || name[0] == '-') && slices.Contains(eventChannels, name)
}

// MatchesEventChannel reports whether a pattern matches any such channel.
func MatchesEventChannel(pattern string) bool {
	return slices.ContainsFunc(eventChannels, func(name string) bool { return glob.Match(pattern, name) })
}
