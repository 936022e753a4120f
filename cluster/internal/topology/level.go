package topology

import "errors"

// A Level says which changes and fields a release knows, and which a group may use.
//
// Every member applies each change for itself, and all must get the same topology. An older
// release would drop a field that it does not know, and skip such a change. So whatever is
// new, be it a kind of change, a field or a rule, takes effect only from some level on. A
// group starts at level 0, and rises once all its members have said that they can.
type Level int

// Latest is this release's level.
const Latest Level = 1

// ErrMixed refuses what a member of an older release would not understand.
var ErrMixed = errors.New("ERR That needs every member of the group to be upgraded first, or forgotten")

// Allows fails if a kind of change is above the group's level.
func (t *Topology) Allows(c Change) error {
	if kindOf(c).level > t.Level {
		return ErrMixed
	}
	return nil
}

// Upgrade raises the group's level.
type Upgrade struct {
	Level Level
	// Members are those that have said that they know it, with their public keys.
	Members map[string][]byte
}

func (c Upgrade) apply(t *Topology) error {
	if c.Level <= t.Level {
		return errNoChange
	}
	for id, node := range t.Nodes {
		if node.PublicKey = c.Members[id]; node.PublicKey == nil {
			return errStale
		}
		t.Nodes[id] = node
	}
	t.Level, t.KeyExposed = c.Level, len(t.Forgotten) > 0
	return nil
}

// decideLevel returns nil unless the group can rise. A lone node does not, so that one of
// an older release can still meet it.
func (t *Topology) decideLevel(seen Health) Change {
	if t.Level >= Latest || len(t.Nodes) == 1 {
		return nil
	}
	upgrade := Upgrade{Latest, map[string][]byte{}}
	for id := range t.Nodes {
		report := seen[id].Report
		if report == nil || report.Level <= t.Level {
			return nil
		}
		upgrade.Level, upgrade.Members[id] = min(upgrade.Level, report.Level), report.PublicKey
	}
	return upgrade
}
