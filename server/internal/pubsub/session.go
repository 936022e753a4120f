package pubsub

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/message"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
)

// A Client is a connection that may subscribe.
type Client interface {
	// Push sends a message once after is safe. It never waits.
	Push(after store.Seq, write func(*resp.Buffer))
	// TakePushes puts what has been pushed so far ahead of the next reply.
	TakePushes()
	// PushReply returns the buffer for a reply that is a push, and so is sent even if replies are off.
	PushReply() *resp.Buffer
	PubSub() *Session
}

// A Session holds one client's subscriptions. The zero value has none. Its methods are for
// the client's goroutine, unless they say otherwise.
type Session struct {
	subscribed atomic.Bool

	// Others read these under mu, and the client's goroutine changes them under it.
	mu     sync.Mutex
	client Client
	hub    *hub
	names  [message.Kinds]map[string]struct{}
	// moved are shard channels from which another goroutine has unsubscribed the client.
	moved []string
}

// Subscribed reports whether there is any subscription. Any goroutine may call it.
func (s *Session) Subscribed() bool { return s.subscribed.Load() }

// Names returns the channels or patterns of one kind, in no order. Any goroutine may call it.
func (s *Session) Names(kind message.Kind) []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.names[kind]))
}

// Len counts those names. Any goroutine may call it.
func (s *Session) Len(kind message.Kind) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.names[kind])
}

// count is the number that confirms a change to one kind.
func (s *Session) count(kind message.Kind) int {
	if kind == message.Shard {
		return len(s.names[message.Shard])
	}
	return len(s.names[message.Channel]) + len(s.names[message.Pattern])
}

func (s *Session) change(edit func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	edit()
	s.subscribed.Store(s.count(message.Channel)+s.count(message.Shard) > 0)
}

func (s *Session) join(c Client, h *hub, kind message.Kind, name string) {
	s.change(func() {
		if s.client == nil {
			s.client, s.hub = c, h
		}
		if s.names[kind] == nil {
			s.names[kind] = map[string]struct{}{}
		}
		s.names[kind][name] = struct{}{}
	})
	h.subscribe(s, kind, name)
}

func (s *Session) leave(kind message.Kind, name string) {
	if s.Subscribed() {
		s.hub.unsubscribe(s, kind, name)
		s.change(func() { delete(s.names[kind], name) })
	}
}

// LeaveAll ends every subscription, in a transaction of its own on tx.
func (s *Session) LeaveAll(tx *txn.Tx) {
	if !s.Subscribed() {
		return
	}
	leave := func() {
		s.StopDeliveries()
		s.change(func() { clear(s.names[:]) })
	}
	err := tx.Run(func() error {
		tx.Alter(txn.Subscriptions)
		leave()
		return nil
	})
	if err != nil {
		leave() // an overdue script cannot keep it
	}
}

// StopDeliveries takes the client out of every channel's audience. Any goroutine may call it.
func (s *Session) StopDeliveries() {
	for kind := range message.Kind(message.Kinds) {
		for _, name := range s.Names(kind) {
			s.hub.unsubscribe(s, kind, name)
		}
	}
}

// kindPrefixes start the names of each kind's messages.
var kindPrefixes = [message.Kinds]string{message.Channel: "", message.Pattern: "p", message.Shard: "s"}

// deliver is called with the hub locked, and does not keep the slice.
func (s *Session) deliver(messages []message.Message) {
	s.client.Push(messages[0].After, func(b *resp.Buffer) {
		for _, m := range messages {
			if m.Kind == message.Pattern {
				b.Push(4)
				b.Bulk("pmessage")
				b.Bulk(m.Pattern)
			} else {
				b.Push(3)
				b.Bulk(kindPrefixes[m.Kind] + "message")
			}
			b.Bulk(m.Channel)
			b.Bulk(m.Payload)
		}
	})
}

// dropChannel unsubscribes the client from a shard channel, and tells it so. Any goroutine may call it.
func (s *Session) dropChannel(name string) {
	s.mu.Lock()
	_, subscribed := s.names[message.Shard][name]
	subscribed = subscribed && !slices.Contains(s.moved, name)
	if subscribed {
		s.moved = append(s.moved, name)
	}
	left := len(s.names[message.Shard]) - len(s.moved)
	s.mu.Unlock()
	if !subscribed {
		return
	}
	s.hub.unsubscribe(s, message.Shard, name)
	s.client.Push(0, func(b *resp.Buffer) {
		b.Push(3)
		b.Bulk("sunsubscribe")
		b.Bulk(name)
		b.Int(int64(left))
	})
}

// ForgetMovedChannels catches up with DropMovedChannels. It comes before each request in a cluster.
func (s *Session) ForgetMovedChannels() {
	if !s.Subscribed() {
		return
	}
	s.change(func() {
		for _, name := range s.moved {
			delete(s.names[message.Shard], name)
		}
		s.moved = nil
	})
}
