package topology

import (
	"errors"
	"fmt"
)

// A Change is an entry in Raft's log.
type Change interface {
	// apply changes a copy of the topology, which already has its next Version. Its
	// error is a reply for whoever asked.
	apply(*Topology) error
}

// errNoChange is returned by a change that is in effect already.
var errNoChange = errors.New("nothing to change")

// errStale refuses a change that rests on a term or a state which has ended.
var errStale = errors.New("TRYAGAIN The shard has changed meanwhile")

// Apply returns the topology after a change. That is t itself if the change is refused,
// or is in effect already.
func (t *Topology) Apply(c Change) (*Topology, error) {
	if err := t.Allows(c); err != nil {
		return t, err
	}
	next := t.clone()
	next.Version++
	switch err := c.apply(next); {
	case errors.Is(err, errNoChange):
		return t, nil
	case err != nil:
		return t, err
	}
	if next.Level > 0 && len(next.Nodes) < len(t.Nodes) {
		next.KeyExposed = true
	}
	return next, nil
}

// InEffect reports whether the topology is as a change would leave it, for the kinds
// that refuse to be made twice.
func (t *Topology) InEffect(c Change) bool {
	switch c := c.(type) {
	case Assign:
		return t.checkOwner(c.Shard, c.Slots, "%d") == nil
	case SetEpoch:
		return !c.Bump && t.Shards[c.Shard].Epoch == c.Epoch
	}
	return false
}

func (t *Topology) node(id string) (Node, error) {
	if !t.Has(id) {
		return Node{}, UnknownNode(id)
	}
	return t.Nodes[id], nil
}

// UnknownNode is the reply to an id that no member has.
func UnknownNode(id string) error { return fmt.Errorf("ERR Unknown node %.64s", id) }

// A Term is what entitles a primary to change its shard.
type Term struct{ Shard, Stream string }

// Term returns the shard's present term.
func (s Shard) Term() Term { return Term{s.ID, s.Stream()} }

// shardInTerm returns a term's shard, unless the term is over.
func (t *Topology) shardInTerm(term Term) (Shard, error) {
	shard, ok := t.Shards[term.Shard]
	if !ok || shard.Vacant || shard.Term() != term {
		return shard, errStale
	}
	return shard, nil
}
