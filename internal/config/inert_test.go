package config

import (
	"slices"
	"strings"
	"testing"
)

func TestOldFileLoadsAndListsWhatHasNoEffect(t *testing.T) {
	t.Parallel()
	c := parse(t, writeFile(t, `
slaveof 127.0.0.1 7000
slave-read-only no
min-slaves-to-write 2
HZ 20
hz 30
vm-enabled no
list-max-ziplist-entries 512
hash-max-ziplist-value 1KB
cluster-slave-validity-factor 0
oom-score-adj-values 0 100 900
tls-session-caching no
sentinel myid abc
`))
	expect(t, c, "replicaof", "127.0.0.1 7000")
	expect(t, c, "replica-read-only", "no")
	expect(t, c, "min-replicas-to-write", "2")
	expect(t, c, "hash-max-listpack-value", "1024")
	expect(t, c, "oom-score-adj-values", "0 100 900")
	want := []string{
		"hz", "vm-enabled", "list-max-ziplist-entries", "hash-max-listpack-value", "cluster-replica-validity-factor",
		"oom-score-adj-values", "tls-session-caching", "sentinel myid",
	}
	if got := c.Ignored(); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if got := Default().Ignored(); len(got) > 0 {
		t.Errorf("the defaults list %q", got)
	}
}

func TestSafetyThatIsNotGivenIsRefused(t *testing.T) {
	t.Parallel()
	for line, want := range map[string]string{
		"aof-load-truncated no":           "the value must be yes",
		"socket-mark-id 7":                "the value must be 0",
		"shutdown-on-sigterm now SAVE":    "save is refused",
		"cluster-slave-validity-factor 1": "1 to 9 are refused",
		"loadmodule acl.so":               "modules cannot be loaded",
	} {
		if err := Default().ApplyFile(writeFile(t, line)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", line, err, want)
		}
	}
}
