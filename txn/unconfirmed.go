package txn

import (
	"math"
	"slices"
	"sync"

	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/slot"
	"github.com/moonsett/moonsett/internal/store"
)

// The unconfirmedLog says what the commits that have yet to pass the gate have changed.
//
// A reply waits for one Seq, and so for every commit before that. This costs little until
// the gate stays shut. Then the log tells which replies can do without it.
//
// It leaves out what a server writes by itself, and what its successor would make up for:
// the deletion of a key that has expired, the sequence's ceiling, and a cached script.
type unconfirmedLog struct {
	mu      sync.Mutex
	commits []unconfirmedCommit
}

type unconfirmedCommit struct {
	seq  store.Seq
	keys []string
	// all is set if it may have changed anything, and code if it has changed scripts, functions or plugins.
	all, code bool
}

// noteCommit adds a commit to the log, unless it is confirmed already. It must come before others
// can see the commit.
func (tx *Tx) noteCommit(seq store.Seq, edits []keyspace.Edit) {
	m, altering := tx.m, tx.readSet.altering
	if m.gate.Passed(seq) {
		return
	}
	commit := unconfirmedCommit{seq: seq, all: len(edits) == 0, code: altering != nil && slices.Contains(altering.guards, Functions)}
	for _, edit := range edits {
		if edit.OfDatabase() {
			commit.all = true
		} else if edit.Kind != keyspace.Expired {
			commit.keys = append(commit.keys, edit.Key)
		}
	}
	if commit.all || commit.code || len(commit.keys) > 0 {
		m.unconfirmed.add(commit, m.gate)
	}
}

// noteAside adds a commit of CommitAside to the log, as a change to code and to no key.
func (m *Manager) noteAside(seq store.Seq, command []string) {
	dispensable := command[0] == "SCRIPT" && (command[1] == "LOAD" || slices.Contains(command, SequenceMark))
	if !dispensable && !m.gate.Passed(seq) {
		m.unconfirmed.add(unconfirmedCommit{seq: seq, code: true}, m.gate)
	}
}

func (l *unconfirmedLog) add(commit unconfirmedCommit, gate Gate) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.commits) > 0 && gate.Passed(l.commits[0].seq) {
		l.commits[0], l.commits = unconfirmedCommit{}, l.commits[1:]
	}
	l.commits = append(l.commits, commit)
}

// awaitsConfirmation reports whether a commit up to seq that matters has yet to pass the gate.
func (m *Manager) awaitsConfirmation(seq store.Seq, matters func(unconfirmedCommit) bool) bool {
	m.unconfirmed.mu.Lock()
	defer m.unconfirmed.mu.Unlock()
	return slices.ContainsFunc(m.unconfirmed.commits, func(c unconfirmedCommit) bool {
		return c.seq <= seq && !m.gate.Passed(c.seq) && matters(c)
	})
}

func anyCommit(unconfirmedCommit) bool { return true }

// passGate waits for the gate, but does without it if that fails only for commits that do not matter.
func (m *Manager) passGate(seq store.Seq, matters func(unconfirmedCommit) bool) error {
	if m.gate.Passed(seq) {
		return nil
	}
	if !m.gate.Stalled() || m.awaitsConfirmation(seq, matters) {
		err := m.gate.Wait(seq)
		if err == nil || m.awaitsConfirmation(seq, matters) {
			return err
		}
	}
	return m.journal.WaitSynced(seq)
}

// A Reading is what a read-only request may have seen. It tells which unconfirmed commits its reply
// must wait for.
type Reading struct {
	Seq store.Seq
	// Keys are those that it declared. Unless it is Exact, it may have seen any in the slots that it held.
	Keys  []string
	Exact bool

	slots []slot.Slot
	all   bool
}

// Reading describes what the transaction has read. It lists the slots only while some commits are
// unconfirmed.
func (tx *Tx) Reading() Reading {
	r := Reading{all: tx.scannedKeyspace || tx.HoldsAll()}
	if !r.all && !tx.m.gate.Passed(math.MaxUint64) {
		r.slots = slices.Clone(tx.held)
	}
	return r
}

// Wrote reports whether the attempt has changed or published anything that is replicated. The
// notification of a miss is not.
func (tx *Tx) Wrote() bool {
	code := func(g Guard) bool { return g == Scripts || g == Plugins }
	if a := tx.readSet.altering; a != nil && slices.ContainsFunc(a.guards, code) {
		return true
	}
	return tx.Changed(Step{}) || slices.ContainsFunc(tx.messages, func(m Message) bool { return !m.Local })
}

func (r *Reading) covers(commit unconfirmedCommit) bool {
	return commit.all || commit.code && !r.Exact || slices.ContainsFunc(commit.keys, func(key string) bool {
		return r.all || slices.Contains(r.Keys, key) || !r.Exact && slices.Contains(r.slots, slot.Of(key))
	})
}

// Confirmed reports whether seq has passed the gate.
func (m *Manager) Confirmed(seq store.Seq) bool { return m.gate.Passed(seq) }

// WritesAreStalled reports whether the gate has given up on a commit that a reply may have to wait for.
func (m *Manager) WritesAreStalled() bool {
	return m.gate.Stalled() && m.awaitsConfirmation(math.MaxUint64, anyCommit)
}

// WaitReadSafe returns nil once a read-only request may be answered. Unconfirmed commits make it
// fail only if the request may have seen them.
func (m *Manager) WaitReadSafe(r *Reading) error {
	if err := m.journal.WaitSafe(r.Seq); err != nil {
		return err
	}
	return m.passGate(r.Seq, r.covers)
}

// ResetSeen sets Seen back to an earlier value. The caller must itself wait for the later commits, or
// show nothing of them.
func (tx *Tx) ResetSeen(seen store.Seq) { tx.seen = seen }
