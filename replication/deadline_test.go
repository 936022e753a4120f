package replication

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestADeadlineStaysATimeoutAwayAndSeldomMoves(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var d deadline
		var at time.Time
		moves := 0
		set := func(next time.Time) error {
			at, moves = next, moves+1
			return nil
		}
		for _, timeout := range []time.Duration{time.Minute, time.Second, time.Hour} {
			for range 1000 {
				time.Sleep(time.Millisecond)
				if err := d.renew(timeout, set); err != nil {
					t.Fatal(err)
				}
				if left := time.Until(at); left < timeout || left > timeout+deadlineSlack {
					t.Fatalf("%v is left of a timeout of %v", left, timeout)
				}
			}
		}
		if moves > 30 {
			t.Errorf("it moved %d times in three seconds", moves)
		}
	})
}
