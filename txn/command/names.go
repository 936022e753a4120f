package command

import (
	"slices"
	"strings"
)

// These lists follow the order of the constants that they name.
var (
	flagNames = []string{
		"write", "readonly", "denyoom", "admin", "pubsub", "noscript", "blocking", "loading", "stale",
		"skip_monitor", "skip_slowlog", "fast", "no_auth", "may_replicate", "no_mandatory_keys", "no_multi", "allow_busy", "asking",
	}
	categoryNames = []string{
		"keyspace", "read", "write", "set", "sortedset", "list", "hash", "string", "bitmap", "hyperloglog", "geo",
		"stream", "pubsub", "admin", "fast", "slow", "blocking", "dangerous", "connection", "transaction", "scripting",
	}
	keyUseNames = []string{"RO", "RW", "OW", "RM", "access", "update", "insert", "delete", "not_key"}
)

// AllCategories is every ACL category.
const AllCategories = ^Category(0)

// Names returns the names of those flags that Redis has too.
func (f Flags) Names() []string { return namesOf(uint32(f), flagNames) }

// Names returns the categories' names.
func (c Category) Names() []string { return namesOf(uint32(c), categoryNames) }

// Names returns the flags of a key specification.
func (u KeyUse) Names() []string { return namesOf(uint32(u), keyUseNames) }

func namesOf(set uint32, all []string) (names []string) {
	for i, name := range all {
		if set&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return names
}

// CategoryNamed returns the category with a name in any letter case, or zero.
func CategoryNamed(name string) Category {
	i := slices.Index(categoryNames, strings.ToLower(Keyword(name)))
	if i < 0 {
		return 0
	}
	return 1 << i
}
