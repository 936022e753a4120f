//go:build long

package diskspace_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestAStoreKeepsWithinALowLimitOnOpenFiles(t *testing.T) {
	t.Parallel()
	launch := testbed.Launch{NoRace: true, Wrapper: []string{testbed.Require(t, "prlimit"), "--nofile=256:256"}}
	srv := launch.Start(t, "--maxmemory", "200mb", "--maxmemory-policy", "allkeys-lru", "--appendfsync", "no")
	c, idle := srv.Dial(), srv.Dial()
	for i := range 700 * mb / len(bulky) {
		c.Expect("+OK", "SET", fmt.Sprint(i), bulky)
	}
	idle.Expect("+PONG", "PING")
	if status := srv.Terminate(); status != 0 || strings.Contains(srv.Log(), "too many open files") {
		t.Errorf("it stopped with status %d:\n%s", status, srv.Log())
	}
	srv.Restart()
}

func TestDeletingKeysWithALongPrefixGivesRoomBack(t *testing.T) {
	t.Parallel()
	srv, _ := startOnDisk(t, 16*mb)
	c := srv.Dial()
	const each = 1000
	send := func(batch int, command string, value ...string) testbed.Reply {
		args := []string{command}
		for i := range each {
			args = append(append(args, fmt.Sprintf("%0200d", batch*each+i)), value...)
		}
		return c.Do(args...)
	}
	batches := 0
	for send(batches, "MSET", "1").Fits("+OK") {
		batches++
	}
	for batch := range batches / 2 {
		if reply := send(batch, "DEL"); reply.Int() != each {
			t.Fatalf("DEL %d of %d: %v", batch, batches/2, reply)
		}
	}
	testbed.Eventually(t, "it takes keys again", func() bool { return send(0, "MSET", "1").Fits("+OK") })
}

func TestOverwritesGoOnForEverOnASmallDisk(t *testing.T) {
	t.Parallel()
	srv, _ := startOnDisk(t, 32*mb, "--appendfsync", "no")
	c := srv.Dial()
	for i := range 64 * mb / len(bulky) {
		c.Expect("+OK", "SET", fmt.Sprint(i%32), bulky)
	}
	c.Expect(tooLongDisk, "SET", "k", strings.Repeat("x", 16*mb))
	c.Expect(tooLongDisk, "SETRANGE", "k", fmt.Sprint(40*mb), "x")
	c.Expect(tooLongDisk, "EVAL", "for i = 1, 40 do redis.call('set', 'k' .. i, string.rep('x', 1e6)) end", "0")
	c.Expect(":0", "EXISTS", "k", "k1")
	c.Expect("+OK", "SET", "k", "v")
}

func TestFlushGivesBackTheRoomOfSmallRows(t *testing.T) {
	t.Parallel()
	srv, _ := startOnDisk(t, 16*mb)
	c := srv.Dial()
	add := func(from int) bool {
		args := []string{"SADD", "set"}
		for i := range 2000 {
			args = append(args, fmt.Sprint(from+i))
		}
		reply := c.Do(args...)
		if !reply.Fits(":2000") && !reply.Fits(nearlyFull) {
			t.Fatal(reply)
		}
		return reply.Fits(":2000")
	}
	members := 0
	for add(members) {
		members += 2000
	}
	c.Expect("+OK", "FLUSHALL")
	again := 0
	testbed.Eventually(t, "it has taken nearly as many again", func() bool {
		if add(again) {
			again += 2000
		}
		return again >= members*9/10
	})
}
