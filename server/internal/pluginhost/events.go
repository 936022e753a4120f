package pluginhost

import (
	"log/slog"
	"runtime/debug"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/plugins"
)

// maxQueued is how far a plugin may fall behind before events are dropped.
const maxQueued = 1 << 16

// A subscriber passes events to one plugin, in a goroutine of its own.
type subscriber struct {
	queue  chan queuedEvent
	missed atomic.Int64 // since the last event that was queued
	done   chan struct{}
}

type queuedEvent struct {
	plugins.Event
	after store.Seq
}

func newSubscriber(onEvent func(plugins.Event), waitSafe func(store.Seq) error, log *slog.Logger) *subscriber {
	s := &subscriber{queue: make(chan queuedEvent, maxQueued), done: make(chan struct{})}
	deliver := func(event plugins.Event) {
		defer func() {
			if p := recover(); p != nil {
				log.Error("OnEvent panicked", "panic", p, "stack", string(debug.Stack()))
			}
		}()
		onEvent(event)
	}
	go func() {
		defer close(s.done)
		for queued := range s.queue {
			if waitSafe(queued.after) == nil {
				deliver(queued.Event)
			}
		}
	}()
	return s
}

func (s *subscriber) add(event plugins.Event, after store.Seq) {
	event.Missed = int(s.missed.Swap(0))
	select {
	case s.queue <- queuedEvent{event, after}:
	default:
		s.missed.Add(int64(event.Missed) + 1)
	}
}

func (s *subscriber) close() {
	close(s.queue)
	<-s.done
}
