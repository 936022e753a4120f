package server

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/moonsett/moonsett/internal/glob"
	"github.com/moonsett/moonsett/internal/message"
	"github.com/moonsett/moonsett/internal/resp"
	"github.com/moonsett/moonsett/server/internal/pubsub"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

func (s *Server) pubsubFamily() command.Family {
	const (
		looks      = always | command.PubSub | command.Nondeterministic
		publishes  = looks | command.Fast | command.MayReplicate
		subscribes = always | command.PubSub | command.NoScript | command.Irreversible
	)
	shard := []command.KeySpec{command.Key(1, command.NotKey)}
	shards := []command.KeySpec{command.KeyRange(1, -1, 1, command.NotKey)}
	return command.Family{Name: "pubsub", Commands: []*command.Command{
		{
			Name: "publish", Arity: 3, Flags: publishes, Channels: command.OneChannel, Run: s.publish(message.Channel),
			Syntax: "channel message", Summary: "Sends a message, once the transaction that it is in is safe.",
		},
		{
			Name: "spublish", Arity: 3, Flags: publishes, Keys: shard, Channels: command.OneChannel, Run: s.publish(message.Shard),
			Syntax: "channel message", Summary: "Sends a message on a shard channel.",
		},
		{
			Name: "subscribe", Arity: -2, Flags: subscribes, Channels: command.ManyChannels, Run: subscribe(message.Channel),
			Syntax: "channel [channel ...]", Summary: "Listens to channels.",
		},
		{
			Name: "psubscribe", Arity: -2, Flags: subscribes, Channels: command.ManyPatterns, Run: subscribe(message.Pattern),
			Syntax: "pattern [pattern ...]", Summary: "Listens to the channels that match patterns.",
		},
		{
			Name: "ssubscribe", Arity: -2, Flags: subscribes, Keys: shards, Channels: command.ManyChannels, Run: subscribe(message.Shard),
			Syntax: "channel [channel ...]", Summary: "Listens to shard channels.",
		},
		{
			Name: "unsubscribe", Arity: -1, Flags: subscribes, Run: unsubscribe(message.Channel),
			Syntax: "[channel ...]", Summary: "Stops listening to some channels, or all.",
		},
		{
			Name: "punsubscribe", Arity: -1, Flags: subscribes, Run: unsubscribe(message.Pattern),
			Syntax: "[pattern ...]", Summary: "Stops listening to some patterns, or all.",
		},
		{
			Name: "sunsubscribe", Arity: -1, Flags: subscribes, Keys: shards, Run: unsubscribe(message.Shard),
			Syntax: "[channel ...]", Summary: "Stops listening to some shard channels, or all.",
		},
		{
			Name: "pubsub", Arity: -2, Summary: "Describes the subscriptions.",
			Subcommands: []*command.Command{
				{
					Name: "channels", Arity: -2, Flags: looks, Run: s.listChannels(message.Channel),
					Syntax: "[pattern]", Summary: "Returns the channels that have subscribers.",
				},
				{
					Name: "shardchannels", Arity: -2, Flags: looks, Run: s.listChannels(message.Shard),
					Syntax: "[pattern]", Summary: "Returns the shard channels that have subscribers.",
				},
				{
					Name: "numsub", Arity: -2, Flags: looks, Run: s.countSubscribers(message.Channel),
					Syntax: "[channel ...]", Summary: "Counts the subscribers of channels.",
				},
				{
					Name: "shardnumsub", Arity: -2, Flags: looks, Run: s.countSubscribers(message.Shard),
					Syntax: "[channel ...]", Summary: "Counts the subscribers of shard channels.",
				},
				{
					Name: "numpat", Arity: 2, Flags: looks,
					Run:     s.countPatterns,
					Summary: "Counts the patterns that have subscribers.",
				},
			},
		},
	}}
}

// kindPrefixes start the names of each kind's commands and messages.
var kindPrefixes = [message.Kinds]string{message.Channel: "", message.Pattern: "p", message.Shard: "s"}

// subscriptions are the names that one client has subscribed to, by kind.
type subscriptions [message.Kinds]map[string]struct{}

func (s *subscriptions) any() bool {
	return len(s[message.Channel])+len(s[message.Pattern])+len(s[message.Shard]) > 0
}

// count is the number that confirms a change to one kind.
func (s *subscriptions) count(kind message.Kind) int {
	if kind == message.Shard {
		return len(s[message.Shard])
	}
	return len(s[message.Channel]) + len(s[message.Pattern])
}

func (s *Server) publish(kind message.Kind) command.Handler {
	return func(call *command.Call) error {
		m := message.Message{Kind: kind, Channel: call.Args[1], Payload: call.Args[2]}
		if s.reservesChannel(m.Channel) && !call.Tx.Replaying() {
			return errors.New("ERR Only the Sentinel group may publish on that channel")
		}
		call.Tx.Publish(m)
		if !call.Config.ClusterEnabled { // or else replicas get it as all nodes do
			call.Propagate(call.Args...)
		}
		a := audience{&s.hub, message.Message{Kind: kind, Channel: m.Channel}, s.hub.Audience(m)}
		call.Tx.Consult(txn.Subscriptions, a)
		return call.Int(a.size)
	}
}

