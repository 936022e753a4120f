package test

import (
	"testing"
	"time"

	"github.com/moonsett/moonsett/test/testbed"
)

func TestKeyThatExpiresAfterWatchAbortsExec(t *testing.T) {
	t.Parallel()
	c := testbed.StartBinary(t).Dial()
	for {
		c.Expect("+OK", "SET", "k", "1", "PX", "50")
		c.Expect("+OK", "WATCH", "k")
		if c.Do("EXISTS", "k").Fits(":1") {
			break
		}
		c.Expect("+OK", "UNWATCH") // the machine stalled, and the key went first
	}
	awaitUnseenExpiry()
	incrInMulti(c, "*nil")
	c.Expect("$nil", "GET", "k")
}

func TestKeyThatExpiredBeforeWatchDoesNotAbortExec(t *testing.T) {
	t.Parallel()
	c := testbed.StartBinary(t).Dial()
	// The server removes expired keys ten times a second. Over several rounds,
	// WATCH meets both a key that is still there and one that is gone.
	for range 5 {
		c.Expect("+OK", "SET", "k", "1", "PX", "50")
		awaitUnseenExpiry()
		c.Expect("+OK", "WATCH", "k")
		awaitUnseenExpiry()
		incrInMulti(c, "[:1]")
	}
}

// awaitUnseenExpiry outlasts PX 50. Asking about the key would remove it.
func awaitUnseenExpiry() { time.Sleep(60 * time.Millisecond) }

func incrInMulti(c *testbed.Client, want string) {
	c.Expect("+OK", "MULTI")
	c.Expect("+QUEUED", "INCR", "k")
	c.Expect(want, "EXEC")
}
