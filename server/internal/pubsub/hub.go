package pubsub

import (
	"maps"
	"slices"
	"sync"

	"github.com/moonsett/moonsett/internal/glob"
	"github.com/moonsett/moonsett/internal/message"
)

// A hub knows who listens to what. All subscribers get its messages in the same order.
// It is safe for concurrent use, and the zero value is ready.
type hub struct {
	mu          sync.Mutex
	subscribers [message.Kinds]map[string]map[*Session]struct{}
	single      [1]message.Message // spares an allocation
}

// subscribe adds a subscription, unless it exists.
func (h *hub) subscribe(s *Session, kind message.Kind, name string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.subscribers[kind] == nil {
		h.subscribers[kind] = map[string]map[*Session]struct{}{}
	}
	if h.subscribers[kind][name] == nil {
		h.subscribers[kind][name] = map[*Session]struct{}{}
	}
	h.subscribers[kind][name][s] = struct{}{}
}

// unsubscribe ends a subscription. Once it returns, nothing more is delivered for it.
func (h *hub) unsubscribe(s *Session, kind message.Kind, name string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.subscribers[kind][name], s)
	if len(h.subscribers[kind][name]) == 0 {
		delete(h.subscribers[kind], name)
	}
}

// publish delivers messages whose Kind is Channel or Shard. A subscriber gets its share at once.
func (h *hub) publish(messages ...message.Message) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(messages) == 1 {
		h.routeLocked(messages[0], func(s *Session, m message.Message) {
			h.single[0] = m
			s.deliver(h.single[:])
		})
		h.single[0] = message.Message{}
		return
	}
	shares := map[*Session][]message.Message{}
	for _, m := range messages {
		h.routeLocked(m, func(s *Session, m message.Message) { shares[s] = append(shares[s], m) })
	}
	for s, share := range shares {
		s.deliver(share)
	}
}

// audience returns how many deliveries publish would make.
func (h *hub) audience(m message.Message) (n int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.routeLocked(m, func(*Session, message.Message) { n++ })
	return n
}

func (h *hub) routeLocked(m message.Message, deliver func(*Session, message.Message)) {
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

// names returns the channels or patterns that have subscribers, in order.
func (h *hub) names(kind message.Kind) []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Sorted(maps.Keys(h.subscribers[kind]))
}

// len returns the number of those names.
func (h *hub) len(kind message.Kind) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.subscribers[kind])
}

// sessions returns those that have subscribed to a channel or pattern.
func (h *hub) sessions(kind message.Kind, name string) []*Session {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Collect(maps.Keys(h.subscribers[kind][name]))
}

// count returns how many have subscribed to a channel or pattern.
func (h *hub) count(kind message.Kind, name string) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.subscribers[kind][name])
}
