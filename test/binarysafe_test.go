//go:build long && !race

package test

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// oddNames returns awkward keys and members, in sorted order. The two longest are
// a megabyte, and differ only at the end.
func oddNames() []string {
	allBytes := make([]byte, 256)
	for i := range allBytes {
		allBytes[i] = byte(i)
	}
	long := strings.Repeat(string(allBytes), 4<<10)
	return []string{"", "\x00", string(allBytes), long + "a", long + "b", "\r\n", "!badger!head", "\xff"}
}

func TestOddKeysAndMembersSurviveRestarts(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		add, read string // commands, in which K is the key and M a member
		// want is the reply to read, for a key that was given these members.
		want func(members []string) []string
	}{
		{"APPEND K M", "MGET K", func(members []string) []string { return []string{strings.Join(members, "")} }},
		{"HSET K M M", "HGETALL K", func(members []string) []string {
			return slices.Sorted(slices.Values(slices.Repeat(members, 2)))
		}},
		{"RPUSH K M", "LRANGE K 0 -1", slices.Clone[[]string]},
		{"SADD K M", "SMEMBERS K", slices.Clone[[]string]},
		{"ZADD K 1 M", "ZRANGE K 0 -1", slices.Clone[[]string]},
	} {
		t.Run(strings.Fields(test.add)[0], func(t *testing.T) {
			t.Parallel()
			// Small and large collections are stored differently, so each odd key
			// holds just itself, and one more key holds them all.
			data := map[string][]string{"all": oddNames()}
			for _, name := range oddNames() {
				data[name] = []string{name}
			}
			srv := testbed.StartBinary(t)
			c := srv.Dial()
			for key, members := range data {
				for _, member := range members {
					c.Expect(":…", fillIn(test.add, key, member)...)
				}
			}
			check := func(c *testbed.Client, when string) {
				c.Expect(":"+strconv.Itoa(len(data)), "DBSIZE")
				for key, members := range data {
					read := fillIn(test.read, key, "")
					if got := c.Do(read...).Sorted(read[0]); !slices.Equal(got.Strings(), test.want(members)) {
						t.Errorf("%s, key %.20q holds %.200s", when, key, got)
					}
				}
			}
			check(c, "at first")
			srv.Restart()
			check(srv.Dial(), "after a kill")
			stop(t, srv)
			srv.Restart()
			check(srv.Dial(), "after a shutdown")
		})
	}
}

func fillIn(command, key, member string) []string {
	args := strings.Fields(command)
	for i, arg := range args {
		switch arg {
		case "K":
			args[i] = key
		case "M":
			args[i] = member
		}
	}
	return args
}
