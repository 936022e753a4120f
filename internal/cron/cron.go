// Package cron times periodic work so that it costs an idle server next to nothing. To wake a
// process takes more CPU than most of that work. So all of it is due at the same instants, and only
// once a second while nothing happens.
package cron

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// IdleInterval is how often work is done while nothing happens.
	IdleInterval = time.Second
	// idleAfter is how long that must have lasted.
	idleAfter = 2 * time.Second
)

// UntilNext returns the time to the next multiple of an interval on the clock.
func UntilNext(interval time.Duration) time.Duration {
	return interval - time.Duration(time.Now().UnixNano())%interval
}

// A Schedule slows periodic work down while nothing happens. The zero value is ready, and safe for
// concurrent use.
type Schedule struct {
	active atomic.Bool // something has happened since a Wait last looked

	mu       sync.Mutex
	activeAt time.Time
	resumed  chan struct{} // closed when something happens; nil unless a Wait has slowed down
}

// KeepAwake says that something has happened, or will within IdleInterval. It usually costs one load.
func (s *Schedule) KeepAwake() {
	if !s.active.Load() {
		s.resume()
	}
}

func (s *Schedule) resume() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.active.Store(true)
	if s.resumed != nil {
		close(s.resumed)
		s.resumed = nil
	}
}

// idle returns nil if something has happened lately, or else a channel that is closed once it does.
func (s *Schedule) idle() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.active.Swap(false) {
		s.activeAt = time.Now()
	}
	if time.Since(s.activeAt) < idleAfter {
		return nil
	}
	if s.resumed == nil {
		s.resumed = make(chan struct{})
	}
	return s.resumed
}

// Wait returns true when work with an interval of up to IdleInterval is next due, or when early has
// a token. It returns false once ctx is done.
func (s *Schedule) Wait(ctx context.Context, interval time.Duration, early <-chan struct{}) bool {
	timer := time.NewTimer(UntilNext(interval))
	defer timer.Stop()
	resumed := s.idle()
	if resumed != nil {
		timer.Reset(UntilNext(IdleInterval))
	}
	for {
		select {
		case <-resumed:
			resumed = nil
			timer.Reset(UntilNext(interval))
		case <-timer.C:
			return true
		case <-early:
			return true
		case <-ctx.Done():
			return false
		}
	}
}

// Every calls work whenever it is due, until ctx is done.
func (s *Schedule) Every(ctx context.Context, interval time.Duration, work func()) {
	for s.Wait(ctx, interval, nil) {
		work()
	}
}
