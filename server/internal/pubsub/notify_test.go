package pubsub_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/server/internal/servertest"
	"github.com/moonsett/moonsett/test/testbed"
)

// An eventLog runs commands, and tells what events each one has.
type eventLog struct{ c, sub *testbed.Client }

func newEventLog(t *testing.T, addr, classes string) eventLog {
	t.Helper()
	l := eventLog{testbed.Dial(t, addr), testbed.Dial(t, addr)}
	l.c.Expect("+OK", "CONFIG", "SET", "notify-keyspace-events", classes)
	l.sub.Expect(`["psubscribe" "*" :1]`, "PSUBSCRIBE", "*")
	return l
}

func (l eventLog) of(args ...string) (events []string) {
	l.c.Do(args...)
	l.c.Expect(":1", "PUBLISH", "end", "")
	for m := l.sub.Receive().Strings(); m[2] != "end"; m = l.sub.Receive().Strings() {
		events = append(events, strings.TrimPrefix(m[2], "__keyevent")+" "+m[3])
	}
	return events
}

func eventCommands(t *testing.T) (commands [][]string) {
	t.Helper()
	text, err := os.ReadFile("testdata/events.commands")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(text)) {
		if args, _ := resp.SplitArgs(line); len(args) > 0 && args[0] != "#" {
			commands = append(commands, args)
		}
	}
	return commands
}

func TestKeyspaceEventsAreThoseOfRedis(t *testing.T) {
	t.Parallel()
	redis, moonsett := testbed.StartRedis(t), testbed.Start(t, servertest.Unsynced).Addr
	// No two classes are in the same sets, so an event of the wrong class shows.
	for _, classes := range []string{"EAn", "Eg$ls", "Eg$hz", "Eglht"} {
		want, got := newEventLog(t, redis, classes), newEventLog(t, moonsett, classes)
		for _, args := range eventCommands(t) {
			if want, got := want.of(args...), got.of(args...); !slices.Equal(got, want) {
				t.Errorf("%s: %q\n got %q\nwant %q", classes, args, got, want)
			}
		}
		want.sub.Expect("+RESET", "RESET")
		got.sub.Expect("+RESET", "RESET")
	}
}

func TestEventsOfExpiryEvictionAndMisses(t *testing.T) {
	t.Parallel()
	servertest.AlsoOnRedis(t, func(_ *testing.T, dial func() *testbed.Client) {
		c, sub := dial(), servertest.Subscribed(dial, "__keyspace@2__:k")
		next := func(event string) { sub.ExpectNext(`["message" "__keyspace@2__:k" "` + event + `"]`) }
		c.Expect("+OK", "CONFIG", "SET", "notify-keyspace-events", "Kxem")
		c.Expect("+OK", "SELECT", "2")
		c.Expect("+OK", "SET", "k", "v", "PX", "1")
		next("expired")
		c.Expect("$nil", "GET", "k")
		next("keymiss")
		c.Expect("+OK", "SET", "k", "v")
		c.Expect("+OK", "CONFIG", "SET", "maxmemory-policy", "allkeys-random", "maxmemory", "1")
		next("evicted")
	})
}
