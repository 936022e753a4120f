package txn

import (
	"slices"

	"github.com/moonsett/moonsett/internal/keyspace"
)

// An Effect is a command that repeats a part of a transaction elsewhere.
type Effect struct {
	DB   int
	Args []string

	edits int // how many edits came before it
}

// Streaming reports whether commits are sent on as effects. The answer holds for
// as long as the transaction holds a slot.
func (tx *Tx) Streaming() bool { return tx.m.streaming.Load() }

// Propagate adds an effect, if effects are wanted. It is undone like a change.
func (tx *Tx) Propagate(db int, args []string) {
	if tx.Streaming() {
		tx.effects = append(tx.effects, Effect{db, slices.Clone(args), len(tx.editor.Edits())})
	}
}

// A Step is where a command began within its transaction.
type Step struct{ savepoint keyspace.Savepoint }

// Intend starts a command.
func (tx *Tx) Intend(intent keyspace.Intent) Step {
	tx.editor.Intend(intent)
	return Step{tx.editor.Savepoint()}
}

// Changed reports whether anything has changed since a step, expiry apart.
func (tx *Tx) Changed(since Step) bool { return tx.editor.Changed(since.savepoint) }
