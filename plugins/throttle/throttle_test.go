package throttle_test

import (
	"strconv"
	"testing"
	"time"

	"github.com/moonsett/moonsett/plugins/plugintest"
	"github.com/moonsett/moonsett/plugins/throttle"
	"github.com/moonsett/moonsett/test/testbed"
)

func start(t *testing.T) *testbed.Client {
	t.Helper()
	return testbed.Dial(t, plugintest.Start(t, throttle.Plugin()))
}

func TestABurstIsUsedUpAndThenRefused(t *testing.T) {
	c := start(t)
	c.Expect("[:0 :16 :15 :-1 :2]", "CL.THROTTLE", "u", "15", "30", "60")

	// Time stands still within a transaction.
	c.Do("MULTI")
	for _, quantity := range []string{"0", "1", "2", "1", "0", "4"} {
		c.Do("CL.THROTTLE", "k", "2", "1", "10", quantity)
	}
	c.Do("PTTL", "k")
	c.Expect("[[:0 :3 :3 :-1 :0] [:0 :3 :2 :-1 :10] [:0 :3 :0 :-1 :30] [:1 :3 :0 :10 :30] [:0 :3 :0 :-1 :30] [:1 :3 :0 :-1 :30] :30000]", "EXEC")
}

func TestTimePaysOffTheDebt(t *testing.T) {
	c := start(t)
	// As if three had been taken, at one an hour, an hour and a half ago.
	c.Do("SET", "k", strconv.FormatInt(time.Now().Add(90*time.Minute).UnixNano(), 10))
	c.Expect("[:0 :3 :0 :-1 :…]", "CL.THROTTLE", "k", "2", "1", "3600")
	c.Expect("[:1 :3 :0 :1… :…]", "CL.THROTTLE", "k", "2", "1", "3600")

	c.Expect("[:0 :1 :0 :-1 :1]", "CL.THROTTLE", "brief", "0", "1000", "1")
	c.Await(":0", "EXISTS", "brief")
}

func TestBadArgumentsChangeNothing(t *testing.T) {
	const huge = "9223372036854775807"
	c := start(t)
	for _, args := range [][]string{
		{"x", "1", "1"}, {"-1", "1", "1"}, {"1", "0", "1"}, {"1", "1", "0"}, {"1", "1", "1", "-1"}, {"1", "1", "1", "1", "1"},
		{huge, "1", "1"}, {"1", huge, "1"}, {"1", "1", huge},
	} {
		c.Expect("-ERR …", append([]string{"CL.THROTTLE", "k"}, args...)...)
	}
	c.Expect("[:1 :2 :2 :-1 :0]", "CL.THROTTLE", "k", "1", "1", "1", huge)
	c.Expect(":0", "DBSIZE")
	c.Do("SET", "k", "text")
	c.Expect("-WRONGTYPE …", "CL.THROTTLE", "k", "1", "1", "1")
}
