package pubsub

import (
	"errors"
	"slices"

	"github.com/moonsett/moonsett/internal/glob"
	"github.com/moonsett/moonsett/internal/message"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// Family returns the commands of publishers and subscribers.
func (b *Broker) Family() command.Family {
	const (
		looks     = command.Always | command.PubSub | command.Nondeterministic
		publishes = looks | command.Fast | command.MayReplicate
		changes   = command.Always | command.PubSub | command.NoScript | command.Irreversible | command.WhileSubscribed
		// A sentinel has no shard channels.
		subscribes = changes | command.OnSentinel
	)
	shard := []command.KeySpec{command.Key(1, command.NotKey)}
	shards := []command.KeySpec{command.KeyRange(1, -1, 1, command.NotKey)}
	return command.Family{Name: "pubsub", Commands: []*command.Command{
		{
			Name: "publish", Arity: 3, Flags: publishes, Channels: command.OneChannel,
			Run:    b.publish(message.Channel),
			Syntax: "channel message", Summary: "Sends a message. In a transaction or script, it is delivered after the commit.",
		},
		{
			Name: "spublish", Arity: 3, Flags: publishes, Keys: shard, Channels: command.OneChannel,
			Run:    b.publish(message.Shard),
			Syntax: "channel message", Summary: "Sends a message on a shard channel.",
		},
		{
			Name: "subscribe", Arity: -2, Flags: subscribes, Channels: command.ManyChannels,
			Run:    b.subscribe(message.Channel),
			Syntax: "channel [channel ...]", Summary: "Listens to channels.",
		},
		{
			Name: "psubscribe", Arity: -2, Flags: subscribes, Channels: command.ManyPatterns,
			Run:    b.subscribe(message.Pattern),
			Syntax: "pattern [pattern ...]", Summary: "Listens to the channels that match patterns.",
		},
		{
			Name: "ssubscribe", Arity: -2, Flags: changes, Keys: shards, Channels: command.ManyChannels,
			Run:    b.subscribe(message.Shard),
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
			Name: "sunsubscribe", Arity: -1, Flags: changes, Keys: shards, Run: unsubscribe(message.Shard),
			Syntax: "[channel ...]", Summary: "Stops listening to some shard channels, or all.",
		},
		{
			Name: "pubsub", Arity: -2, Summary: "Describes the subscriptions.",
			Subcommands: []*command.Command{
				{
					Name: "channels", Arity: -2, Flags: looks, Run: b.listChannels(message.Channel),
					Syntax: "[pattern]", Summary: "Returns the channels that have subscribers.",
				},
				{
					Name: "shardchannels", Arity: -2, Flags: looks, Run: b.listChannels(message.Shard),
					Syntax: "[pattern]", Summary: "Returns the shard channels that have subscribers.",
				},
				{
					Name: "numsub", Arity: -2, Flags: looks, Run: b.countSubscribers(message.Channel),
					Syntax: "[channel ...]", Summary: "Counts the subscribers of channels.",
				},
				{
					Name: "shardnumsub", Arity: -2, Flags: looks, Run: b.countSubscribers(message.Shard),
					Syntax: "[channel ...]", Summary: "Counts the subscribers of shard channels.",
				},
				{
					Name: "numpat", Arity: 2, Flags: looks, Run: b.countPatterns,
					Summary: "Counts the patterns that have subscribers.",
				},
			},
		},
	}}
}

func (b *Broker) publish(kind message.Kind) command.Handler {
	return func(call *command.Call) error {
		m := message.Message{Kind: kind, Channel: call.Args[1], Payload: call.Args[2]}
		if b.cluster.ReservesChannel(m.Channel) && !call.Tx.Replaying() {
			return errors.New("ERR Only the Sentinel group may publish on that channel")
		}
		call.Tx.Publish(m)
		if !call.Config.ClusterEnabled { // or else replicas get it as all nodes do
			call.Propagate(call.Args...)
		}
		a := audience{&b.hub, message.Message{Kind: kind, Channel: m.Channel}, b.hub.audience(m)}
		call.Tx.Consult(txn.Subscriptions, a)
		return call.Int(a.size)
	}
}

// An audience is the txn.Fact that so many would get a message.
type audience struct {
	hub     *hub
	message message.Message
	size    int
}

func (a audience) Holds() bool { return a.hub.audience(a.message) == a.size }

func (b *Broker) subscribe(kind message.Kind) command.Handler {
	return command.On(func(c Client, call *command.Call) error {
		if kind == message.Shard && call.Source == command.FromMulti {
			return errors.New("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client")
		}
		call.Tx.Alter(txn.Subscriptions)
		if call.Source == command.FromClient {
			c.TakePushes() // earlier messages come first
		}
		for _, name := range call.Args[1:] {
			c.PubSub().join(c, &b.hub, kind, name)
			confirm(c, call, kind, &name)
		}
		return nil
	})
}

func unsubscribe(kind message.Kind) command.Handler {
	return command.On(func(c Client, call *command.Call) error {
		call.Tx.Alter(txn.Subscriptions)
		names := call.Args[1:]
		if len(names) == 0 {
			names = c.PubSub().Names(kind)
			slices.Sort(names)
		}
		if len(names) == 0 {
			confirm(c, call, kind, nil)
		}
		for _, name := range names {
			c.PubSub().leave(kind, name)
			if call.Source == command.FromClient {
				c.TakePushes() // no message may follow the confirmation
			}
			confirm(c, call, kind, &name)
		}
		return nil
	})
}

// confirm answers for one name, or for none.
func confirm(c Client, call *command.Call, kind message.Kind, name *string) {
	reply := c.PushReply()
	reply.Push(3)
	reply.Bulk(call.Command.Name)
	if name != nil {
		reply.Bulk(*name)
	} else {
		reply.Null()
	}
	reply.Int(int64(c.PubSub().count(kind)))
}

func (b *Broker) listChannels(kind message.Kind) command.Handler {
	return func(call *command.Call) error {
		call.Tx.Consult(txn.Subscriptions, nil)
		names := b.hub.names(kind)
		switch len(call.Args) {
		case 2:
			return call.Strings(names)
		case 3:
			return call.Strings(slices.DeleteFunc(names, func(name string) bool { return !glob.Match(call.Args[2], name) }))
		}
		return call.SubcommandError()
	}
}

func (b *Broker) countSubscribers(kind message.Kind) command.Handler {
	return func(call *command.Call) error {
		call.Tx.Consult(txn.Subscriptions, nil)
		call.Reply.Array(2 * len(call.Args[2:]))
		for _, name := range call.Args[2:] {
			call.Reply.Bulk(name)
			call.Reply.Int(int64(b.hub.count(kind, name)))
		}
		return nil
	}
}

func (b *Broker) countPatterns(call *command.Call) error {
	call.Tx.Consult(txn.Subscriptions, nil)
	return call.Int(b.hub.len(message.Pattern))
}
