package rdb

import (
	"cmp"
	"fmt"
)

// UnknownEntriesRead is the EntriesRead of a group whose lag cannot be told.
const UnknownEntriesRead = -1

// An ID names an entry of a stream.
type ID struct{ Ms, Seq uint64 }

func (id ID) String() string { return fmt.Sprintf("%d-%d", id.Ms, id.Seq) }

func (id ID) compare(other ID) int {
	return cmp.Or(cmp.Compare(id.Ms, other.Ms), cmp.Compare(id.Seq, other.Seq))
}

// A Stream is a log of entries, and the groups that read it.
type Stream struct {
	// Entries are in order of ID. To write them takes two passes, since the format
	// starts with the number of nodes that they fill.
	Entries      Items[Entry]
	FirstID      ID // that of the first entry, if there is one
	LastID       ID
	MaxDeletedID ID
	EntriesAdded uint64
	Groups       []ConsumerGroup
}

// An Entry has at least one field. Names may repeat.
type Entry struct {
	ID     ID
	Fields []Field
}

// A ConsumerGroup is a consumer group.
type ConsumerGroup struct {
	Name        string
	LastID      ID
	EntriesRead int64
	Pending     []Pending // in order of ID; each belongs to exactly one consumer
	Consumers   []Consumer
}

// A Pending is an entry that was delivered and not acknowledged. The entry itself
// may be gone.
type Pending struct {
	ID          ID
	DeliveredAt int64 // Unix milliseconds
	Deliveries  uint64
}

// A Consumer is a member of a group.
type Consumer struct {
	Name    string
	SeenAt  int64 // Unix milliseconds
	Pending []ID  // in any order
}

// checkEntry reports why an entry cannot follow the one with the ID previous,
// which is zero for the first.
func (s Stream) checkEntry(previous ID, entry Entry) error {
	switch {
	case entry.ID.compare(previous) <= 0:
		return fmt.Errorf("stream entry %v is out of order", entry.ID)
	case previous == ID{} && entry.ID != s.FirstID:
		return fmt.Errorf("stream starts at %v, not at its first ID %v", entry.ID, s.FirstID)
	case entry.ID.compare(s.LastID) > 0:
		return fmt.Errorf("stream entry %v is past the last ID %v", entry.ID, s.LastID)
	case len(entry.Fields) == 0:
		return fmt.Errorf("stream entry %v has no fields", entry.ID)
	}
	return nil
}

// check reports an inconsistency in anything but the entries.
func (s Stream) check() error {
	if s.EntriesAdded < uint64(s.Entries.Len) {
		return fmt.Errorf("stream has %d entries, but only %d were added", s.Entries.Len, s.EntriesAdded)
	}
	for _, g := range s.Groups {
		if err := g.check(); err != nil {
			return fmt.Errorf("group %.64q: %w", g.Name, err)
		}
	}
	return distinct("group", s.Groups, func(g ConsumerGroup) string { return g.Name })
}

func (g ConsumerGroup) check() error {
	if g.EntriesRead < UnknownEntriesRead {
		return fmt.Errorf("%d entries were read", g.EntriesRead)
	}
	unowned := make(map[ID]bool, len(g.Pending))
	for i, p := range g.Pending {
		if i > 0 && p.ID.compare(g.Pending[i-1].ID) <= 0 {
			return fmt.Errorf("pending entry %v is out of order", p.ID)
		}
		unowned[p.ID] = true
	}
	for _, c := range g.Consumers {
		for _, id := range c.Pending {
			if !unowned[id] {
				return fmt.Errorf("entry %v of consumer %.64q is not pending, or has two owners", id, c.Name)
			}
			delete(unowned, id)
		}
	}
	for _, p := range g.Pending {
		if unowned[p.ID] {
			return fmt.Errorf("pending entry %v has no owner", p.ID)
		}
	}
	return distinct("consumer", g.Consumers, func(c Consumer) string { return c.Name })
}
