// Package txn is the only door to a server's data. A transaction locks the
// slots of its keys, changes them in memory, and then either commits or is
// undone. Commands, MULTI and scripts all run in one.
//
// The package is a part of the server, built from its internal types, and not
// an API for other modules.
package txn

import (
	"sync"
	"sync/atomic"

	"github.com/moonsett/moonsett/internal/cron"
	"github.com/moonsett/moonsett/internal/keyspace"
	"github.com/moonsett/moonsett/internal/store"
)

// A Journal makes commits durable, in the order in which it is given them.
// *store.Store is one, and documents the methods.
type Journal interface {
	Append(*store.Changes) (seq store.Seq, behind bool)
	Latest() store.Seq
	WaitSafe(store.Seq) error
	WaitSynced(store.Seq) error
}

// A Gate holds back replies until their commits are confirmed beyond the journal: by the replicas,
// with replication-ack sync.
type Gate interface {
	// Wait returns nil once the commits up to a Seq are confirmed, or an error if it gives up.
	Wait(store.Seq) error
	// Passed reports whether Wait would return nil at once.
	Passed(store.Seq) bool
	// Stalled reports whether a Wait has been given up for commits that are still to pass.
	Stalled() bool
	// Latest returns the last Seq that the gate has assigned. It numbers commits only if there is
	// no disk.
	Latest() store.Seq
}

// A Manager runs the transactions on one keyspace. It is safe for concurrent use.
type Manager struct {
	// Cron times the server's periodic work. Each transaction keeps it awake.
	Cron cron.Schedule

	keyspace     *keyspace.Keyspace
	journal      Journal
	gate         Gate
	locks        *lockTable
	watches      watchList
	waiters      waitList
	expiryTimers expiryTimers
	sequence     sequence
	versions     versions

	unconfirmed unconfirmedLog

	observer Observer
	// notifyOrder keeps the commits that subscribers hear of in one order.
	notifyOrder    sync.Mutex
	editsAnnounced atomic.Bool

	eviction func() (Eviction, bool)
	evicting sync.Mutex

	stream    Stream
	streaming atomic.Bool
}

// NewManager returns a Manager for ks. The journal is nil if there is no disk.
func NewManager(ks *keyspace.Keyspace, journal Journal) *Manager {
	if journal == nil {
		journal = noJournal{}
	}
	m := &Manager{keyspace: ks, journal: journal, gate: noJournal{}, locks: newLockTable()}
	m.expiryTimers.fired, m.expiryTimers.byKey = make(chan struct{}, 1), map[dbKey]expiryTimer{}
	return m
}

// An Observer is called for each commit that edits keys or has messages, while its locks are held.
type Observer func(*Tx, Commit)

// Observe sets the Observer. It must come before any transaction.
func (m *Manager) Observe(observer Observer) { m.observer = observer }

// AnnounceEdits says whether the Observer makes messages of edits.
func (m *Manager) AnnounceEdits(announced bool) { m.editsAnnounced.Store(announced) }

// SetGate sets the Gate. It must come before any transaction.
func (m *Manager) SetGate(gate Gate) { m.gate = gate }

// NewTx returns a Tx, which runs one transaction after another.
func (m *Manager) NewTx() *Tx {
	tx := &Tx{m: m}
	tx.editor = m.keyspace.NewEditor((*editorLocks)(tx))
	return tx
}

// WaitSafe returns nil once what depends on seq may be shown to a client. After
// an error it never may.
func (m *Manager) WaitSafe(seq store.Seq) error {
	if err := m.journal.WaitSafe(seq); err != nil {
		return err
	}
	return m.passGate(seq, anyCommit)
}

// WaitSynced returns nil once seq is on this server's disk, if it has one.
func (m *Manager) WaitSynced(seq store.Seq) error { return m.journal.WaitSynced(seq) }

type noJournal struct{}

func (noJournal) Append(*store.Changes) (store.Seq, bool) { return 0, false }
func (noJournal) Latest() store.Seq                       { return 0 }
func (noJournal) Passed(store.Seq) bool                   { return true }
func (noJournal) Stalled() bool                           { return false }
func (noJournal) Wait(store.Seq) error                    { return nil }
func (noJournal) WaitSafe(store.Seq) error                { return nil }
func (noJournal) WaitSynced(store.Seq) error              { return nil }
