// Package wakeup lets a background loop sleep until its next round, and lets others wake it early.
package wakeup

import (
	"context"
	"time"
)

// Sleep returns after length, when wake is ready, or when ctx is done. It reports false if ctx is
// done. wake may be nil.
func Sleep(ctx context.Context, length time.Duration, wake <-chan struct{}) bool {
	timer := time.NewTimer(length)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-wake:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Signal wakes the loop that sleeps on ch, which must have a buffer of one. It never blocks, and
// signals that come before the loop's next Sleep count as one.
func Signal(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}
