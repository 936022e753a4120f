package datacmd_test

import (
	"slices"
	"strconv"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

// Transcripts cannot show what these tests do, as they sort such replies.

func TestSmallSetOfIntegersComesOutSorted(t *testing.T) {
	t.Parallel()
	server := testbed.Start(t)
	c := server.Dial()
	var sorted []string
	for i := range 512 {
		sorted = append(sorted, strconv.Itoa(7*i-100))
	}
	shuffled := slices.Sorted(slices.Values(sorted))
	c.Expect(":512", append([]string{"SADD", "s"}, shuffled...)...)
	server.Restart()

	c = server.Dial()
	for name, reply := range map[string]testbed.Reply{
		"SMEMBERS": c.Do("SMEMBERS", "s"),
		"SSCAN":    c.Do("SSCAN", "s", "0").Items[1],
		"SINTER":   c.Do("SINTER", "s", "s"),
		"SUNION":   c.Do("SUNION", "s", "none"),
		"SDIFF":    c.Do("SDIFF", "s", "none"),
	} {
		if !slices.Equal(reply.Strings(), sorted) {
			t.Errorf("%s gave %.100s", name, reply)
		}
	}
}

func TestSmallSortedSetIsScannedInOrder(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t).Dial()
	c.Expect(":3", "ZADD", "z", "3", "a", "1", "b", "2", "c")
	c.Expect(`["0" ["b" "1" "c" "2" "a" "3"]]`, "ZSCAN", "z", "0", "COUNT", "1")
}

// fillBoth makes a set "s" and a sorted set "z" of the same members.
func fillBoth(c *testbed.Client, n int) (members []string) {
	sadd, zadd := []string{"SADD", "s"}, []string{"ZADD", "z"}
	for i := range n {
		member := "m" + strconv.Itoa(i)
		members, sadd, zadd = append(members, member), append(sadd, member), append(zadd, "0", member)
	}
	c.Expect(":"+strconv.Itoa(n), sadd...)
	c.Expect(":"+strconv.Itoa(n), zadd...)
	return members
}

func TestLargeSetsAreScannedInPages(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t).Dial()
	members := fillBoth(c, 300)
	for name, key := range map[string]string{"SSCAN": "s", "ZSCAN": "z"} {
		var found []string
		pages := 0
		for cursor := "0"; pages == 0 || cursor != "0"; pages++ {
			page := c.Do(name, key, cursor)
			cursor, found = page.Items[0].Text, append(found, page.Items[1].Strings()...)
		}
		if pages < 10 || slices.ContainsFunc(members, func(m string) bool { return !slices.Contains(found, m) }) {
			t.Errorf("%s gave %d pages, with %q", name, pages, found)
		}
	}
}

func TestRandomMembersAreDistinct(t *testing.T) {
	t.Parallel()
	c := testbed.Start(t).Dial()
	members := fillBoth(c, 300)
	for _, call := range [][]string{{"SRANDMEMBER", "s", "200"}, {"ZRANDMEMBER", "z", "200"}, {"SPOP", "s", "200"}} {
		picked := c.Do(call...).Strings()
		left := slices.DeleteFunc(slices.Clone(members), func(m string) bool { return slices.Contains(picked, m) })
		if len(picked) != 200 || len(left) != 100 {
			t.Errorf("%q gave %d members, and left out %d", call, len(picked), len(left))
		}
	}
	c.Expect(":100", "SCARD", "s")
}
