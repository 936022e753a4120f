//go:build long

package test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestNobodyIsToldOfAHoldThatEndedWhileTheDiskStalled(t *testing.T) {
	t.Parallel()
	const hour, brief = "3600000", "200"
	srv := startAtRest(t)
	c := srv.Dial()
	for _, key := range []string{"queue", "extended", "renewed"} {
		c.Expect(":…", "LOCK.ACQUIRE", key, "first", hour)
	}
	var waiters []*testbed.Client
	for i := range 3 {
		waiters = append(waiters, srv.Dial())
		waiters[i].Send("LOCK.ACQUIRE", "queue", fmt.Sprint(i), brief, "WAIT", "0")
		c.Await(fmt.Sprintf(`…blocked_clients:%d\r…`, i+1), "INFO", "clients")
	}
	send := func(command string) *testbed.Client {
		client := srv.Dial()
		client.Send(strings.Fields(command)...)
		return client
	}

	strace := tamperWithSync(t, srv, stall)
	send("LOCK.RELEASE queue first")
	taker, renewer := send("LOCK.ACQUIRE taken first "+brief), send("LOCK.ACQUIRE renewed first "+brief)
	extender, long := send("LOCK.EXTEND extended first "+brief), send("LOCK.ACQUIRE long first 5000")
	c.Await(`…expired_keys:5\r…`, "INFO", "stats")
	// The next waiters have had no turn, and a newcomer does not get ahead of one that is yet to be told.
	c.Expect(`…blocked_clients:2\r…`, "INFO", "clients")
	newcomer, marker := send("LOCK.ACQUIRE taken second "+hour), send("LOCK.ACQUIRE marker first "+hour)
	c.Await(`…cmdstat_lock.acquire:calls=11,…`, "INFO", "commandstats")
	strace.Kill()

	newcomer.ExpectNext("$nil")
	extender.ExpectNext(":0")
	if reply, err := long.Conn.Receive(); err == nil {
		t.Errorf("a long hold that has ended gives %s", reply)
	}
	stalled := marker.Receive().Int()
	for _, line := range [][]*testbed.Client{{taker}, {renewer}, waiters} {
		last := stalled
		for _, client := range line {
			token := client.Receive()
			if token.Int() <= last {
				t.Fatalf("a client gets %s after %d", token, last)
			}
			last = token.Int()
		}
	}
}

func TestAHoldIsGivenThoughEverySyncOutlastsIt(t *testing.T) {
	t.Parallel()
	srv := startAtRest(t)
	tamperWithSync(t, srv, "delay_enter=50000")
	srv.Dial().Expect(":…", "LOCK.ACQUIRE", "lock", "me", "10")
}
