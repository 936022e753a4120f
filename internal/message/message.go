// Package message describes what is published, for all who pass it on: transactions, nodes and subscribers.
package message

import "github.com/moonsett/moonsett/internal/store"

// A Kind is one of the ways to subscribe.
type Kind int

// The kinds of subscription. Shard channels have names of their own, and no
// pattern matches them.
const (
	Channel Kind = iota
	Pattern
	Shard

	Kinds = iota
)

// A Message is what a subscriber gets.
type Message struct {
	Kind    Kind
	Pattern string // the one that matched, if Kind is Pattern
	Channel string
	Payload string
	// Local is set for a notification, which the other nodes of a cluster do not get.
	Local bool
	// After is the commit that must be safe before the message is shown.
	After store.Seq
}
