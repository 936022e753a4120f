package pubsub

import (
	"strconv"
	"strings"

	"github.com/moonsett/moonsett/internal/config"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/message"
	"github.com/moonsett/moonsett/txn"
	"github.com/moonsett/moonsett/txn/command"
)

// An announcement gathers a commit's messages and notifications, which subscribers get together.
type announcement struct {
	wanted   config.EventClasses
	messages []message.Message
}

// Announce delivers the messages of a commit, and the notifications of its edits.
func (b *Broker) Announce(cfg *config.Config, commit txn.Commit) {
	a, noted := announcement{wanted: cfg.KeyspaceEvents}, 0
	var forCluster []message.Message
	for _, m := range commit.Messages {
		if b.cluster.ReservesChannel(m.Channel) {
			continue // it has come from a plugin, or from a primary that let it through
		}
		a.addEdits(commit.Edits[noted:m.Edits])
		noted, m.After = m.Edits, commit.Seq
		a.messages = append(a.messages, m.Message)
		if cfg.ClusterEnabled && !m.Local {
			forCluster = append(forCluster, m.Message)
		}
	}
	a.addEdits(commit.Edits[noted:])
	for i := range a.messages {
		a.messages[i].After = commit.Seq
	}
	if len(a.messages) > 0 {
		b.hub.publish(a.messages...)
	}
	if len(forCluster) > 0 {
		b.cluster.Publish(forCluster)
	}
}

func (a *announcement) addEdits(edits []keyspace.Edit) {
	for a.wanted != 0 && len(edits) > 0 {
		// A move is two edits, and Redis announces its new key before either.
		step := edits[:1]
		if edits[0].Kind == keyspace.Moved {
			step = edits[:min(2, len(edits))]
		}
		if last := step[len(step)-1]; last.Kind == keyspace.Created || last.Kind == keyspace.Replaced && isTransfer(last) {
			a.add(event{"new", 'n'}, last.DB, last.Key)
		}
		for _, edit := range step {
			a.add(eventOf(edit), edit.DB, edit.Key)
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

// EventName returns the name of an edit's keyspace notification, or "" if it has none.
func EventName(edit keyspace.Edit) string { return eventOf(edit).name }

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

func (a *announcement) add(e event, db int, key string) {
	if !a.wanted.Has(e.class) {
		return
	}
	at := "@" + strconv.Itoa(db) + "__:"
	if a.wanted.Has('K') {
		a.messages = append(a.messages, message.Message{Channel: "__keyspace" + at + key, Payload: e.name, Local: true})
	}
	if a.wanted.Has('E') {
		a.messages = append(a.messages, message.Message{Channel: "__keyevent" + at + e.name, Payload: key, Local: true})
	}
}

// NotifyMisses announces the keys that a reading command did not find.
func NotifyMisses(call *command.Call) {
	a := announcement{wanted: call.Config.KeyspaceEvents}
	call.Tx.Intend(keyspace.Intent{Peek: true})
	call.Command.EachKey(call.Args, func(key string, _ command.KeyUse) {
		if call.Tx.Holds(key) && !call.DB().Exists(key) {
			a.add(event{"keymiss", 'm'}, call.Session.DB, key)
		}
	})
	for _, m := range a.messages {
		call.Tx.Publish(m)
	}
}
