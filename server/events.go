package server

import (
	"strconv"
	"strings"

	"github.com/moonsett/moonsett/internal/command"
	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/pubsub"
	"github.com/moonsett/moonsett/internal/store"
	"github.com/moonsett/moonsett/txn"
)

// observe is told of every commit, while its locks are still held. It is all that
// stands behind keyspace notifications and client-side caching: no handler has a
// part in either.
func (s *Server) observe(tx *txn.Tx, edits []keyspace.Edit, seq store.Seq) {
	s.stats.countEdits(edits)
	author, _ := tx.Owner.(*conn)
	if !tx.Replaying() && s.replication.IsReplica() {
		s.localDeadlines.note(edits)
	}
	s.tracker.invalidate(edits, author, seq)
	if wanted := s.config.Load().KeyspaceEvents; wanted != 0 {
		s.notifyEdits(wanted, edits, seq)
	}
}

func (s *Server) notifyEdits(wanted config.EventClasses, edits []keyspace.Edit, after store.Seq) {
	for len(edits) > 0 {
		// A move is two edits, and Redis announces its new key before either.
		step := edits[:1]
		if edits[0].Kind == keyspace.Moved {
			step = edits[:min(2, len(edits))]
		}
		if last := step[len(step)-1]; last.Kind == keyspace.Created || last.Kind == keyspace.Replaced && isTransfer(last) {
			s.notify(wanted, event{"new", 'n'}, last.DB, last.Key, after)
		}
		for _, edit := range step {
			s.notify(wanted, eventOf(edit), edit.DB, edit.Key, after)
		}
		edits = edits[len(step):]
	}
}

// isTransfer reports whether an edit brings in a whole value, of whatever type.
func isTransfer(edit keyspace.Edit) bool {
	return edit.Event == "restore" || strings.HasSuffix(edit.Event, "_to")
}

// An event is a keyspace notification, with the letter of its class in
// notify-keyspace-events.
type event struct {
	name  string
	class byte
}

var typeClasses = map[string]byte{"string": '$', "list": 'l', "set": 's', "hash": 'h', "zset": 'z', "stream": 't'}

// eventOf returns the zero event for an edit that has none.
func eventOf(edit keyspace.Edit) event {
	switch edit.Kind {
	case keyspace.Created, keyspace.Replaced, keyspace.Changed:
		switch {
		case edit.Event == keyspace.NoEvent:
			return event{}
		case isTransfer(edit):
			return event{edit.Event, 'g'}
		}
		return event{edit.Event, typeClasses[edit.Type()]}
	case keyspace.Moved:
		return event{strings.TrimSuffix(edit.Event, "_to") + "_from", 'g'}
	case keyspace.Retimed:
		return event{"expire", 'g'}
	case keyspace.Persisted:
		return event{"persist", 'g'}
	case keyspace.Deleted, keyspace.Emptied:
		return event{"del", 'g'}
	case keyspace.Expired:
		return event{"expired", 'x'}
	case keyspace.Evicted:
		return event{"evicted", 'e'}
	}
	return event{}
}

func (s *Server) notify(wanted config.EventClasses, e event, db int, key string, after store.Seq) {
	if !wanted.Has(e.class) {
		return
	}
	at := "@" + strconv.Itoa(db) + "__:"
	if wanted.Has('K') {
		s.hub.Publish(pubsub.Message{Channel: "__keyspace" + at + key, Payload: e.name, After: after})
	}
	if wanted.Has('E') {
		s.hub.Publish(pubsub.Message{Channel: "__keyevent" + at + e.name, Payload: key, After: after})
	}
}

// notifyMisses announces the keys that a reading command did not find.
func (s *Server) notifyMisses(call *command.Call) {
	wanted, db := call.Config.KeyspaceEvents, call.Session.DB
	call.Tx.Intend(keyspace.Intent{Peek: true})
	call.Command.EachKey(call.Args, func(key string, _ command.KeyUse) {
		if call.Tx.Holds(key) && !call.DB().Exists(key) {
			call.Tx.Retain(len(key))
			call.Tx.OnCommit(func(seq store.Seq) { s.notify(wanted, event{"keymiss", 'm'}, db, key, seq) })
		}
	})
}
