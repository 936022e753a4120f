//go:build long && !race

package test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

// The huge script fills 50 MiB of keys with the number of its run.
const (
	hugeKeys   = 3200
	hugeScript = `for i = 1, tonumber(ARGV[1]) do redis.call('SET', 'part:' .. i, ARGV[2]) end return 1`
)

func hugeValue(run int) string { return strings.Repeat(fmt.Sprintf("%8d", run), 2<<10) }

func hugeCommand(run int) []string {
	return []string{"EVAL", hugeScript, "0", strconv.Itoa(hugeKeys), hugeValue(run)}
}

// storedHugeRun returns the run that wrote the keys, which must all agree.
func storedHugeRun(t *testing.T, c *testbed.Client) int {
	t.Helper()
	run, _ := strconv.Atoi(strings.TrimSpace(c.Do("GETRANGE", "part:1", "0", "7").Text))
	request := []string{"MGET"}
	for i := range hugeKeys {
		request = append(request, "part:"+strconv.Itoa(i+1))
	}
	want := slices.Repeat([]string{hugeValue(run)}, hugeKeys)
	if !slices.Equal(c.Do(request...).Strings(), want) {
		t.Fatalf("the first key is of run %d, but not all others are", run)
	}
	return run
}

func TestHugeScriptIsAllOrNothingUnderKills(t *testing.T) {
	rng, srv := newRand(t), testbed.StartBinary(t)
	start := time.Now()
	srv.Dial().Expect(":1", hugeCommand(1)...)
	took, stored := time.Since(start), 1
	srv.Restart()
	if got := storedHugeRun(t, srv.Dial()); got != stored {
		t.Fatalf("run %d is stored, but %d was acknowledged", got, stored)
	}

	for i := range *kills {
		run, c := i+2, srv.Dial()
		c.Send(hugeCommand(run)...)
		// The kills spread evenly over the script and the writing of its commit.
		delay := time.Duration((float64(i) + rng.Float64()) / float64(*kills) * float64(took))
		time.Sleep(delay)
		srv.Kill()
		reply, err := c.Conn.Receive()
		if err == nil && !reply.Fits(":1") {
			t.Fatalf("the script answered %s", reply)
		}
		acknowledged := err == nil

		srv.Restart()
		got := storedHugeRun(t, srv.Dial())
		t.Logf("killed after %v of about %v: acknowledged %t, kept %t", delay, took, acknowledged, got == run)
		if got != run && (acknowledged || got != stored) {
			t.Fatalf("run %d is stored after run %d, and %d was before", got, run, stored)
		}
		stored = got
	}
}

func TestHugeScriptSurvivesKillsInItsFold(t *testing.T) {
	srv, s := testbed.StartBinary(t, "--loglevel", "debug"), newSniper(newRand(t))
	for run := 1; s.hits < *kills; run++ {
		folds := strings.Count(srv.Log(), "fold started")
		srv.Dial().Expect(":1", hugeCommand(run)...)
		s.killOnce(t, srv, func(log string) bool { return strings.Count(log, "fold started") > folds })
		s.killInRecovery(t, srv)
		srv.Restart()
		if got := storedHugeRun(t, srv.Dial()); got != run {
			t.Fatalf("run %d is stored, but %d was acknowledged", got, run)
		}
	}
}

// The rows of large data stay on disk until a compaction.
func TestDeletedDataStaysGoneUnderKillsInItsCompaction(t *testing.T) {
	const size = 200_000
	for _, deletion := range [][]string{{"DEL", "big"}, {"FLUSHALL"}} {
		t.Run(deletion[0], func(t *testing.T) {
			rng, srv := newRand(t), testbed.StartBinary(t)
			c := srv.Dial()
			hashFields.add(c, "big", numbered("old", 0, size))
			c.Expect("+OK", "SET", "other", "v")
			stop(t, srv) // which leaves everything in rows
			srv.Restart()
			c = srv.Dial()
			if reply := c.Do(deletion...); !reply.Fits(":1") && !reply.Fits("+OK") {
				t.Fatalf("%s answered %s", deletion, reply)
			}
			others := c.Do("EXISTS", "other").String()

			// The compaction must spare a new hash of the same name.
			const batch = 200
			for i := range *kills {
				hashFields.add(c, "big", numbered("new", i*batch, batch))
				c.Expect("+Background…", "BGREWRITEAOF")
				time.Sleep(time.Duration(rng.Int64N(int64(100 * time.Millisecond))))
				srv.Restart()
				c = srv.Dial()
				got, want := c.Do("HKEYS", "big").Strings(), numbered("new", 0, (i+1)*batch)
				slices.Sort(got)
				if !slices.Equal(got, want) {
					t.Fatalf("after %d kills the hash has %d fields, and should have %d new ones", i+1, len(got), len(want))
				}
				c.Expect(others, "EXISTS", "other")
			}
		})
	}
}