// An audience is the txn.Fact that so many would get a message.
type audience struct {
	hub     *pubsub.Hub
	message message.Message
	size    int
}

func (a audience) Holds() bool { return a.hub.Audience(a.message) == a.size }

// subscriber is a conn as the hub sees it.
type subscriber conn

func (sub *subscriber) Deliver(messages []message.Message) {
	(*conn)(sub).push(messages[0].After, func(b *resp.Buffer) {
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

func subscribe(kind message.Kind) command.Handler {
	return onConn(func(c *conn, call *command.Call) error {
		if kind == message.Shard && call.Source == command.FromMulti {
			return errors.New("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client")
		}
		call.Tx.Alter(txn.Subscriptions)
		if call.Source == command.FromClient {
			c.takePushes() // earlier messages come first
		}
		for _, name := range call.Args[1:] {
			c.changeSubscriptions(func(s *subscriptions) {
				if s[kind] == nil {
					s[kind] = map[string]struct{}{}
				}
				s[kind][name] = struct{}{}
			})
			c.srv.hub.Subscribe((*subscriber)(c), kind, name)
			c.confirm(call, kind, &name)
		}
		return nil
	})
}

func unsubscribe(kind message.Kind) command.Handler {
	return onConn(func(c *conn, call *command.Call) error {
		call.Tx.Alter(txn.Subscriptions)
		names := call.Args[1:]
		if len(names) == 0 {
			names = slices.Sorted(maps.Keys(c.subscriptions[kind]))
		}
		if len(names) == 0 {
			c.confirm(call, kind, nil)
		}
		for _, name := range names {
			c.leave(kind, name)
			if call.Source == command.FromClient {
				c.takePushes() // no message may follow the confirmation
			}
			c.confirm(call, kind, &name)
		}
		return nil
	})
}

func (c *conn) leave(kind message.Kind, name string) {
	c.srv.hub.Unsubscribe((*subscriber)(c), kind, name)
	c.changeSubscriptions(func(s *subscriptions) { delete(s[kind], name) })
}

// leaveAll is for a client that is in no transaction.
func (c *conn) leaveAll() {
	if !c.subscriptions.any() {
		return
	}
	leave := func() {
		c.stopDeliveries()
		c.changeSubscriptions(func(s *subscriptions) { *s = subscriptions{} })
	}
	err := c.tx.Run(func() error {
		c.tx.Alter(txn.Subscriptions)
		leave()
		return nil
	})
	if err != nil {
		leave() // an overdue script cannot keep it
	}
}

// stopDeliveries takes the client out of the hub. Any goroutine may call it.
func (c *conn) stopDeliveries() {
	c.mu.Lock()
	var all [message.Kinds][]string
	for kind, names := range c.subscriptions {
		all[kind] = slices.Collect(maps.Keys(names))
	}
	c.mu.Unlock()
	for kind, names := range all {
		for _, name := range names {
			c.srv.hub.Unsubscribe((*subscriber)(c), message.Kind(kind), name)
		}
	}
}

func (c *conn) changeSubscriptions(change func(*subscriptions)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.subscriptions)
	c.listening.Store(c.subscriptions.any())
}

// confirm answers for one name. Being a push, it is sent even if replies are off.
func (c *conn) confirm(call *command.Call, kind message.Kind, name *string) {
	c.muted = false
	c.reply.Push(3)
	c.reply.Bulk(call.Command.Name)
	if name != nil {
		c.reply.Bulk(*name)
	} else {
		c.reply.Null()
	}
	c.reply.Int(int64(c.subscriptions.count(kind)))
}

// onlyListens reports whether the client could not tell a reply from a message.
func (c *conn) onlyListens() bool { return c.listening.Load() && c.reply.Protocol() == 2 }

// admitListener refuses most commands of a client that only listens.
func admitListener(cmd *command.Command) error {
	if strings.HasSuffix(cmd.Name, "subscribe") || cmd.Name == "ping" || cmd.Name == "quit" || cmd.Name == "reset" {
		return nil
	}
	return fmt.Errorf("ERR Can't execute '%s': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET "+
		"are allowed in this context", cmd.Name)
}

func (s *Server) listChannels(kind message.Kind) command.Handler {
	return func(call *command.Call) error {
		call.Tx.Consult(txn.Subscriptions, nil)
		names := s.hub.Names(kind)
		switch len(call.Args) {
		case 2:
			return call.Strings(names)
		case 3:
			return call.Strings(slices.DeleteFunc(names, func(name string) bool { return !glob.Match(call.Args[2], name) }))
		}
		return call.SubcommandError()
	}
}

func (s *Server) countSubscribers(kind message.Kind) command.Handler {
	return func(call *command.Call) error {
		call.Tx.Consult(txn.Subscriptions, nil)
		call.Reply.Array(2 * len(call.Args[2:]))
		for _, name := range call.Args[2:] {
			call.Reply.Bulk(name)
			call.Reply.Int(int64(s.hub.Subscribers(kind, name)))
		}
		return nil
	}
}

func (s *Server) countPatterns(call *command.Call) error {
	call.Tx.Consult(txn.Subscriptions, nil)
	return call.Int(s.hub.Len(message.Pattern))
}
