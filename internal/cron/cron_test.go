package cron

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

const interval = 100 * time.Millisecond

func TestWorkSlowsDownUntilSomethingHappens(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var s Schedule
		var calls atomic.Int64
		expect := func(want int64, within time.Duration) {
			t.Helper()
			time.Sleep(within)
			if got := calls.Swap(0); got != want {
				t.Fatalf("%d calls in %v, want %d", got, within, want)
			}
		}
		s.KeepAwake()
		time.Sleep(interval / 2)
		go s.Every(t.Context(), interval, func() { calls.Add(1) })
		expect(20, idleAfter)
		expect(2, IdleInterval)
		expect(60, time.Minute)

		s.KeepAwake()
		expect(1, interval)
		for range 10 {
			s.KeepAwake()
			expect(10, time.Second)
		}
	})
}

func TestAllWorkIsDueAtTheSameInstants(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var s Schedule
		for range 3 {
			time.Sleep(37 * time.Millisecond)
			s.KeepAwake()
			s.Wait(t.Context(), interval, nil)
			if now := time.Now(); !now.Equal(now.Truncate(interval)) {
				t.Errorf("it is due at %v", now)
			}
		}
	})
}

func TestWaitEndsEarlyForATokenOrTheEnd(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var s Schedule
		ctx, cancel := context.WithCancel(t.Context())
		start, early := time.Now(), make(chan struct{}, 1)
		early <- struct{}{}
		due := s.Wait(ctx, interval, early)
		cancel()
		if !due || s.Wait(ctx, interval, early) || time.Since(start) > 0 {
			t.Errorf("due: %v, after %v", due, time.Since(start))
		}
	})
}
