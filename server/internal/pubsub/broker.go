// Package pubsub passes messages from publishers to subscribers. It has their commands, and makes
// keyspace notifications.
package pubsub

import (
	"slices"

	"github.com/moonsett/moonsett/internal/message"
)

// A Cluster is the cluster or Sentinel group that the server may be in.
type Cluster interface {
	// Publish sends messages to the other nodes of a cluster.
	Publish([]message.Message)
	// HasChannel reports whether a shard channel belongs to this node's shard.
	HasChannel(name string) bool
	// ReservesChannel reports whether only a Sentinel group may publish on a channel.
	ReservesChannel(name string) bool
}

// A Broker serves the publishers and subscribers of one server. It is safe for concurrent use.
type Broker struct {
	cluster Cluster
	hub     hub
}

// New returns a broker without subscribers.
func New(cluster Cluster) *Broker { return &Broker{cluster: cluster} }

// Deliver gives messages to the server's own subscribers. Each gets its share at once.
func (b *Broker) Deliver(messages ...message.Message) { b.hub.publish(messages...) }

// Totals counts the names that have subscribers.
type Totals struct{ Channels, Patterns, ShardChannels int }

// Totals returns the present counts.
func (b *Broker) Totals() Totals {
	return Totals{b.hub.len(message.Channel), b.hub.len(message.Pattern), b.hub.len(message.Shard)}
}

// DropMovedChannels unsubscribes all clients from the shard channels whose slots have left, and
// tells them so.
func (b *Broker) DropMovedChannels() {
	for _, name := range slices.DeleteFunc(b.hub.names(message.Shard), b.cluster.HasChannel) {
		for _, s := range b.hub.sessions(message.Shard, name) {
			s.dropChannel(name)
		}
	}
}
