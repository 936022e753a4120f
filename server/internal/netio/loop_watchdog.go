package netio

import (
	"sync/atomic"
	"time"
)

const (
	// watchdogPeriod is how often the watchdog looks. A turn can last up to twice that.
	watchdogPeriod = 2 * time.Millisecond
	// A loop that stalls twice within stallSpan is bypassed for bypassTime.
	stallSpan  = 4 * watchdogPeriod
	bypassTime = 100 * time.Millisecond
)

// The watchdog hands off each turn that it sees twice, which counts as a stall. It sleeps while
// no loop takes any turns.
//
// In a crowd of slow requests the stalls would add up. So after two in a row the loop is bypassed
// for a while: it gives each connection that has input a goroutine.
type watchdog struct {
	awake atomic.Bool
	wake  chan struct{}
	stop  chan struct{}
}

// A watch is what the watchdog remembers of a loop.
type watch struct {
	*loop
	seen        uint64 // its turn
	stalledAt   time.Time
	bypassUntil time.Time
}

func (w *watchdog) init() {
	w.wake = make(chan struct{}, 1)
	w.stop = make(chan struct{})
}

// rouse follows the beginning of each turn.
func (w *watchdog) rouse() {
	if !w.awake.Load() {
		w.awake.Store(true)
		signal(w.wake)
	}
}

func (w *watchdog) run(loops []*loop) {
	watches := make([]watch, len(loops))
	for i, l := range loops {
		watches[i].loop = l
	}
	for {
		select {
		case <-w.wake:
			w.patrol(watches)
		case <-w.stop:
			return
		}
	}
}

// patrol returns once a whole period has passed with nothing to watch.
func (w *watchdog) patrol(watches []watch) {
	for busy := true; busy; {
		time.Sleep(watchdogPeriod)
		busy = false
		for i := range watches {
			busy = watches[i].check() || busy
		}
	}
	w.awake.Store(false)
	for i := range watches {
		if watches[i].turn.Load() != watches[i].seen {
			w.rouse() // that turn began too early to do so
		}
	}
}

// check reports whether the loop needs another look.
func (w *watch) check() bool {
	turn, now := w.turn.Load(), time.Now()
	moved := turn != w.seen
	stalled := !moved && w.handOff(turn)
	if stalled {
		w.group.stalls.Add(1)
		if now.Sub(w.stalledAt) < stallSpan {
			w.bypassUntil = now.Add(bypassTime)
		}
		w.stalledAt = now
	}
	bypassed := now.Before(w.bypassUntil)
	w.bypassed.Store(bypassed)
	w.seen = turn
	return moved || stalled || bypassed
}

// signal leaves a token in ch, unless one is there already.
func signal(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}
