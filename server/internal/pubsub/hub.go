// Package pubsub passes messages from publishers to subscribers.
package pubsub

import (
	"maps"
	"slices"
	"sync"

	"github.com/moonsett/moonsett/internal/glob"
	"github.com/moonsett/moonsett/internal/message"
)

// A Subscriber takes messages. Deliver must neither wait, nor call the Hub, nor keep the slice.
type Subscriber interface {
	Deliver([]message.Message)
}

// A Hub is safe for concurrent use. All subscribers get its messages in the same
// order. The zero value is ready.
type Hub struct {
	mu          sync.Mutex
	subscribers [message.Kinds]map[string]map[Subscriber]struct{}
	single      [1]message.Message // spares an allocation
}

// Subscribe adds a subscription, unless it exists.
func (h *Hub) Subscribe(s Subscriber, kind message.Kind, name string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.subscribers[kind] == nil {
		h.subscribers[kind] = map[string]map[Subscriber]struct{}{}
	}
	if h.subscribers[kind][name] == nil {
		h.subscribers[kind][name] = map[Subscriber]struct{}{}
	}
	h.subscribers[kind][name][s] = struct{}{}
}

// Unsubscribe ends a subscription. Once it returns, nothing more is delivered for it.
func (h *Hub) Unsubscribe(s Subscriber, kind message.Kind, name string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.subscribers[kind][name], s)
	if len(h.subscribers[kind][name]) == 0 {
		delete(h.subscribers[kind], name)
	}
}

// Publish delivers messages whose Kind is Channel or Shard. A subscriber gets its share at once.
func (h *Hub) Publish(messages ...message.Message) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(messages) == 1 {
		h.routeLocked(messages[0], func(s Subscriber, m message.Message) {
			h.single[0] = m
			s.Deliver(h.single[:])
		})
		h.single[0] = message.Message{}
		return
	}
	shares := map[Subscriber][]message.Message{}
	for _, m := range messages {
		h.routeLocked(m, func(s Subscriber, m message.Message) { shares[s] = append(shares[s], m) })
	}
	for s, share := range shares {
		s.Deliver(share)
	}
}

// Audience returns how many deliveries Publish would make.
func (h *Hub) Audience(m message.Message) (n int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.routeLocked(m, func(Subscriber, message.Message) { n++ })
	return n
}

func (h *Hub) routeLocked(m message.Message, deliver func(Subscriber, message.Message)) {
	for s := range h.subscribers[m.Kind][m.Channel] {
		deliver(s, m)
	}
	if m.Kind == message.Shard {
		return
	}
	m.Kind = message.Pattern
	for pattern, subscribers := range h.subscribers[message.Pattern] {
		m.Pattern = pattern
		if glob.Match(pattern, m.Channel) {
			for s := range subscribers {
				deliver(s, m)
			}
		}
	}
}

// Names returns the channels or patterns that have subscribers, in order.
func (h *Hub) Names(kind message.Kind) []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Sorted(maps.Keys(h.subscribers[kind]))
}

// Len returns the number of Names.
func (h *Hub) Len(kind message.Kind) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.subscribers[kind])
}

// Subscribers returns how many have subscribed to a channel or pattern.
func (h *Hub) Subscribers(kind message.Kind, name string) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.subscribers[kind][name])
}
