package txn

import (
	"slices"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/store"
)

// A Stream commits a transaction to the journal and to the replication stream in one step.
type Stream interface {
	// Append may be given no rows, and may add some. It returns a zero Seq if there
	// is nothing to wait for. It may change the effects, but not keep them.
	Append(rows *store.Changes, effects []Effect) (seq store.Seq, behind bool)
}

// An Effect is a command that is propagated to replicas, to repeat a part of a transaction.
type Effect struct {
	DB   int
	Args []string
	// If Script is set, Args is the command that ran a script. It is not an effect
	// of its own, but could stand for those just before it.
	Script *ScriptRun

	edits int // how many edits came before it
}

// AnyDB is the database of an effect that touches none.
const AnyDB = -1

// A ScriptRun describes a run of a script that had effects.
type ScriptRun struct {
	SHA, Source string
	BySHA       bool // the client sent EVALSHA
	Effects     int
	// Replayable is set if another run on the same data must have the same effects.
	Replayable bool
}

// Redis has no commands for evicting a script or letting it be evicted. The stream
// says so with "SCRIPT EXISTS mark sha", which does no harm to a real Redis.
const (
	EvictedScript   = "moonsett:evicted"
	EvictableScript = "moonsett:evictable"
)

// SetStream sets where commits with effects go. It must come before any of them.
func (m *Manager) SetStream(stream Stream) { m.stream = stream }

// SetStreaming says whether effects are wanted. The caller must hold every slot.
func (m *Manager) SetStreaming(wanted bool) { m.streaming.Store(wanted) }

// Streaming reports whether effects are wanted. The answer holds for as long as a
// slot is held.
func (m *Manager) Streaming() bool { return m.streaming.Load() }

// Streaming reports whether effects are recorded for replicas.
func (tx *Tx) Streaming() bool { return tx.m.Streaming() }

// Replay makes tx one that applies a primary's commands. No key expires in its
// transactions, since the primary says when one does, and each commits to stream.
func (tx *Tx) Replay(stream Stream) {
	tx.replay = stream
	tx.editor.IgnoreExpiry()
}

// Replaying reports whether Replay has been called.
func (tx *Tx) Replaying() bool { return tx.replay != nil }

// Propagate adds an effect, if effects are wanted. It is undone like a change.
func (tx *Tx) Propagate(db int, args []string) {
	if tx.Streaming() {
		tx.effects = append(tx.effects, Effect{DB: db, Args: tx.copyArgs(args), edits: len(tx.editor.Edits())})
	}
}

// copyArgs returns a copy that lasts until the commit.
func (tx *Tx) copyArgs(args []string) []string {
	tx.effectArgs = append(tx.effectArgs, args...)
	return slices.Clip(tx.effectArgs[len(tx.effectArgs)-len(args):])
}

// PropagateScript notes that the effects since a step, if any, came from one run
// of a script.
func (tx *Tx) PropagateScript(since Step, db int, args []string, run ScriptRun) {
	if run.Effects = len(tx.effects) - since.effects; run.Effects > 0 {
		// A replica would find the key that expired still there.
		run.Replayable = run.Replayable && !slices.ContainsFunc(tx.editor.EditsSince(since.savepoint), keyspace.Edit.ExpiredOrEvicted)
		tx.effects = append(tx.effects, Effect{db, tx.copyArgs(args), new(run), len(tx.editor.Edits())})
	}
}

// ReplicateEffects keeps the scripts that have run so far from being replayed, which would cache them.
func (tx *Tx) ReplicateEffects() {
	for _, effect := range tx.effects {
		if effect.Script != nil {
			effect.Script.Replayable = false
		}
	}
}

// A Step is where a command began within its transaction. The zero value is the
// transaction's start.
type Step struct {
	savepoint keyspace.Savepoint
	effects   int
}

// Step returns how far the transaction has got.
func (tx *Tx) Step() Step { return Step{tx.editor.Savepoint(), len(tx.effects)} }

// Intend sets the keyspace event of the following changes, and how the following reads are counted.
func (tx *Tx) Intend(intent keyspace.Intent) { tx.editor.Intend(intent) }

// Changed reports whether anything has changed since a step, expiry apart.
func (tx *Tx) Changed(since Step) bool { return tx.editor.Changed(since.savepoint) }

// CommitAside commits changes at once and by themselves, for state that stands
// outside transactions. They stay whatever becomes of this one. Replicas get the
// commands, if there are any.
func (tx *Tx) CommitAside(changes *store.Changes, commands ...[]string) store.Seq {
	if len(commands) == 0 || tx.m.stream == nil || tx.Replaying() {
		return tx.appended(tx.m.journal.Append(changes))
	}
	effects := make([]Effect, len(commands))
	for i, args := range commands {
		effects[i] = Effect{DB: AnyDB, Args: args}
	}
	seq := tx.appended(tx.m.stream.Append(changes, effects))
	tx.m.noteAside(seq, commands[0])
	return seq
}

// store hands the transaction to the journal, through a stream if need be.
func (tx *Tx) store(rows *store.Changes, edits []keyspace.Edit) store.Seq {
	if tx.Replaying() {
		return tx.appended(tx.replay.Append(rows, nil))
	}
	if tx.Streaming() {
		tx.addDeletions(edits)
		if len(tx.effects) > 0 {
			seq := tx.appended(tx.m.stream.Append(rows, tx.effects))
			tx.noteCommit(seq, edits)
			return seq
		}
	}
	if rows.Len() == 0 {
		return 0
	}
	return tx.appended(tx.m.journal.Append(rows))
}

func (tx *Tx) appended(seq store.Seq, behind bool) store.Seq {
	tx.behind = tx.behind || behind
	tx.Observe(seq)
	return seq
}

// addDeletions adds a DEL for each key that expired or was evicted, ahead of the
// effects of the command that came upon it.
func (tx *Tx) addDeletions(edits []keyspace.Edit) {
	if !slices.ContainsFunc(edits, keyspace.Edit.ExpiredOrEvicted) {
		return
	}
	var merged []Effect
	rest := tx.effects
	for i, edit := range edits {
		for len(rest) > 0 && rest[0].edits <= i {
			merged, rest = append(merged, rest[0]), rest[1:]
		}
		if edit.ExpiredOrEvicted() {
			merged = append(merged, Effect{DB: edit.DB, Args: []string{"DEL", edit.Key}})
		}
	}
	tx.effects = slices.Concat(merged, rest)
}
