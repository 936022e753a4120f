package keyspace

import "github.com/moonsett/moonsett/internal/slot"

// An Edit says what a transaction did to a key, or to a whole database.
type Edit struct {
	Kind EditKind
	DB   int
	Key  string
	// Event is the keyspace event of the command that made the edit.
	Event string

	value encoding
	db    *database // the key's
	hash  uint32
	slot  slot.Slot
}

// An EditKind is one of the things that can happen to a key.
type EditKind uint8

// The kinds of edit.
const (
	Created   EditKind = iota + 1 // the key did not exist
	Replaced                      // it got a whole new value
	Changed                       // a part of its value changed
	Retimed                       // its expiry time was set
	Persisted                     // its expiry time was removed
	Deleted
	Emptied // it was deleted with its last element
	Moved   // its value went to another key
	Expired
	Evicted
	Flushed // the database was emptied; Key is unset
	Swapped // the database traded places with another; Key is unset
)

// OfDatabase reports whether the edit is to a whole database.
func (e Edit) OfDatabase() bool { return e.Kind == Flushed || e.Kind == Swapped }

// NoEvent is the event of changes that are bookkeeping, such as which entries of a
// stream have been acknowledged.
const NoEvent = "-"

// Quiet reports whether the edit is hidden from watchers, waiters and subscribers.
func (e Edit) Quiet() bool { return e.Kind == Changed && e.Event == NoEvent }

// ExpiredOrEvicted reports whether the key was expired or evicted, and not deleted by a command.
func (e Edit) ExpiredOrEvicted() bool { return e.Kind == Expired || e.Kind == Evicted }

// Type returns the name of the type of the value that was set or changed.
func (e Edit) Type() string { return encodings[e.value].typeName }

// Slot returns the slot of the edited key.
func (e Edit) Slot() slot.Slot { return e.slot }

func (e Edit) location() location { return location{e.db, e.Key, e.hash, e.slot} }
