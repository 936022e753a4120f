package txn

import (
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/message"
	"github.com/moonsett/moonsett/internal/store"
)

// A Commit describes a committed transaction to the Observer, which may not keep the slices.
type Commit struct {
	Edits    []keyspace.Edit
	Messages []Message
	// Seq must be safe before anything of the commit is shown.
	Seq store.Seq
}

// A Message is a pub/sub message that a transaction publishes. Edits is how many edits came before
// it.
type Message struct {
	message.Message
	Edits int
}

// Publish gives a message to the Observer, unless this part of the transaction is undone.
func (tx *Tx) Publish(m message.Message) {
	tx.Retain(hookSize + len(m.Channel) + len(m.Payload))
	tx.messages = append(tx.messages, Message{m, len(tx.editor.Edits())})
}

func (tx *Tx) hasEffects() bool {
	return len(tx.editor.Edits())+len(tx.messages)+len(tx.onCommit) > 0
}

// commit hands the changes to the journal, and shows them to those who hold no lock. The locks
// are held throughout.
func (tx *Tx) commit() {
	m := tx.m
	edits := tx.editor.Edits()
	rows := tx.editor.Rows()
	if len(tx.messages) > 0 || len(edits) > 0 && m.editsAnnounced.Load() {
		m.notifyOrder.Lock()
		defer m.notifyOrder.Unlock()
	}
	tx.markWritten(edits, tx.store(rows, edits))
	tx.markUsed()
	if tx.scannedKeyspace {
		tx.Observe(max(m.journal.Latest(), m.gate.Latest()))
	}
	tx.editor.Publish()
	m.watches.touch(edits)
	tx.ready = m.waiters.ready(tx.ready, edits)
	for _, fn := range tx.onCommit {
		fn(tx.seen)
	}
	if len(edits)+len(tx.messages) > 0 && m.observer != nil {
		m.observer(tx, Commit{edits, tx.messages, tx.seen})
	}
	tx.editor.End()
	tx.onCommit, tx.messages = recycle(tx.onCommit), recycle(tx.messages)
	tx.effects, tx.effectArgs = recycle(tx.effects), recycle(tx.effectArgs)
}

// markUsed records the attempt's time in its slots, and makes its reply wait for their last writes.
// A read is safe once the last write to its slots is, whether or not the key that it read is still
// there.
func (tx *Tx) markUsed() {
	for _, s := range tx.held {
		l := &tx.m.locks.locks[s]
		tx.Observe(l.written)
		if tx.clock.behind {
			l.usedAt = max(l.usedAt, tx.clock.latest)
		} else {
			l.usedAt = tx.clock.latest // which is earlier only if the system's clock was set back
		}
		tx.owesMaintenance = tx.owesMaintenance || l.maintenance.Load()
	}
}

// markWritten records the commit in the slots that it has edited. seq is zero if there is nothing
// to wait for.
func (tx *Tx) markWritten(edits []keyspace.Edit, seq store.Seq) {
	locks := &tx.m.locks.locks
	note := func(l *lock) {
		l.writtenAt = tx.clock.latest
		if seq != 0 {
			l.written = seq
		}
	}
	for i := range edits {
		if edits[i].OfDatabase() {
			for s := range locks {
				note(&locks[s])
			}
			return
		}
		note(&locks[edits[i].Slot()])
	}
}
